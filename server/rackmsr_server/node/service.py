"""The Node service: the protocol, with the disk's blocking calls kept off the event loop."""

import asyncio
import itertools
import logging
import threading
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Generator
from contextlib import closing
from functools import partial
from typing import Any, ParamSpec, Self, TypeVar

from google.protobuf.message import DecodeError

from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, PeerFault, peer_failed
from rackmsr_proto.frames import Frame, unpack
from rackmsr_proto.rpc import channels, methods
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1 import node_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty, Fault, PingReply, PingRequest, ShardId
from rackmsr_proto.v1.settings_pb2 import Settings
from rackmsr_proto.v1.storage_pb2 import Entry
from rackmsr_server.node import journal_file
from rackmsr_server.node.direct.door import Door
from rackmsr_server.node.disk import Disk
from rackmsr_server.node.files import Files, intercepted
from rackmsr_server.node.incoming import Incoming
from rackmsr_server.node.shard_file import Damaged
from rackmsr_server.node.transfers import reading
from rackmsr_server.node.transfers.receiver import Receiver
from rackmsr_server.node.vitals import Vitals
from rackmsr_server.node.watch import Lane, Watch

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

# What a seek is worth in bytes, so that a rate limits the scrubbing of small shards too.
_LEAST_READ_BYTES = 64 << 10
# More than a full shard has. The rest of a repair's order would only waste what crosses racks for it.
_FRAMES_HEARD_OUT = 32


