"""Commits or removes the writes whose coordinator died.

One that had made everything durable is committed, not removed. To its client either is correct; but this
catalog may be a backup taken in mid-write, and then the write was acknowledged.
"""

import asyncio
import logging
from typing import NamedTuple

from rackmsr_coordinator.catalog import schema, segments, stray_files, trash, versions
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from rackmsr_coordinator.catalog.schema import SegmentState
from rackmsr_coordinator.catalog.segments import Stored, Written
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Agreement
from rackmsr_coordinator.scheme import Scheme
from rackmsr_coordinator.upkeep.collector import Collector
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_coordinator.upkeep.recovery import describe
from rackmsr_proto.errors import NotFound, PeerFault, PreconditionFailed, Unavailable, Unreachable
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.keys import quote
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.storage_pb2 import Segment, Version

log = logging.getLogger(__name__)


class _Found(NamedTuple):
    """What the nodes have of a pending segment. `written` is None if no file of it can be read."""

    id: bytes
    written: Written | None
    version: Version
    present: int
    # On nodes that are down, and may come back with them.
    unknown: int


class Settler:
    def __init__(
        self,
        scheme: Scheme,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        collector: Collector,
        reconciler: Reconciler,
        clock: Clock,
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._collector = collector
        self._reconciler = reconciler
        self._clock = clock

    async def settle_writes(self) -> None:
        stalled = await self._catalog.read(trash.stalled_writes) - self._leases.held.keys()
        if not stalled:
            return
        async with self._leases.lease("stalled writes") as mine:
            for owner in sorted(stalled) if mine else ():
                try:
                    await self._settle(owner)
                except PeerFault as error:
                    await self._roster.blame(error.fault)

    async def _settle(self, owner: bytes) -> None:
        table = schema.segments.c
        stalled = (
            (table.owner == owner)
            & (table.state == SegmentState.PENDING)
            & (table.held_until <= self._clock.time())
        )
        pending = await self._catalog.read(segments.where, stalled)
        found = [await self._look_for(segment) for segment in pending]
        if any(f.present < self._scheme.quorum(f.version) <= f.present + f.unknown for f in found):
            await self._postpone(owner)
            return
        whole = await self._commit(owner, found)
        if not whole and (agreement := self._roster.agreement()) is not Agreement.CURRENT:
            # The write may have gone on to an anchor that this catalog has never heard of.
            if agreement is Agreement.UNCHECKED:
                await self._postpone(owner)
                return
            await self._catalog.write(stray_files.keep_as_orphans, [f.written for f in found if f.written])
            pending = [segment for segment, f in zip(pending, found, strict=True) if not f.written]
        await self._collector.abandon([file for segment in pending for file in trash.files_of(segment)])

    async def _postpone(self, owner: bytes) -> None:
        await self._catalog.jot(segments.hold, [owner], self._clock.time() + LEASE_SECONDS / 2)

    async def _commit(self, owner: bytes, found: list[_Found]) -> bool:
        """Whether the write was whole, and so has had its verdict."""
        durable = {
            f.id: f.written for f in found if f.written and f.present >= self._scheme.quorum(f.version)
        }
        anchors = [f for f in found if f.id in durable and f.version.number]
        if not anchors:
            return False
        anchor = max(anchors, key=lambda f: f.version.number)
        version, needed = anchor.version, {extent.segment_id for extent in anchor.version.extents}
        if any(f.id in needed and f.id not in durable for f in found):
            return False
        written = [
            *(durable[each] for each in sorted((needed & durable.keys()) - {anchor.id})),
            durable[anchor.id],
        ]
        try:
            outcome = await self._catalog.write(versions.commit, version, owner, written)
            log.info("a stalled write of %s: %s", quote(version.key), outcome.name.lower())
        except Unreachable:
            raise
        except (NotFound, PreconditionFailed, Unavailable) as error:
            log.info("a stalled write is dropped: %s", error)
        return True

    async def _look_for(self, segment: Stored) -> _Found:
        nodes, files = self._roster.nodes, trash.files_of(segment)
        unknown = sum(nodes[file.node].active and not nodes[file.node].up for file in files)
        reachable = [file for file in files if nodes[file.node].up]
        absent = await asyncio.gather(
            *(self._reconciler.absent(nodes[file.node], [file]) for file in reachable)
        )
        present = [file for file, gone in zip(reachable, absent, strict=True) if not gone]
        if not (descriptor := await describe(self._roster, present)):
            return _Found(segment.id, None, Version(), 0, unknown)
        message = Segment.FromString(descriptor)
        missing = [file.position for file in files if file not in present]
        size = Geometry.from_message(message.geometry).shard_bytes
        written = Written(segment.serial, segment.id, descriptor, size, missing)
        return _Found(segment.id, written, message.version, len(present), unknown)
