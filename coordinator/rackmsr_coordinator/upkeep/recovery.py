"""Rebuilds the catalog from the anchors on the nodes."""

import asyncio
import logging
from collections import Counter, defaultdict
from collections.abc import Sequence

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import members, stray_files
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.listing import AFTER_ALL
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.catalog.segments import Shard
from rackmsr_coordinator.catalog.trash import File
from rackmsr_coordinator.members import placement
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.scheme import Scheme, describe_profile
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_proto import limits
from rackmsr_proto.errors import PeerFault, PreconditionFailed, Unavailable
from rackmsr_proto.rpc import methods
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.admin_pb2 import RecoveryReport
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId
from rackmsr_proto.v1.storage_pb2 import Segment

log = logging.getLogger(__name__)


class Recovery:
    def __init__(
        self,
        scheme: Scheme,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        reconciler: Reconciler,
        clock: Clock,
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._reconciler = reconciler
        self._clock = clock

    async def recover_catalog(self, *, discard_orphans: bool) -> RecoveryReport:
        """Only adds, so it is safe to run again, and on a catalog that is not empty."""
        catalog, roster = self._catalog, self._roster
        async with self._leases.lease("recover") as mine:
            if not mine:
                raise Unavailable("a recovery of the catalog is running already")
            await roster.check()
            await catalog.jot(stray_files.clear_sightings)
            skipped = [node.name for node in await self._reconciler.reconcile_all(note_unknown=True)]
            if skipped and discard_orphans:
                raise PreconditionFailed(
                    f"orphans cannot be discarded while {skipped[0]} is down: it may complete them"
                )
            if len(roster.serving()) - len(skipped) < self._scheme.profile.k:
                raise Unavailable(
                    f"{len(skipped)} nodes are down, "
                    f"and a recovery needs at least {self._scheme.profile.k} up"
                )

            after = b""
            while seen := await catalog.read(stray_files.next_sightings, after):
                after = max(seen)
                found = await asyncio.gather(*(self._identify(files) for files in seen.values()))
                await catalog.jot(stray_files.add_orphans, [segment for segment in found if segment])
            report = await self._adopt_versions()
            report.skipped_nodes.extend(skipped)
            report.orphan_segments = await catalog.read(stray_files.count_orphans)
            if discard_orphans:
                await catalog.write(stray_files.discard_orphans)
            await catalog.jot(stray_files.clear_sightings)
            await catalog.write(members.set_catalog_state, "ready")
            await self._reconciler.reconcile_all()
            await roster.refresh()
        log.info("recovered %d objects and %d deletions", report.objects, report.deletions)
        return report

    async def _identify(self, files: list[File]) -> tuple[bytes, list[Shard]] | None:
        descriptor = await describe(self._roster, files)
        if descriptor is None:
            return None
        segment = Segment.FromString(descriptor)
        if segment.profile != self._scheme.stored_profile:
            raise PreconditionFailed(
                f"segment {segment.id.hex()} was written with another code or other coefficients than the "
                f"configuration has: {describe_profile(segment.profile)}"
            )
        holders = defaultdict(list)
        for file in files:
            holders[file.position].append(self._roster.nodes[file.node])
        nodes = placement.reassemble(
            segment.id, holders, segment.nodes, self._roster.serving(), self._scheme.profile.nodes_per_rack
        )
        now = self._clock.time()
        return descriptor, [
            Shard(node.id, ShardState.SOUND, None)
            if node in holders[index]
            else Shard(node.id, ShardState.MISSING, now)
            for index, node in enumerate(nodes)
        ]

    async def _adopt_versions(self) -> RecoveryReport:
        down = self._roster.down()
        outcomes: Counter[str] = Counter()
        incomplete: dict[str, None] = {}
        before = (AFTER_ALL, 0)

        def adopt(db: Connection, anchors: Sequence[tuple[bytes, int, int]]) -> list[str]:
            return [stray_files.adopt(db, serial, down) for _, _, serial in anchors]

        while anchors := await self._catalog.read(stray_files.orphan_anchors, before):
            before = anchors[-1][:2]
            for (key, _, _), outcome in zip(anchors, await self._catalog.jot(adopt, anchors), strict=True):
                outcomes[outcome] += not key.startswith(b"\0")
                if outcome == "incomplete" and len(incomplete) < limits.PAGE_ENTRIES:
                    incomplete[key.decode()] = None
        return RecoveryReport(
            objects=outcomes["object"], deletions=outcomes["deletion"], incomplete=sorted(incomplete)
        )


async def describe(roster: Roster, files: Sequence[File]) -> bytes | None:
    """The descriptor of the first of a segment's files that can be read."""
    for file in files:
        node = roster.peer(roster.nodes[file.node])
        try:
            return (
                await node.call(methods.DESCRIBE, ShardId(segment_id=file.segment_id, index=file.position))
            ).segment
        except PeerFault as error:
            log.warning("%s", error)
            if error.fault.kind == Fault.PEER_FAILED:
                raise Unavailable(f"{error}. Try again") from None
    return None
