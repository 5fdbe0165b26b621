"""The receiving side of a get."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Self

import grpc
import xxhash

from rackmsr._convert import convert
from rackmsr._direct.reading import DirectRead
from rackmsr._transport import Coordinator, Transport
from rackmsr.results import ObjectInfo
from rackmsr_proto.errors import DataLoss, InvalidArgument, RackmsrError, Unreachable, from_status
from rackmsr_proto.frames import Frame
from rackmsr_proto.keys import quote
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1.direct_pb2 import Route
from rackmsr_proto.v1.storage_pb2 import Span
from rackmsr_proto.v1.store_pb2 import GetReply, GetRequest

log = logging.getLogger(__name__)

# If a coordinator takes longer over new grants, the get goes on through one that answers.
_RENEWAL_SECONDS = 10.0


class Reader:
    """One version of an object as it arrives. Iterate over it once for the bytes, and close it.

    `info` describes the whole object, and `length` is how many bytes will come. Iteration either
    yields exactly those or raises. The bytes of a large get come straight from the nodes while that goes
    well, and otherwise through a coordinator; it carries on at another if this one dies.
    """

    def __init__(self, transport: Transport, request: GetRequest) -> None:
        self._transport = transport
        self._request = request
        self._call: Any = None
        # The call that began a direct read. It holds the version until the end, whichever way the rest comes.
        self._hold: Any = None
        self._direct: DirectRead | None = None
        self._is_closed = False
        doors = transport.doors
        request.direct = bool(doors and doors.are_worth_trying)
        asked_at = doors.clock.monotonic() if doors else 0.0
        self._first = transport.attempt(self._open)
        header = self._first.fields
        self.info: ObjectInfo = convert(ObjectInfo, header.info)
        self.length: int = header.length
        self._span = range(request.offset, request.offset + self.length)
        request.direct, request.hold, request.version = False, header.hold, self.info.version
        request.version_id = request.version_id or self.info.version_id
        if doors and header.hold:
            self._hold = self._call
            renew = partial(_renew, self._coordinator, request, self._span.stop)
            self._direct = DirectRead(doors, self._span, header.route, asked_at, renew)

    def __iter__(self) -> Iterator[memoryview]:
        check = _SpanCheck(self.info.key, self._first.fields.spans, self._span.start)
        frame: Frame[GetReply] | None = self._first
        remaining = self.length
        try:
            if self._direct:
                for piece in self._from_nodes(self._direct):
                    remaining -= len(piece)
                    check.update(piece)
                    yield piece
                frame = self._resume(remaining) if remaining else None
            while frame is not None:
                remaining -= len(frame.data)
                if remaining < 0:
                    break
                if frame.data:
                    check.update(frame.data)
                    yield frame.data
                try:
                    frame = self._next() if remaining else None
                except Unreachable:
                    frame = self._resume(remaining)
        finally:
            if self._hold:
                self._hold.cancel()
        if remaining:
            got = self.length - remaining
            raise DataLoss(f"{got:,} bytes of {quote(self.info.key)} arrived instead of {self.length:,}")

    def close(self) -> None:
        self._is_closed = True
        for each in filter(None, (self._direct, self._hold, self._call)):
            each.cancel()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _from_nodes(self, direct: DirectRead) -> Iterator[memoryview]:
        try:
            yield from direct.pieces()
        except RackmsrError as error:
            log.info("the rest of %s comes through a coordinator: %s", quote(self.info.key), error)

    def _open(self, coordinator: Coordinator) -> Frame[GetReply]:
        self._coordinator = coordinator
        self._call = coordinator.line.invoke(methods.GET, self._request, None)
        if (first := self._next()) is None:
            raise Unreachable(f"{coordinator.name} ended the call without an answer")
        return first

    def _next(self) -> Frame[GetReply] | None:
        try:
            return next(self._call, None)
        except grpc.RpcError as error:
            raise from_status(error, self._coordinator.name) from None

    def _resume(self, remaining: int) -> Frame[GetReply]:
        if self._is_closed:
            raise InvalidArgument(f"the reader of {quote(self.info.key)} has been closed")
        self._request.offset, self._request.length = self._span.stop - remaining, remaining
        return self._transport.attempt(self._open)


def _renew(coordinator: Coordinator, request: GetRequest, end: int, position: int) -> Route:
    request.offset, request.length = position, end - position
    return coordinator.call(methods.RENEW, request, _RENEWAL_SECONDS)


class _SpanCheck:
    """Holds the bytes against their writer's checksums, for every span that is read whole."""

    def __init__(self, key: str, spans: Sequence[Span], offset: int) -> None:
        self._key = key
        self._spans = iter(spans)
        self._hash = xxhash.xxh3_64()
        self._expected = self._left = 0
        self._skip = -offset
        while self._skip < 0 and (span := next(self._spans, None)):
            self._skip += span.size

    def update(self, data: memoryview) -> None:
        if self._skip > 0:
            data, self._skip = data[self._skip :], self._skip - len(data)
        while data:
            if not self._left:
                span = next(self._spans)
                self._hash.reset()
                self._expected, self._left = span.xxh3, span.size
            part, data = data[: self._left], data[self._left :]
            self._hash.update(part)
            self._left -= len(part)
            if not self._left and self._hash.intdigest() != self._expected:
                raise DataLoss(f"the bytes of {quote(self._key)} do not match the checksum from their put")