class Node:
    def __init__(self, disk: Disk, watch: Watch, peers: Peers, clock: Clock, randomness: Randomness) -> None:
        self._disk = disk
        self._watch = watch
        self._peers = peers
        self._clock = clock
        self._vitals = Vitals(disk, watch, clock, peers.spawn)
        self._door = Door(disk, self._in_thread, clock, randomness)

    @classmethod
    async def start(
        cls, settings: Settings, files: Files, peers: Peers, clock: Clock, randomness: Randomness
    ) -> Self:
        watch, whose = Watch(clock), (settings.name, settings.cluster_id)
        files = intercepted(files, watch.time_call)
        disk = await watch.start("look", Disk, files, randomness, *whose, settings.node.capacity_bytes)
        node = cls(disk, watch, peers, clock, randomness)
        await asyncio.wait([node._vitals.look()])
        return node

    def handlers(self) -> Handlers:
        return {
            methods.PING: self.ping,
            methods.WRITE: self.write,
            methods.WRITE_SMALL: self.write_small,
            methods.READ: self.read,
            methods.READ_SMALL: self.read_small,
            methods.FETCH: self._door.fetch,
            methods.DELETE_SHARDS: self.delete,
            methods.FIND_MISSING: self.find_missing,
            methods.INVENTORY: self.inventory,
            methods.DESCRIBE: self.describe,
            methods.VERIFY: self.verify,
            methods.APPEND: self.append,
            methods.READ_JOURNAL: self.read_journal,
            methods.TRIM: self.trim,
            methods.EJECT: self.eject,
            methods.ACCEPT: self.accept,
        }

    async def ping(self, _: PingRequest) -> PingReply:
        report = await self._vitals.report()
        report.certificate_end = self._peers.network.certificate_end
        report.door.CopyFrom(self._door.report(self._peers.door_address))
        return report

    async def write(self, frames: AsyncIterator[Frame[pb.WriteRequest]]) -> Empty:
        receiver = Receiver(self._disk)
        try:
            async for frame in frames:
                await self._run("write", receiver.accept, frame)
        except PeerFault as error:
            if error.fault.kind != Fault.PEER_FAILED:
                await _hear_out(frames)
            raise
        finally:
            closed = self._watch.start("write", receiver.close)
        await asyncio.shield(closed)
        return Empty()

    async def write_small(self, batches: AsyncIterator[pb.Batch]) -> AsyncIterator[pb.Answers]:
        async for batch in batches:
            yield await self._run("write", self._write_batch, batch)

    def read(self, request: pb.ReadRequest) -> AsyncIterator[bytes]:
        log.debug("reading from %d shards", len(request.ranges))
        return self._in_thread(reading.replies(self._disk, request))

    async def read_small(self, batches: AsyncIterator[pb.Batch]) -> AsyncIterator[pb.Answers]:
        async for batch in batches:
            yield await self._run("read", self._answer_each, batch, self._read_small)

    async def delete(self, order: pb.DeleteOrder) -> pb.Undeleted:
        left = await self._run("write", self._disk.delete, order.shards, order.ticket)
        log.info("deleted %d shards", len(order.shards) - len(left.shards))
        return left

    async def find_missing(self, request: pb.ShardList) -> pb.ShardList:
        return pb.ShardList(shards=await self._run("read", self._disk.missing, request.shards))

    def inventory(self, _: Empty) -> AsyncIterator[pb.ShardList]:
        def pages() -> Generator[pb.ShardList]:
            shards = self._disk.inventory()
            while page := list(itertools.islice(shards, limits.PAGE_ENTRIES)):
                yield pb.ShardList(shards=page)

        return self._in_thread(pages())

    async def describe(self, shard: ShardId) -> pb.Description:
        def read() -> pb.Description:
            with self._disk.open(shard) as reader:
                return pb.Description(segment=reader.descriptor)

        return await self._run("read", read)

    async def verify(self, request: pb.VerifyRequest) -> AsyncIterator[pb.Verdict]:
        if len(request.digests) != len(request.shards):
            raise InvalidArgument("there must be one digest for each shard")
        for shard, digest in zip(request.shards, request.digests, strict=True):
            started = self._clock.monotonic()
            verdict, size = await self._run("read", self._verify, shard, digest)
            yield verdict
            if request.bytes_per_second:
                await asyncio.sleep(started + size / request.bytes_per_second - self._clock.monotonic())

    async def append(self, batches: AsyncIterator[pb.Batch]) -> AsyncIterator[pb.Answers]:
        async for batch in batches:
            entries = [_framed(entry.request) for entry in batch.entries]
            report = self._vitals.complete(await self._run("write", self._disk.record, entries))
            yield pb.Answers(answers=[pb.Answers.Answer(reply=report.SerializeToString())] * len(entries))

    def read_journal(self, request: pb.JournalRequest) -> AsyncIterator[pb.JournalPage]:
        def pages() -> Generator[pb.JournalPage]:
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

        return self._in_thread(pages())

    async def trim(self, order: pb.TrimOrder) -> PingReply:
        return self._vitals.complete(await self._run("write", self._disk.trim, order))

    async def eject(self, _: Empty) -> Empty:
        self._vitals.require_answering()
        self._disk.is_ejected = True
        await self._run("write", self._disk.eject)
        return Empty()

    async def accept(self, _: Empty) -> Empty:
        await self._run("write", self._disk.accept)
        return Empty()

    def _run(self, lane: Lane, job: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Awaitable[T]:
        self._vitals.require_answering()
        return self._watch.start(lane, job, *args, **kwargs)

    async def _in_thread(self, items: Generator[T]) -> AsyncGenerator[T]:
        """A blocking generator's items. Closing it blocks too, and waits for the step that is under way."""
        turn, is_open = threading.Lock(), True

        def in_turn(action: Callable[[], Any]) -> Any:
            with turn:
                return action()

        try:
            while (item := await self._run("read", in_turn, partial(next, items, None))) is not None:
                yield item
            is_open = False
        finally:
            if is_open:
                self._watch.start("read", in_turn, items.close)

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
        return reading.small_reply(self._disk, pb.ReadRequest.FromString(raw))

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


async def _hear_out(frames: AsyncIterator[Frame[pb.WriteRequest]]) -> None:
    """If a call ends under one of its writes, gRPC may give the caller that error in place of ours."""
    for _ in range(_FRAMES_HEARD_OUT):
        if await anext(frames, None) is None:
            return


def _framed(raw: bytes) -> journal_file.Frame:
    try:
        number = Entry.FromString(raw).number
    except DecodeError:
        number = 0
    if number <= 0:
        raise InvalidArgument("a journal entry must be an Entry with a number above zero")
    return journal_file.Frame(number, raw)
