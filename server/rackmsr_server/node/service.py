"""The Node service: the protocol, with the disk's blocking calls kept off the event loop."""

import asyncio
import itertools
import logging
import threading
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import TypeVar

from rackmsr_proto import limits, methods
from rackmsr_proto.errors import InvalidArgument, PeerFault
from rackmsr_proto.frames import Frame, pack
from rackmsr_proto.serving import Handlers
from rackmsr_proto.streams import BATCH_BYTES
from rackmsr_proto.v1 import node_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty, Fault, PingReply, PingRequest, ShardId
from rackmsr_proto.v1.settings_pb2 import Settings
from rackmsr_server.node.disk import Disk, Incoming, shard_name
from rackmsr_server.node.shard_file import Damaged

log = logging.getLogger(__name__)

T = TypeVar("T")

_PIECES_PER_MESSAGE = 256
# What a seek is worth in bytes, so that a rate limits the scrubbing of small shards too.
_LEAST_READ_BYTES = 64 << 10


class Node:
    def __init__(self, settings: Settings) -> None:
        node = settings.node
        self._disk = Disk(Path(node.data_dir), settings.name, settings.cluster_id, node.capacity_bytes)

    def handlers(self) -> Handlers:
        return {
            methods.PING: self.ping,
            methods.WRITE: self.write,
            methods.WRITE_ONCE: self.write_once,
            methods.READ: self.read,
            methods.READ_ONCE: self.read_once,
            methods.DELETE_SHARDS: self.delete,
            methods.FIND_MISSING: self.find_missing,
            methods.INVENTORY: self.inventory,
            methods.DESCRIBE: self.describe,
            methods.VERIFY: self.verify,
        }

    async def ping(self, _: PingRequest) -> PingReply:
        # On the loop, so that it does not queue behind a backlog of writes.
        return self._disk.report()

    async def write(self, frames: AsyncIterator[Frame[pb.WriteRequest]]) -> Empty:
        receiver = _Receiver(self._disk)
        try:
            async for frame in frames:
                await asyncio.to_thread(receiver.accept, frame)
        finally:
            await asyncio.shield(asyncio.to_thread(receiver.close))
        return Empty()

    async def write_once(self, frame: Frame[pb.WriteRequest]) -> Empty:
        def store() -> None:
            receiver = _Receiver(self._disk)
            try:
                receiver.accept(frame)
            finally:
                receiver.close()

        await asyncio.to_thread(store)
        return Empty()

    def read(self, request: pb.ReadRequest) -> AsyncIterator[bytes]:
        return _in_thread(self._read_messages(request, BATCH_BYTES))

    async def read_once(self, request: pb.ReadRequest) -> bytes:
        # A hand-over to a thread would cost more than so small a read.
        messages = list(itertools.islice(self._read_messages(request, limits.PIECE_BYTES + 1), 2))
        if len(messages) > 1:
            raise InvalidArgument("too much for one message: use Read")
        return messages[0] if messages else b""

    async def delete(self, request: pb.ShardList) -> Empty:
        await asyncio.to_thread(self._disk.delete, request.shards)
        log.info("deleted %d shards", len(request.shards))
        return Empty()

    async def find_missing(self, request: pb.ShardList) -> pb.ShardList:
        return pb.ShardList(shards=await asyncio.to_thread(self._disk.missing, request.shards))

    def inventory(self, _: Empty) -> AsyncIterator[pb.ShardList]:
        def pages() -> Iterator[pb.ShardList]:
            shards = self._disk.inventory()
            while page := list(itertools.islice(shards, limits.PAGE_ENTRIES)):
                yield pb.ShardList(shards=page)

        return _in_thread(pages())

    async def describe(self, shard: ShardId) -> pb.Description:
        with self._disk.open(shard) as reader:
            return pb.Description(segment=reader.descriptor)

    async def verify(self, request: pb.VerifyRequest) -> AsyncIterator[pb.Verdict]:
        if len(request.digests) != len(request.shards):
            raise InvalidArgument("there must be one digest for each shard")
        for shard, digest in zip(request.shards, request.digests, strict=True):
            started = time.monotonic()
            verdict, size = await asyncio.to_thread(self._verify, shard, digest)
            yield verdict
            if request.bytes_per_second:
                await asyncio.sleep(started + size / request.bytes_per_second - time.monotonic())

    def _verify(self, shard: ShardId, digest: bytes) -> tuple[pb.Verdict, int]:
        try:
            # Dropping the cached pages makes this a test of the disk, not of memory.
            with self._disk.open(shard, "POSIX_FADV_DONTNEED") as reader:
                if reader.digest != digest:
                    raise Damaged("is sound in itself, but is not what the catalog recorded")
                for _ in reader.read(range(reader.geometry.stripes)):
                    pass
                return pb.Verdict(), max(reader.geometry.shard_bytes, _LEAST_READ_BYTES)
        except PeerFault as error:
            if error.fault.kind == Fault.PEER_FAILED:
                raise
            log.warning("%s", error)
            return pb.Verdict(fault=error.fault), _LEAST_READ_BYTES

    def _read_messages(self, request: pb.ReadRequest, batch_bytes: int) -> Iterator[bytes]:
        log.debug("reading from %d shards", len(request.ranges))
        batch: list[bytes] = []
        size = 0
        for wanted in request.ranges:
            stripes = range(wanted.first_stripe, wanted.first_stripe + wanted.stripe_count)
            # Read-ahead would fetch the very layers that a helper is spared.
            with self._disk.open(wanted.shard, "POSIX_FADV_RANDOM" if wanted.layers else "") as reader:
                for runs in reader.read(stripes, wanted.layers):
                    batch += runs
                    size += sum(map(len, runs))
                    if size >= batch_bytes:
                        yield pack(pb.ReadReply(read_bytes=size), batch)
                        batch, size = [], 0
        if batch:
            yield pack(pb.ReadReply(read_bytes=size), batch)


