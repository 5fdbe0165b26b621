"""The Node service: the protocol, with the disk's blocking calls kept off the event loop."""

import asyncio
import itertools
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import closing
from typing import TypeVar

from google.protobuf.message import DecodeError

from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, PeerFault, peer_failed
from rackmsr_proto.frames import Frame, pack, unpack
from rackmsr_proto.rpc import channels, methods
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1 import node_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty, Fault, PingReply, PingRequest, ShardId
from rackmsr_proto.v1.storage_pb2 import Entry
from rackmsr_server.node import journal_file
from rackmsr_server.node.disk import Disk
from rackmsr_server.node.incoming import Incoming
from rackmsr_server.node.receiver import Receiver
from rackmsr_server.node.shard_file import Damaged

log = logging.getLogger(__name__)

T = TypeVar("T")

# What a seek is worth in bytes, so that a rate limits the scrubbing of small shards too.
_LEAST_READ_BYTES = 64 << 10


class Node:
    def __init__(self, disk: Disk, clock: Clock) -> None:
        self._disk = disk
        self._clock = clock

    def handlers(self) -> Handlers:
        return {
            methods.PING: self.ping,
            methods.WRITE: self.write,
            methods.WRITE_SMALL: self.write_small,
            methods.READ: self.read,
            methods.READ_SMALL: self.read_small,
            methods.DELETE_SHARDS: self.delete,
            methods.FIND_MISSING: self.find_missing,
            methods.INVENTORY: self.inventory,
            methods.DESCRIBE: self.describe,
            methods.VERIFY: self.verify,
            methods.APPEND: self.append,
            methods.READ_JOURNAL: self.read_journal,
            methods.TRIM: self.trim,
        }

    async def ping(self, _: PingRequest) -> PingReply:
        # On the loop, so that it does not queue behind a backlog of writes.
        return self._disk.report()

    async def write(self, frames: AsyncIterator[Frame[pb.WriteRequest]]) -> Empty:
        receiver = Receiver(self._disk)
        try:
            async for frame in frames:
                await asyncio.to_thread(receiver.accept, frame)
        finally:
            await asyncio.shield(asyncio.to_thread(receiver.close))
        return Empty()

    async def write_small(self, batches: AsyncIterator[pb.Batch]) -> AsyncIterator[pb.Answers]:
        async for batch in batches:
            yield await asyncio.to_thread(self._write_batch, batch)

    def read(self, request: pb.ReadRequest) -> AsyncIterator[bytes]:
        return _in_thread(self._read_messages(request))

    async def read_small(self, batches: AsyncIterator[pb.Batch]) -> AsyncIterator[pb.Answers]:
        async for batch in batches:
            # On the loop: a hand-over to a thread would cost more than reads so small.
            yield self._answer_each(batch, self._read_small)

    async def delete(self, order: pb.DeleteOrder) -> pb.ShardList:
        refused = await asyncio.to_thread(self._disk.delete, order.shards, order.ticket)
        log.info("deleted %d shards", len(order.shards) - len(refused))
        return pb.ShardList(shards=refused)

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
            started = self._clock.monotonic()
            verdict, size = await asyncio.to_thread(self._verify, shard, digest)
            yield verdict
            if request.bytes_per_second:
                await asyncio.sleep(started + size / request.bytes_per_second - self._clock.monotonic())

    async def append(self, batches: AsyncIterator[pb.Batch]) -> AsyncIterator[pb.Answers]:
        async for batch in batches:
            entries = [_framed(entry.request) for entry in batch.entries]
            report = await asyncio.to_thread(self._disk.record, entries)
            yield pb.Answers(answers=[pb.Answers.Answer(reply=report.SerializeToString())] * len(entries))

    def read_journal(self, request: pb.JournalRequest) -> AsyncIterator[pb.JournalPage]:
        def pages() -> Iterator[pb.JournalPage]:
            page, size = pb.JournalPage(), 0
            for report, raw in self._disk.read_journal():
                if page.entries and (
                    size + len(raw) > limits.BUNDLE_BYTES or len(page.entries) == limits.PAGE_ENTRIES
                ):
                    yield page
                    page, size = pb.JournalPage(), 0
                page.report.CopyFrom(report)
                if raw:
                    page.entries.append(Entry.FromString(raw))
                    size += len(raw)
                    if not request.with_contents:
                        page.entries[-1].ClearField("contents")
            yield page

        return _in_thread(pages())

    async def trim(self, order: pb.TrimOrder) -> PingReply:
        return await asyncio.to_thread(self._disk.trim, order)

    def _answer_each(self, batch: pb.Batch, serve: Callable[[bytes], bytes]) -> pb.Answers:
        if len(batch.entries) > limits.BATCH_ENTRIES:
            raise InvalidArgument(f"a batch may have at most {limits.BATCH_ENTRIES} entries")
        answers = pb.Answers()
        for entry in batch.entries:
            channels.adopt_request_id(entry.request_id)
            try:
                answers.answers.add(reply=serve(entry.request))
            except PeerFault as error:
                answers.answers.add(fault=error.fault)
            except (InvalidArgument, DecodeError) as error:
                answers.answers.add(fault=peer_failed(self._disk.node, f"{self._disk.node}: {error}").fault)
        return answers

    def _write_batch(self, batch: pb.Batch) -> pb.Answers:
        """Its shards share one sync of the folder."""
        sealed: list[Incoming] = []

        def stage(raw: bytes) -> bytes:
            with closing(Receiver(self._disk)) as receiver:
                sealed.extend(receiver.stage(unpack(pb.WriteRequest, raw)))
            return b""

        try:
            answers = self._answer_each(batch, stage)
            self._disk.publish(sealed)
            return answers
        finally:
            for file in sealed:
                file.close()

    def _read_small(self, raw: bytes) -> bytes:
        data: list[bytes] = []
        size = 0
        for runs in self._read_stripes(pb.ReadRequest.FromString(raw)):
            data += runs
            size += sum(map(len, runs))
            if size > limits.SMALL_BYTES:
                raise InvalidArgument("too much for a batch: use Read")
        return pack(pb.ReadReply(read_bytes=size), data)

    def _verify(self, shard: ShardId, digest: bytes) -> tuple[pb.Verdict, int]:
        self._disk.claim(shard)  # Whoever hears that it is sound may count on it.
        try:
            # Dropping the cached pages makes this a test of the disk, not of memory.
            with self._disk.open(shard, "DONTNEED") as reader:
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

    def _read_messages(self, request: pb.ReadRequest) -> Iterator[bytes]:
        batch: list[bytes] = []
        size = 0
        for runs in self._read_stripes(request):
            batch += runs
            size += sum(map(len, runs))
            if size >= limits.PIECE_BYTES:
                yield pack(pb.ReadReply(read_bytes=size), batch)
                batch, size = [], 0
        if batch:
            yield pack(pb.ReadReply(read_bytes=size), batch)

    def _read_stripes(self, request: pb.ReadRequest) -> Iterator[list[bytes]]:
        log.debug("reading from %d shards", len(request.ranges))
        for wanted in request.ranges:
            first, layers = wanted.first_stripe, list(wanted.layers)
            # Read-ahead would fetch the very layers that a helper is spared.
            with self._disk.open(wanted.shard, "RANDOM" if layers else None) as reader:
                columns = slice(wanted.first_column, wanted.first_column + wanted.columns)
                stripes = range(first, first + wanted.stripe_count)
                for stripe, runs in zip(stripes, reader.read(stripes, layers), strict=True):
                    yield _cut(runs, reader.geometry.width(stripe), columns) if wanted.columns else runs


def _cut(runs: list[bytes], width: int, columns: slice) -> list[bytes]:
    """These columns of each sub-chunk."""
    return [run[start : start + width][columns] for run in runs for start in range(0, len(run), width)]


def _framed(raw: bytes) -> journal_file.Frame:
    try:
        number = Entry.FromString(raw).number
    except DecodeError:
        number = 0
    if number <= 0:
        raise InvalidArgument("a journal entry must be an Entry with a number above zero")
    return journal_file.Frame(number, raw)


async def _in_thread(items: Iterator[T]) -> AsyncIterator[T]:
    """A blocking generator's items. If this is abandoned, the generator closes with its last reference."""
    while (item := await asyncio.to_thread(next, items, None)) is not None:
        yield item
