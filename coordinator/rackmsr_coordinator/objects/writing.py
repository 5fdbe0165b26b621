"""A put's bytes, from the first until the write is ready for its commit.

A small object is only gathered, to ride in its record. A larger one becomes segments: the catalog learns of
each, then the nodes make its shards durable, and from then on it is kept like any other.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rackmsr_coordinator.catalog.database import Database, batches
from rackmsr_coordinator.catalog.files import damage, segments, trash
from rackmsr_coordinator.catalog.files.loose import File
from rackmsr_coordinator.catalog.keys.commits import Change
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.journal.committer import Committer
from rackmsr_coordinator.members import inquiries
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.objects.buffers import StripeCutter
from rackmsr_coordinator.objects.segment_writer import SegmentWriter, SegmentWriters
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, PeerFault
from rackmsr_proto.v1.storage_pb2 import Extent
from rackmsr_proto.v1.store_pb2 import ObjectInfo


class Writes:
    def __init__(
        self,
        scheme: Scheme,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        writers: SegmentWriters,
        committer: Committer,
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._writers = writers
        self._committer = committer

    @contextmanager
    def begin(self, change: Change) -> Iterator["Write"]:
        """Whatever the block wrote and did not `commit` is removed."""
        owner = change.owner or self._writers.new_owner()
        write = Write(self._scheme, self._catalog, self._writers, change, owner)
        with self._leases.holding(owner):
            try:
                yield write
            finally:
                write.close()

    async def commit(self, write: "Write") -> ObjectInfo:
        change = await write.finish()
        # The last segment has only just been confirmed.
        await self.look_for_losses(change.version.extents[:-1])
        info = await self._committer.commit(change)
        # A try that is answered by the verdict on another leaves segments that nothing needs.
        if (info.version, info.modified_ns) == (change.version.number, change.version.modified_ns):
            write.keep()
        return info

    async def look_for_losses(self, extents: Sequence[Extent]) -> None:
        """Ask the nodes whether they still have these segments, which may have been sealed hours ago."""
        for ids in batches(extent.segment_id for extent in extents):
            by_node = defaultdict(list)
            for segment in await self._catalog.read(segments.by_ids, ids):
                for file in trash.files_of(segment):
                    by_node[self._roster.nodes.get(file.node)].append(file)
            await asyncio.gather(
                *(self._ask(node, files) for node, files in by_node.items() if node and node.up)
            )

    async def _ask(self, node: Node, files: Sequence[File]) -> None:
        try:
            if absent := await inquiries.absent(self._roster, node, files):
                await self._catalog.jot(damage.mark, node.id, sorted(absent), ShardState.MISSING)
        except PeerFault as error:
            await self._roster.blame(error.fault)


class Write:
    """Fills in the contents of `change`, or its owner and extents. The caller describes the object."""

    def __init__(
        self, scheme: Scheme, catalog: Database, writers: SegmentWriters, change: Change, owner: bytes
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._writers = writers
        self._change = change
        self._owner = owner
        self._cutter = StripeCutter(scheme.geometry)
        self._writer: SegmentWriter | None = None
        # The previous segment, which the nodes make durable while the next one arrives.
        self._sealing: tuple[SegmentWriter, asyncio.Task[None]] | None = None
        self._uncommitted: list[bytes] = []

    @property
    def buffered_bytes(self) -> int:
        return self._cutter.size

    async def add(self, data: memoryview) -> None:
        self._cutter.add(data)
        while self._cutter.size >= self._scheme.geometry.stripe_bytes and not self._may_be_small():
            writer = await self._write_stripe(self._scheme.segment_bytes)
            if writer.size == self._scheme.segment_bytes:
                await self._end_segment(writer)

    async def finish(self) -> Change:
        if self._may_be_small():
            self._change.contents = self._cutter.take_all()
            return self._change
        if self._cutter.size:
            await self._write_stripe(self._cutter.size)
        if self._writer:
            await self._end_segment(self._writer)
        await self._await_sealing()
        self._change.owner = self._owner
        return self._change

    def keep(self) -> None:
        self._uncommitted.clear()

    def close(self) -> None:
        if self._sealing:
            writer, task = self._sealing
            if task.done() and not task.cancelled():
                task.exception()  # The write has failed for a reason of its own.
            task.cancel()
            writer.close()
        if self._writer:
            self._writer.close()
        self._writers.abandon(self._uncommitted)

    def _may_be_small(self) -> bool:
        """A part always has segments, since it has no record of its own."""
        return not (self._uncommitted or self._change.part) and self._cutter.size <= limits.SMALL_OBJECT_BYTES

    async def _write_stripe(self, expected_bytes: int) -> SegmentWriter:
        if not self._writer:
            if len(self._change.version.extents) == limits.SEGMENTS_PER_OBJECT:
                raise InvalidArgument(f"an object may have at most {limits.SEGMENTS_PER_OBJECT:,} segments")
            self._writer = await self._writers.open(self._change.version.key, self._owner, expected_bytes)
            self._uncommitted.append(self._writer.id)
        await self._writer.write(*self._cutter.cut())
        return self._writer

    async def _end_segment(self, writer: SegmentWriter) -> None:
        await self._await_sealing()
        self._change.version.extents.append(Extent(segment_id=writer.id, size=writer.size))
        self._sealing, self._writer = (writer, asyncio.create_task(self._seal(writer))), None

    async def _seal(self, writer: SegmentWriter) -> None:
        await self._catalog.jot(segments.seal, await writer.seal())

    async def _await_sealing(self) -> None:
        if self._sealing:
            await self._sealing[1]
            self._sealing = None