class _Receiver:
    """The shards of one Write call."""

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._open: Incoming | None = None
        # A cancelled call closes from one thread while another may still be writing.
        self._lock = threading.Lock()
        self._closed = False

    def accept(self, frame: Frame[pb.WriteRequest]) -> None:
        pieces = frame.fields.pieces
        if len(pieces) > _PIECES_PER_MESSAGE or sum(p.layers * p.width for p in pieces) != len(frame.data):
            raise InvalidArgument("the pieces are too many, or do not add up to the data")
        sealed: list[Incoming] = []
        with self._lock:
            if self._closed:
                return
            try:
                data = frame.data
                for piece in pieces:
                    length = piece.layers * piece.width
                    if file := self._store(piece, data[:length]):
                        sealed.append(file)
                    data = data[length:]
                if sealed:
                    self._disk.publish(sealed)
                    log.info("stored %s", sealed[0].name if len(sealed) == 1 else f"{len(sealed)} shards")
            finally:
                for file in sealed:
                    file.close()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._open:
                self._open.close()

    def _store(self, piece: pb.Piece, data: memoryview) -> Incoming | None:
        """Returns the file if this piece completes it."""
        file = self._open = self._open or self._disk.create(piece.shard)
        if file.name != shard_name(piece.shard):
            raise InvalidArgument(f"shard {file.name} was left unfinished")
        if len(piece.segment) > limits.DESCRIPTOR_BYTES:
            raise InvalidArgument(f"a descriptor may have at most {limits.DESCRIPTOR_BYTES:,} bytes")
        if data:
            self._disk.append(file, data, piece.width)
        if not piece.segment:
            return None
        self._disk.seal(file, piece.shard, piece.segment)
        self._open = None
        return file


async def _in_thread(items: Iterator[T]) -> AsyncIterator[T]:
    """A blocking generator's items. If this is abandoned, the generator closes with its last reference."""
    while (item := await asyncio.to_thread(next, items, None)) is not None:
        yield item
