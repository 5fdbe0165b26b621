"""Learns from the nodes what the catalog does not know: all of it, or the fate of a write cut short."""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Sequence

from sqlalchemy import Connection

from rackmsr_coordinator import collector, placement
from rackmsr_coordinator.catalog import findings, members, schema, segments, trash, versions
from rackmsr_coordinator.catalog.listing import AFTER_ALL
from rackmsr_coordinator.catalog.schema import SegmentState, ShardState
from rackmsr_coordinator.catalog.segments import Shard, Stored, Written
from rackmsr_coordinator.catalog.trash import File
from rackmsr_coordinator.cluster import Cluster, describe_profile
from rackmsr_coordinator.reconciler import Reconciler
from rackmsr_proto import limits, methods
from rackmsr_proto.errors import NotFound, PeerFault, PreconditionFailed, Unavailable, Unreachable
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.keys import quote
from rackmsr_proto.v1.admin_pb2 import RecoveryReport
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId
from rackmsr_proto.v1.storage_pb2 import Segment

log = logging.getLogger(__name__)


async def recover_catalog(
    cluster: Cluster, reconciler: Reconciler, *, discard_orphans: bool
) -> RecoveryReport:
    """Safe to run again, and on a catalog that is whole or merely old."""
    catalog, health = cluster.catalog, cluster.health
    async with cluster.lease("recover") as mine:
        if not mine:
            raise Unavailable("a recovery of the catalog is running already")
        await health.check()
        await catalog.jot(findings.clear_sightings)
        skipped = [node.name for node in await reconciler.reconcile_all(note_unknown=True)]
        if skipped and discard_orphans:
            raise PreconditionFailed(
                f"orphans cannot be discarded while {skipped[0]} is down: it may complete them"
            )
        if len(health.serving()) - len(skipped) < cluster.profile.k:
            raise Unavailable(
                f"{len(skipped)} nodes are down, and a recovery needs at least {cluster.profile.k} up"
            )

        after = b""
        while seen := await catalog.read(findings.next_sightings, after):
            after = max(seen)
            found = await asyncio.gather(*(_identify(cluster, files) for files in seen.values()))
            await catalog.jot(findings.add_orphans, [segment for segment in found if segment])
        report = await _adopt_versions(cluster)
        report.skipped_nodes.extend(skipped)
        report.orphan_segments = await catalog.read(findings.count_orphans)
        if discard_orphans:
            await catalog.write(findings.discard_orphans)
        await catalog.jot(findings.clear_sightings)
        await catalog.write(members.set_catalog_state, "ready")
        await reconciler.reconcile_all()
        await health.refresh()
    log.info("recovered %d objects and %d deletions", report.objects, report.deletions)
    return report


async def _describe(cluster: Cluster, files: Sequence[File]) -> bytes | None:
    """The descriptor of the first of a segment's files that can be read."""
    for file in files:
        node = cluster.health.peer(cluster.health.nodes[file.node])
        try:
            return (
                await node.call(methods.DESCRIBE, ShardId(segment_id=file.segment_id, index=file.position))
            ).segment
        except PeerFault as error:
            log.warning("%s", error)
            if error.fault.kind == Fault.PEER_FAILED:
                raise Unavailable(f"{error}. Try again") from None
    return None


async def _identify(cluster: Cluster, files: list[File]) -> tuple[bytes, list[Shard]] | None:
    descriptor = await _describe(cluster, files)
    if descriptor is None:
        return None
    segment = Segment.FromString(descriptor)
    if segment.profile != cluster.settings.profile:
        raise PreconditionFailed(
            f"segment {segment.id.hex()} was written with another code or other coefficients than the "
            f"configuration has: {describe_profile(segment.profile)}"
        )
    holders = defaultdict(list)
    for file in files:
        holders[file.position].append(cluster.health.nodes[file.node])
    nodes = placement.reassemble(
        segment.id, holders, segment.nodes, cluster.health.serving(), cluster.profile.nodes_per_rack
    )
    now = time.time()
    return descriptor, [
        Shard(node.id, ShardState.SOUND, None)
        if node in holders[index]
        else Shard(node.id, ShardState.MISSING, now)
        for index, node in enumerate(nodes)
    ]


