"""Evens out the nodes of each rack, in proportion to their capacity. No shard leaves its rack."""

from collections.abc import Mapping, Sequence

from sqlalchemy import Connection

from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage, segments
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node, active_by_rack
from rackmsr_coordinator.repair.repairer import Repairer
from rackmsr_coordinator.upkeep.collector import Collector
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_proto.errors import Unavailable
from rackmsr_proto.v1.admin_pb2 import RebalanceReport

_PAGE_SHARDS = 200
# Repairs get their turn between two batches.
_BATCH_BYTES = 256 << 20
_BATCH_SECONDS = 5

# By segment, and then by shard index.
Moves = dict[int, dict[int, Node]]


class Rebalancer:
    def __init__(
        self,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        reconciler: Reconciler,
        repairer: Repairer,
        collector: Collector,
        usual_rate: int,
    ) -> None:
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._reconciler = reconciler
        self._repairer = repairer
        self._collector = collector
        self._usual_rate = usual_rate

    async def rebalance(self, bytes_per_second: int | None) -> RebalanceReport:
        """A move is a repair's copy, so wherever this is cut off, every shard has one proper place."""
        report, rate = RebalanceReport(), self._usual_rate if bytes_per_second is None else bytes_per_second
        async with self._leases.lease("rebalance") as mine:
            if not mine:
                raise Unavailable("a rebalance is running already")
            await self._reconciler.catch_up()
            self._roster.refuse_if_behind("a rebalance would misjudge what they hold")
            for rack, members in sorted(active_by_rack(self._roster.nodes.values()).items()):
                nodes = [node for node in members if node.is_writable]
                report.skipped.extend(
                    f"{n.name} is down or takes no writes" for n in members if n not in nodes
                )
                if rack in self._roster.trusted_relayers():
                    await self._even_out(nodes, rate, report)
                else:
                    report.skipped.append(f"no relayer of {rack} can be used")
        while await self._collector.collect():
            pass
        await self._roster.check()
        return report

    async def _even_out(self, nodes: Sequence[Node], rate: int, report: RebalanceReport) -> None:
        loads = {node: (await self._catalog.read(damage.load_of, [node.id]))[1] for node in nodes}
        fill = sum(loads.values()) / max(1, sum(node.report.capacity_bytes for node in nodes))
        excess = {node: load - fill * node.report.capacity_bytes for node, load in loads.items()}
        most = min(_BATCH_BYTES, rate * _BATCH_SECONDS or _BATCH_BYTES)
        # First only moves that overshoot neither node's share, and then any that narrows the gap.
        for is_strict in (True, False):
            for donor in sorted(nodes, key=lambda node: -excess[node]):
                after = 0
                while excess[donor] > 0 and (page := await self._catalog.read(_held_by, donor.id, after)):
                    moves, after = choose(page, donor, excess, most, is_strict=is_strict)
                    if not moves:
                        continue
                    faults = await self._repairer.move(moves, rate)
                    report.skipped.extend(fault for fault in faults if fault not in report.skipped)
                    for segment in await self._catalog.read(segments.by_serials, list(moves)):
                        [(index, taker)] = moves[segment.serial].items()
                        if segment.shards and segment.shards[index].node == taker.id:
                            size = segment.geometry.shard_bytes
                            excess[donor] -= size
                            excess[taker] += size
                            report.moved_shards += 1
                            report.moved_bytes += size


def choose(
    page: Sequence[Stored], donor: Node, excess: Mapping[Node, float], most_bytes: int, *, is_strict: bool
) -> tuple[Moves, int]:
    """Shards of these segments to move, and the serial of the last one that was looked at. Pure."""
    excess, moves, total = dict(excess), Moves(), 0
    for segment in page:
        size, holders = segment.geometry.shard_bytes, [shard.node for shard in segment.shards]
        takers = [node for node in excess if node.id not in holders and node.accepts(size)]
        index, taker = holders.index(donor.id), min(takers, key=excess.__getitem__, default=donor)
        narrows = 0 < size < excess[donor] - excess[taker] - 1 and excess[taker] < 0 < excess[donor]
        fits = min(excess[donor], -excess[taker]) >= size / 2
        if narrows and (fits or not is_strict) and segment.shards[index].state == ShardState.SOUND:
            moves[segment.serial] = {index: taker}
            excess[donor] -= size
            excess[taker] += size
            if (total := total + size) >= most_bytes:
                break
    return moves, segment.serial


def _held_by(db: Connection, node: int, after: int) -> list[Stored]:
    serials = [shard.serial for shard in damage.held_by(db, node, after, _PAGE_SHARDS)]
    return sorted(segments.by_serials(db, serials), key=lambda segment: segment.serial)
