"""The receiving side of a get."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import grpc
import xxhash

from rackmsr._convert import convert
from rackmsr._transport import Coordinator, Transport
from rackmsr.results import ObjectInfo
from rackmsr_proto.errors import DataLoss, Unreachable, from_status
from rackmsr_proto.frames import Frame
from rackmsr_proto.keys import quote
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1.storage_pb2 import Span
from rackmsr_proto.v1.store_pb2 import GetReply, GetRequest


class Reader:
    """One version of an object as it arrives. Iterate over it once for the bytes, and close it.

    `info` describes the whole object, and `length` is how many bytes will come. Iteration either
    yields exactly those or raises. It carries on at another coordinator if this one dies.
    """

    def __init__(self, transport: Transport, request: GetRequest) -> None:
        self._transport = transport
        self._request = request
        self._call: Any = None
        self._first = transport.attempt(self._open)
        self.info: ObjectInfo = convert(ObjectInfo, self._first.fields.info)
        self.length: int = self._first.fields.length
        self._end = request.offset + self.length

    def __iter__(self) -> Iterator[memoryview]:
        check = _SpanCheck(self.info.key, self._first.fields.spans, self._request.offset)
        frame: Frame[GetReply] | None = self._first
        remaining = self.length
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
        if remaining:
            got = self.length - remaining
            raise DataLoss(f"{got:,} bytes of {quote(self.info.key)} arrived instead of {self.length:,}")

    def close(self) -> None:
        self._call.cancel()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self, coordinator: Coordinator) -> Frame[GetReply]:
        self._source = coordinator.name
        self._call = coordinator.line.invoke(methods.GET, self._request, None)
        if (first := self._next()) is None:
            raise Unreachable(f"{coordinator.name} ended the call without an answer")
        return first

    def _next(self) -> Frame[GetReply] | None:
        try:
            return next(self._call, None)
        except grpc.RpcError as error:
            raise from_status(error, self._source) from None

    def _resume(self, remaining: int) -> Frame[GetReply]:
        self._request = GetRequest(
            key=self._request.key,
            offset=self._end - remaining,
            length=remaining,
            version=self.info.version,
            version_id=self._request.version_id or self.info.version_id,
        )
        return self._transport.attempt(self._open)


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