async def _adopt_versions(cluster: Cluster) -> RecoveryReport:
    down = cluster.health.down()
    outcomes: Counter[str] = Counter()
    incomplete: dict[str, None] = {}
    before = (AFTER_ALL, 0)

    def adopt(db: Connection, anchors: Sequence[tuple[bytes, int, int]]) -> list[str]:
        return [findings.adopt(db, serial, down) for _, _, serial in anchors]

    while anchors := await cluster.catalog.read(findings.orphan_anchors, before):
        before = anchors[-1][:2]
        for (key, _, _), outcome in zip(anchors, await cluster.catalog.jot(adopt, anchors), strict=True):
            outcomes[outcome] += not key.startswith(b"\0")
            if outcome == "incomplete" and len(incomplete) < limits.PAGE_ENTRIES:
                incomplete[key.decode()] = None
    return RecoveryReport(
        objects=outcomes["object"], deletions=outcomes["deletion"], incomplete=sorted(incomplete)
    )


async def settle_stalled_writes(cluster: Cluster, reconciler: Reconciler) -> None:
    """Commit or remove the writes whose coordinator died.

    One that had made everything durable is committed, not removed. To its client either is correct; but
    this catalog may be a backup taken in mid-write, and then the write was acknowledged.
    """
    stalled = await cluster.catalog.read(trash.stalled_writes) - cluster.held.keys()
    if not stalled:
        return
    async with cluster.lease("stalled writes") as mine:
        for write_id in stalled if mine else ():
            try:
                await _settle(cluster, reconciler, write_id)
            except PeerFault as error:
                await cluster.health.blame(error.fault)


async def _settle(cluster: Cluster, reconciler: Reconciler, write_id: bytes) -> None:
    table = schema.segments.c
    stalled = (
        (table.write_id == write_id) & (table.state == SegmentState.PENDING) & (table.due <= time.time())
    )
    pending = await cluster.catalog.read(segments.where, stalled)
    durable = [found for segment in pending if (found := await _find_durable(cluster, reconciler, segment))]
    anchors = [(Segment.FromString(found.descriptor).version, found) for found in durable]
    version, anchor = max(anchors, key=lambda pair: pair[0].number, default=(None, None))
    if version and anchor and version.number:
        needed = {extent.segment_id for extent in version.extents}
        written = [found for found in durable if found.id in needed and found is not anchor]
        if needed & {segment.id for segment in pending} <= {found.id for found in durable}:
            try:
                outcome = await cluster.catalog.write(versions.commit, version, write_id, [*written, anchor])
                log.info("a stalled write of %s: %s", quote(version.key), outcome.name.lower())
            except Unreachable:
                raise
            except (NotFound, PreconditionFailed, Unavailable) as error:
                log.info("a stalled write is dropped: %s", error)
    elif durable:
        # If the catalog is an old one, the write may have gone on to an anchor that it does not know.
        await reconciler.reconcile_all()
        if any(node.unknown_shards for node in cluster.health.serving()):
            await cluster.catalog.write(findings.keep_as_orphans, durable)
    await collector.abandon(cluster, [segment.serial for segment in pending])


async def _find_durable(cluster: Cluster, reconciler: Reconciler, segment: Stored) -> Written | None:
    """The segment, if it may have reached its quorum and can be read."""
    nodes = cluster.health.nodes
    files = trash.files_of(segment)
    reachable = [file for file in files if nodes[file.node].up]
    absent = await asyncio.gather(*(reconciler.absent(nodes[file.node], [file]) for file in reachable))
    present = [file for file, gone in zip(reachable, absent, strict=True) if not gone]
    if len(files) - len(reachable) + len(present) < cluster.settings.write_quorum:
        return None
    if len(present) < cluster.profile.k or not (descriptor := await _describe(cluster, present)):
        return None
    shard_bytes = Geometry.from_message(Segment.FromString(descriptor).geometry).shard_bytes
    return Written(
        segment.serial, segment.id, descriptor, shard_bytes, [f.position for f in files if f not in present]
    )
