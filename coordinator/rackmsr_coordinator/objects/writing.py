"""A put, a delete or the completion of an upload: from the first byte to the commit.

The order is what makes a write safe. The catalog learns of a segment, then the nodes make its shards
durable, then the catalog commits, and only then is the client told.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import segments, uploads, versions
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.segments import Written
from rackmsr_coordinator.catalog.trash import File
from rackmsr_coordinator.catalog.versions import Outcome
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.objects.buffers import StripeCutter
from rackmsr_coordinator.objects.segment_writer import SegmentWriter, SegmentWriters
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, Unavailable, Unreachable
from rackmsr_proto.keys import quote
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.storage_pb2 import Extent, Version

# Each new anchor means that another write to the key got through.
_ANCHOR_ATTEMPTS = 16


# Removes the files of segments that were not committed. False if the catalog could not be told.
Abandon = Callable[[Sequence[File]], Awaitable[bool]]


class Writes:
    def __init__(
        self,
        scheme: Scheme,
        catalog: Database,
        leases: Leases,
        writers: SegmentWriters,
        abandon: Abandon,
        clock: Clock,
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._leases = leases
        self._writers = writers
        self._abandon = abandon
        self._clock = clock

    @asynccontextmanager
    async def begin(self, version: Version, owner: bytes) -> AsyncIterator["Write"]:
        """Whatever the block wrote and did not commit is removed before it is left."""
        write = Write(self._scheme, self._catalog, self._writers, self._clock, version, owner)
        with self._leases.holding(owner):
            try:
                yield write
            except Unavailable as error:
                if not await self._clean_up(write):
                    raise Unreachable(
                        "the catalog does not answer, and the write may yet take effect"
                    ) from error
                raise
            finally:
                await self._clean_up(write)

    async def _clean_up(self, write: "Write") -> bool:
        leftovers = write.close()
        return not leftovers or await self._abandon(leftovers)


class Write:
    """Fills in the extents, number and time of `version`. The caller sets the rest before the commit."""

    def __init__(
        self,
        scheme: Scheme,
        catalog: Database,
        writers: SegmentWriters,
        clock: Clock,
        version: Version,
        owner: bytes,
    ) -> None:
        self.missing_shards = 0
        self._scheme = scheme
        self._catalog = catalog
        self._writers = writers
        self._clock = clock
        self._version = version
        self._owner = owner
        self._cutter = StripeCutter(scheme.geometry)
        self._writer: SegmentWriter | None = None
        # The previous segment, which the nodes make durable while the next one arrives.
        self._sealing: tuple[SegmentWriter, asyncio.Task[Written]] | None = None
        self._written: list[Written] = []
        self._uncommitted: dict[bytes, list[File]] = {}
        self._newest_number = 0

    async def add(self, data: memoryview) -> None:
        self._cutter.add(data)
        # One byte is kept back, since the last segment must be known to be the last: it is the anchor.
        while self._cutter.size > self._scheme.geometry.stripe_bytes:
            writer = await self._write_stripe(self._scheme.segment_bytes)
            if writer.size == self._scheme.segment_bytes:
                await self._await_sealing()
                self._add_extent(writer)
                self._sealing, self._writer = (writer, asyncio.create_task(writer.seal(None))), None

    async def commit(self) -> None:
        version = self._version
        for _ in range(_ANCHOR_ATTEMPTS):
            await self._finish(anchor=True)
            outcome = await self._catalog.write(versions.commit, version, self._owner, self._written)
            if outcome is Outcome.INSTALLED:
                kept = {extent.segment_id for extent in version.extents} | {self._written[-1].id}
                self._keep([segment for segment in self._written if segment.id in kept])
            elif outcome is Outcome.NEEDLESS:
                earlier = await self._catalog.read(versions.committed, version.key, self._owner)
                version.CopyFrom(earlier or version)
            if outcome is not Outcome.OUTRUN:
                return
        raise Unavailable(f"too many writes to {quote(version.key)} at once. Nothing was changed")

    async def commit_part(self, number: int) -> None:
        await self._finish(anchor=False)
        await self._catalog.write(uploads.add_part, self._owner, number, self._version, self._written)
        self._keep(self._written)

    def close(self) -> list[File]:
        """End all sending. Returns, once, the files of the segments that were not committed."""
        if self._sealing:
            writer, task = self._sealing
            if task.done() and not task.cancelled():
                task.exception()  # The write has failed for a reason of its own.
            task.cancel()
            writer.close()
        if self._writer:
            self._writer.close()
        leftovers = [file for files in self._uncommitted.values() for file in files]
        self._uncommitted.clear()
        return leftovers

    def _keep(self, committed: list[Written]) -> None:
        for segment in committed:
            del self._uncommitted[segment.id]
        self.missing_shards = sum(len(segment.missing) for segment in committed)

    async def _finish(self, *, anchor: bool) -> None:
        """Write what is left, and seal the last segment; an anchor is written even with no bytes."""
        version = self._version
        if self._cutter.size:
            self._add_extent(await self._write_stripe(self._cutter.size))
        elif anchor:
            self._writer = await self._open(0)
        await self._await_sealing()
        version.modified_ns = self._clock.time_ns()
        # The clock orders writes that the catalog has forgotten; the catalog, those close in time.
        version.number = max(version.modified_ns, self._newest_number + 1)
        if self._writer:
            self._written.append(await self._writer.seal(version if anchor else None))
            self._writer = None

    async def _write_stripe(self, expected_bytes: int) -> SegmentWriter:
        writer = self._writer = self._writer or await self._open(expected_bytes)
        await writer.write(*self._cutter.cut())
        return writer

    async def _open(self, expected_bytes: int) -> SegmentWriter:
        version = self._version
        writer = await self._writers.open(self._owner, self._scheme.quorum(version), expected_bytes)

        def register(db: Connection) -> tuple[int, int]:
            nodes = [node.id for node in writer.nodes]
            serial = segments.register(db, writer.id, version.key, self._owner, nodes)
            return serial, versions.newest_number(db, version.key)

        writer.serial, self._newest_number = await self._catalog.jot(register)
        self._uncommitted[writer.id] = [
            File(node.id, writer.id, index) for index, node in enumerate(writer.nodes)
        ]
        return writer

    def _add_extent(self, writer: SegmentWriter) -> None:
        if len(self._version.extents) == limits.SEGMENTS_PER_OBJECT:
            raise InvalidArgument(f"an object may have at most {limits.SEGMENTS_PER_OBJECT:,} segments")
        self._version.extents.append(Extent(segment_id=writer.id, size=writer.size))

    async def _await_sealing(self) -> None:
        if self._sealing:
            self._written.append(await self._sealing[1])
            self._sealing = None
