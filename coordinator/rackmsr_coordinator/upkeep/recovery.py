"""Rebuilds the catalog from the nodes: from their packs, their journals, and the anchors of format 1."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import orphans
from rackmsr_coordinator.catalog.files.loose import File
from rackmsr_coordinator.catalog.files.segments import Shard
from rackmsr_coordinator.catalog.keys import adoption, packs
from rackmsr_coordinator.catalog.keys.names import AFTER_ALL
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members import placement
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.objects.small_reading import SmallReads
from rackmsr_coordinator.scheme import Scheme, describe_profile
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_proto import limits
from rackmsr_proto.errors import PeerFault, PreconditionFailed, Unavailable
from rackmsr_proto.rpc import methods
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.admin_pb2 import RecoveryReport
from rackmsr_proto.v1.node_pb2 import JournalRequest
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId
from rackmsr_proto.v1.storage_pb2 import Index, Segment

log = logging.getLogger(__name__)


class Recovery:
    def __init__(
        self,
        scheme: Scheme,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        reconciler: Reconciler,
        recorder: Recorder,
        small: SmallReads,
        clock: Clock,
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._reconciler = reconciler
        self._recorder = recorder
        self._small = small
        self._clock = clock

    async def recover_catalog(self, *, discard_orphans: bool) -> RecoveryReport:
        """Only adds, so it is safe to run again, and on a catalog that is not empty."""
        catalog, roster = self._catalog, self._roster
        async with self._leases.lease("recover") as mine:
            if not mine:
                raise Unavailable("a recovery of the catalog is running already")
            await roster.check()
            await catalog.jot(orphans.clear_sightings)
            skipped = await self._reconciler.reconcile_all(note_unknown=True)
            skipped += [n for n in roster.serving() if n not in skipped and n.report.journal.failure]
            self._require_enough(skipped, discard_orphans)
            seen = [node for node in roster.serving() if node not in skipped]
            era = await catalog.write(adoption.begin, [node.report.journal for node in seen])

            unreadable = await self._enter_segments(discard_orphans)
            await self._adopt_packs(era, [node.id for node in skipped])
            incomplete = await self._adopt_anchors(era)
            skipped += await self._adopt_journals(seen, era)
            self._require_enough(skipped, discard_orphans)
            report = await catalog.write(self._conclude, era, skipped, incomplete)
            report.orphan_segments += unreadable
            if discard_orphans:
                await catalog.write(orphans.discard)
            await self._reconciler.reconcile_all()
            await self._reconciler.catch_up()
        log.info("recovered %d objects and %d deletions", report.objects, report.deletions)
        return report

    def _require_enough(self, skipped: Sequence[Node], discard_orphans: bool) -> None:
        if skipped and discard_orphans:
            raise PreconditionFailed(
                f"orphans cannot be discarded while {skipped[0].name} is down: it may complete them. "
                "If it is dead for good, drain it first"
            )
        if len(self._roster.serving()) - len(skipped) < (k := self._scheme.profile.k):
            raise Unavailable(f"{len(skipped)} nodes are down, and a recovery needs at least {k} up")

    async def _enter_segments(self, discard_unreadable: bool) -> int:
        """Returns how many segments have no file that says what it is."""
        catalog, after, count = self._catalog, b"", 0
        while seen := await catalog.read(orphans.next_sightings, after):
            after = max(seen)
            found = await asyncio.gather(*(self._identify(files) for files in seen.values()))
            await catalog.jot(orphans.add, [segment for segment in found if segment])
            unreadable = [
                f for files, segment in zip(seen.values(), found, strict=True) if not segment for f in files
            ]
            if unreadable and discard_unreadable:
                await catalog.write(orphans.trash_unreadable, unreadable)
            count += found.count(None)
        return count

    async def _adopt_packs(self, era: int, skipped: Sequence[int]) -> None:
        """One with fewer than k shards stays an orphan."""
        catalog, after = self._catalog, 0
        while found := await catalog.read(adoption.unclaimed, after):
            after = found[-1].serial
            for pack in filter(packs.is_pack, found):
                try:
                    start, end = pack.message.index_start, pack.geometry.size
                    raw = await self._small.read_bytes(pack, start, end, f"pack {pack.id.hex()}")
                except Unavailable as error:
                    # Going on would pass the pack's records over with no node named as the reason.
                    if await catalog.read(adoption.has_enough_shards, pack.serial, skipped):
                        raise Unavailable(f"{error}. Try again") from None
                    log.warning("%s", error)
                else:
                    index = Index.FromString(bytes(raw))
                    await catalog.jot(adoption.adopt_pack, pack.serial, index, era, self._roster.down())

    async def _adopt_anchors(self, era: int) -> list[str]:
        """Returns the first keys whose anchor is incomplete."""
        down, before = self._roster.down(), (AFTER_ALL, 0)
        incomplete: list[str] = []

        def adopt(db: Connection, anchors: Sequence[tuple[bytes, int, int]]) -> list[str]:
            return [
                key.decode() for key, _, serial in anchors if not adoption.adopt_anchor(db, serial, era, down)
            ]

        while anchors := await self._catalog.read(adoption.orphan_anchors, before):
            before = anchors[-1][:2]
            incomplete = [*incomplete, *await self._catalog.jot(adopt, anchors)][: limits.PAGE_ENTRIES]
        return incomplete

    async def _adopt_journals(self, nodes: Sequence[Node], era: int) -> list[Node]:
        """Returns the nodes whose journal could not be read."""
        catalog, roster, failed = self._catalog, self._roster, []
        for node in nodes:
            try:
                request = JournalRequest(with_contents=True)
                async for page in roster.peer(node).stream(methods.READ_JOURNAL, request):
                    if page.entries:
                        incarnation = page.report.incarnation
                        await catalog.jot(
                            adoption.adopt_entries, list(page.entries), node.id, incarnation, era
                        )
            except PeerFault as error:
                failed.append(node)
                await roster.blame(error.fault)
        # One copy is proof, so they hold however few nodes there are to take more.
        await self._recorder.top_up(await catalog.read(adoption.adopted_entries), roster.incarnations())
        return failed

    def _conclude(
        self, db: Connection, era: int, skipped: Sequence[Node], incomplete: Sequence[str]
    ) -> RecoveryReport:
        adoption.conclude(db)
        orphans.clear_sightings(db)
        members.set_catalog_state(db, "ready")
        for node in self._roster.serving():
            # What was held against one that is away is out of date. It is checked afresh if it returns.
            unseen = {"unknown_shards": 0, "reconciled": ""} if node in skipped else {}
            members.update_node(db, node.id, unknown_records=False, **unseen)
        counts, most = adoption.count_found(db, era), limits.PAGE_ENTRIES
        unreadable = adoption.incomplete_keys(db, self._roster.down(), self._scheme.profile.r, most)
        return RecoveryReport(
            objects=counts[False],
            deletions=counts[True],
            orphan_segments=orphans.count(db)[0],
            incomplete=sorted({*incomplete, *unreadable})[:most],
            skipped_nodes=[node.name for node in skipped],
        )

    async def _identify(self, files: list[File]) -> tuple[bytes, list[Shard]] | None:
        descriptor = await _describe(self._roster, files)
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


async def _describe(roster: Roster, files: Sequence[File]) -> bytes | None:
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
