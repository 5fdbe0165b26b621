"""The sending side of a put: cuts the data into messages, hashes it, and starts over after a failover."""

import hashlib
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, cast

import xxhash

from rackmsr._files import watched
from rackmsr._transport import SHORT_CALL_SECONDS, Coordinator, Transport
from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, RackmsrError
from rackmsr_proto.frames import Buffer, pack
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1.store_pb2 import ListRequest, ObjectInfo, PutRequest

Data = Buffer | IO[bytes] | Iterable[Buffer]
LateChecksums = Callable[[], Mapping[str, str]]

_CHUNK_BYTES = limits.PIECE_BYTES
# A stripe and a little more: a coordinator takes one in a burst, and then nothing while it sends that on.
_LAG_CHUNKS = 8
_UNTHREADED_BYTES = 4 << 20


def send(
    transport: Transport, start: PutRequest.Start, data: Data, checksums: LateChecksums | None
) -> ObjectInfo:
    data = watched(data)
    chunks = _chunks(data)
    head = list(itertools.islice(chunks, 2))
    if len(head) < 2:
        request = PutRequest(start=start, finish=_Attempt(start, head, checksums).whole())

        def once(coordinator: Coordinator, is_retry: bool) -> ObjectInfo:
            request.start.retry = is_retry
            return coordinator.call(methods.PUT_ONCE, pack(request, head), SHORT_CALL_SECONDS)

        return transport.attempt_write(once)

    origin = _position(data)
    if origin is not None:
        origin -= sum(map(len, head))
    repeatable = isinstance(data, Buffer) or origin is not None
    last: _Attempt | None = None
    sent_whole = False

    def attempt(coordinator: Coordinator, is_retry: bool) -> ObjectInfo:
        nonlocal last, sent_whole
        if last is None:
            # Taken out, so that they are not held for as long as the put lasts.
            source: Iterable[Buffer] = itertools.chain((head.pop(0) for _ in range(len(head))), chunks)
        elif isinstance(data, Buffer):
            source = _chunks(data)
        else:
            last.wait_until_idle()
            cast(IO[bytes], data).seek(origin or 0)
            source = _chunks(data)
        if not repeatable:
            # This data can be read only once, so find a live coordinator before spending it.
            coordinator.call(methods.LIST_BUCKETS, ListRequest(limit=1))
        start.retry = is_retry
        last = _Attempt(start, source, checksums)
        try:
            return last.run(coordinator)
        except InvalidArgument as error:
            # That the file has changed by now is no verdict on an earlier try, which had all of it.
            if sent_whole and error is last.source_error:
                raise RackmsrError(str(error)) from None
            raise
        finally:
            sent_whole |= last.finished

    return transport.attempt_write(attempt, may_repeat=lambda: repeatable or last is None)


class _Md5:
    """Takes longer than all else that a put does here, so a long one leaves it to a thread that may lag."""

    def __init__(self) -> None:
        self._hash = hashlib.md5(usedforsecurity=False)
        self._size = 0
        # Its thread ends when it is collected.
        self._pool: ThreadPoolExecutor | None = None
        self._waiting: deque[Future[None]] = deque()

    def update(self, chunk: Buffer) -> None:
        """The chunk must not change afterwards."""
        self._size += len(chunk)
        if self._size <= _UNTHREADED_BYTES:
            self._hash.update(chunk)
            return
        self._pool = self._pool or ThreadPoolExecutor(1, "rackmsr-md5")
        self._waiting.append(self._pool.submit(self._hash.update, chunk))
        if len(self._waiting) > _LAG_CHUNKS:
            self._waiting.popleft().result()

    def digest(self) -> bytes:
        while self._waiting:
            self._waiting.popleft().result()
        return self._hash.digest()


class _Attempt:
    def __init__(
        self, start: PutRequest.Start, chunks: Iterable[Buffer], checksums: LateChecksums | None
    ) -> None:
        self._start = start
        self._chunks = iter(chunks)
        self._checksums = checksums
        self._size = 0
        self._xxh3 = xxhash.xxh3_64()
        self._md5 = _Md5()
        self._reading = threading.Lock()
        self._over = False
        self.finished = False
        self.source_error: BaseException | None = None

    def whole(self) -> PutRequest.Finish:
        """For a put of one message."""
        for chunk in self._chunks:
            self._hashed(chunk)
        return self._finish()

    def run(self, coordinator: Coordinator) -> ObjectInfo:
        try:
            return coordinator.call(methods.PUT, self._messages())
        except RackmsrError:
            if self.source_error:
                raise self.source_error from None
            raise
        finally:
            self._over = True

    def wait_until_idle(self) -> None:
        """gRPC reads the source from a thread of its own, which may outlast the call by one read."""
        with self._reading:
            pass

    def _messages(self) -> Iterator[bytes]:
        yield pack(PutRequest(start=self._start))
        try:
            while (chunk := self._next_chunk()) is not None:
                yield pack(PutRequest(), [self._hashed(chunk)])
            if not self._over:
                self.finished = True
                yield pack(PutRequest(finish=self._finish()))
        except BaseException as error:
            # Ending with no last message makes the coordinator drop the put; `run` raises the cause.
            self.source_error = error

    def _next_chunk(self) -> Buffer | None:
        with self._reading:
            return None if self._over else next(self._chunks, None)

    def _hashed(self, chunk: Buffer) -> Buffer:
        self._size += len(chunk)
        self._xxh3.update(chunk)
        self._md5.update(chunk)
        return chunk

    def _finish(self) -> PutRequest.Finish:
        return PutRequest.Finish(
            size=self._size,
            xxh3=self._xxh3.intdigest(),
            md5=self._md5.digest(),
            checksums=self._checksums() if self._checksums else None,
        )


def describe(data: Buffer) -> PutRequest.Finish:
    """The last message of a put of these bytes."""
    return _Attempt(PutRequest.Start(), [data], None).whole()


def _position(data: Data) -> int | None:
    """Where a file stands, if it can be wound back."""
    file = cast(IO[bytes], data)
    return file.tell() if hasattr(data, "seekable") and file.seekable() else None


def _chunks(data: Data) -> Iterator[Buffer]:
    """Full chunks, then what is left."""
    if isinstance(data, Buffer):
        pieces: Iterable[object] = [data]
    elif hasattr(data, "read"):
        pieces = iter(lambda: data.read(_CHUNK_BYTES), b"")
    elif isinstance(data, Iterable) and not isinstance(data, str):
        pieces = data
    else:
        raise InvalidArgument(f"data must be bytes or a binary file, not {type(data).__name__}")
    pending = bytearray()
    for piece in pieces:
        if not isinstance(piece, Buffer):
            raise InvalidArgument(f"the data yields {type(piece).__name__}, not bytes: open files with 'rb'")
        view = memoryview(piece).cast("B")
        while view:
            if not pending and len(view) >= _CHUNK_BYTES:
                # Only the caller's own buffer is sure not to be refilled while a view of it waits.
                chunk = view[:_CHUNK_BYTES]
                yield chunk if piece is data or isinstance(piece, bytes) else bytes(chunk)
                view = view[_CHUNK_BYTES:]
                continue
            room = _CHUNK_BYTES - len(pending)
            pending += view[:room]
            view = view[room:]
            if len(pending) == _CHUNK_BYTES:
                yield pending
                pending = bytearray()
    if pending:
        yield pending
