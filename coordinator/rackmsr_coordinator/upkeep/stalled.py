"""Commits or removes the writes whose coordinator died.

One that had made everything durable is committed, not removed. To its client either is correct; but this
catalog may be a backup taken in mid-write, and then the write was acknowledged.
"""

import asyncio
import logging
import time
from typing import NamedTuple

from rackmsr_coordinator.catalog import schema, segments, stray_files, trash, versions
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from rackmsr_coordinator.catalog.schema import SegmentState
from rackmsr_coordinator.catalog.segments import Stored, Written
from rackmsr_coordinator.cluster import Cluster
from rackmsr_coordinator.upkeep import collector
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_coordinator.upkeep.recovery import describe
from rackmsr_proto.errors import NotFound, PeerFault, PreconditionFailed, Unavailable, Unreachable
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.keys import quote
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


async def settle_writes(cluster: Cluster, reconciler: Reconciler) -> None:
    stalled = await cluster.catalog.read(trash.stalled_writes) - cluster.held.keys()
    if not stalled:
        return
    async with cluster.lease("stalled writes") as mine:
        settler = _Settler(cluster, reconciler)
        for write_id in stalled if mine else ():
            try:
                await settler.settle(write_id)
            except PeerFault as error:
                await cluster.health.blame(error.fault)


class _Settler:
    def __init__(self, cluster: Cluster, reconciler: Reconciler) -> None:
        self._cluster = cluster
        self._reconciler = reconciler

    async def settle(self, write_id: bytes) -> None:
        cluster, table = self._cluster, schema.segments.c
        stalled = (
            (table.write_id == write_id) & (table.state == SegmentState.PENDING) & (table.due <= time.time())
        )
        pending = await cluster.catalog.read(segments.where, stalled)
        found = [await self._look_for(segment) for segment in pending]
        if any(f.present < cluster.quorum(f.version) <= f.present + f.unknown for f in found):
            await self._postpone(write_id)
            return
        if not await self._commit(write_id, found) and not cluster.health.catalog_is_current():
            # The write may have gone on to an anchor that this catalog has never heard of.
            if not any(node.unknown_shards for node in cluster.health.serving()):
                await self._postpone(write_id)  # Some node's files have yet to be checked.
                return
            await cluster.catalog.write(stray_files.keep_as_orphans, [f.written for f in found if f.written])
            pending = [segment for segment, f in zip(pending, found, strict=True) if not f.written]
        await collector.abandon(cluster, [file for segment in pending for file in trash.files_of(segment)])

    async def _postpone(self, write_id: bytes) -> None:
        await self._cluster.catalog.jot(segments.hold, [write_id], time.time() + LEASE_SECONDS / 2)

    async def _commit(self, write_id: bytes, found: list[_Found]) -> bool:
        """Whether the write was whole, and so has had its verdict."""
        durable = {
            f.id: f.written for f in found if f.written and f.present >= self._cluster.quorum(f.version)
        }
        anchors = [f for f in found if f.id in durable and f.version.number]
        if not anchors:
            return False
        anchor = max(anchors, key=lambda f: f.version.number)
        version, needed = anchor.version, {extent.segment_id for extent in anchor.version.extents}
        if any(f.id in needed and f.id not in durable for f in found):
            return False
        written = [*(durable[each] for each in (needed & durable.keys()) - {anchor.id}), durable[anchor.id]]
        try:
            outcome = await self._cluster.catalog.write(versions.commit, version, write_id, written)
            log.info("a stalled write of %s: %s", quote(version.key), outcome.name.lower())
        except Unreachable:
            raise
        except (NotFound, PreconditionFailed, Unavailable) as error:
            log.info("a stalled write is dropped: %s", error)
        return True

    async def _look_for(self, segment: Stored) -> _Found:
        nodes, files = self._cluster.health.nodes, trash.files_of(segment)
        unknown = sum(nodes[file.node].active and not nodes[file.node].up for file in files)
        reachable = [file for file in files if nodes[file.node].up]
        absent = await asyncio.gather(
            *(self._reconciler.absent(nodes[file.node], [file]) for file in reachable)
        )
        present = [file for file, gone in zip(reachable, absent, strict=True) if not gone]
        if not (descriptor := await describe(self._cluster, present)):
            return _Found(segment.id, None, Version(), 0, unknown)
        message = Segment.FromString(descriptor)
        missing = [file.position for file in files if file not in present]
        size = Geometry.from_message(message.geometry).shard_bytes
        written = Written(segment.serial, segment.id, descriptor, size, missing)
        return _Found(segment.id, written, message.version, len(present), unknown)
