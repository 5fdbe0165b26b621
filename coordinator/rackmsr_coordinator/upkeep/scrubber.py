"""Has the nodes read every stored byte, on demand or in the background. No shard leaves its node for this."""

import asyncio
import logging
from collections.abc import Sequence

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import damage, members, segments
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.catalog.segments import Stored
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_proto.errors import PeerFault
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.admin_pb2 import ScrubReport
from rackmsr_proto.v1.node_pb2 import VerifyRequest
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId

log = logging.getLogger(__name__)

# The background scrub saves its place after each page.
_PAGE_SHARDS = 100
_FINDINGS_KEPT = 100


async def verify(
    roster: Roster, node: Node, shards: Sequence[tuple[Stored, int]], rate: int = 0
) -> list[Fault]:
    """Check these (segment, index) on their node, and mark the bad ones. Raises PeerFault if it is down."""
    request = VerifyRequest(bytes_per_second=rate)
    for segment, index in shards:
        request.shards.append(ShardId(segment_id=segment.id, index=index))
        request.digests.append(segment.message.digests[index])
    faults = []
    async for verdict in roster.peer(node).stream(methods.VERIFY, request):
        if verdict.HasField("fault"):
            faults.append(verdict.fault)
            await roster.blame(verdict.fault)
    return faults


class Scrubber:
    def __init__(
        self,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        reconciler: Reconciler,
        clock: Clock,
        spawn: Spawn,
        *,
        bytes_per_second: int,
        interval_seconds: float,
    ) -> None:
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._reconciler = reconciler
        self._clock = clock
        self._spawn = spawn
        self._bytes_per_second = bytes_per_second
        self._interval_seconds = interval_seconds
        self._running: dict[int, asyncio.Task[None]] = {}

    async def scrub_all(self) -> ScrubReport:
        await self._reconciler.catch_up()
        report = ScrubReport()

        async def scrub(node: Node) -> None:
            try:
                after: int | None = 0
                while after is not None:
                    after = await self._scrub_page(node, after, 0, report)
            except PeerFault as error:
                report.skipped_nodes.append(node.name)
                await self._roster.blame(error.fault)

        nodes = self._roster.serving()
        report.skipped_nodes.extend(node.name for node in nodes if not node.up)
        await asyncio.gather(*(scrub(node) for node in nodes if node.up))
        return report

    def start_due(self) -> None:
        """Begin or resume the background pass over each node whose turn has come."""
        for node in self._roster.serving() if self._bytes_per_second else ():
            task = self._running.get(node.id)
            if node.up and node.scrub_due <= self._clock.time() and (task is None or task.done()):
                self._running[node.id] = self._spawn(self._in_background(node))

    async def _in_background(self, node: Node) -> None:
        try:
            async with self._leases.lease(f"scrub {node.name}") as mine:
                if mine:
                    await self._resume(node)
        except PeerFault as error:
            await self._roster.blame(error.fault)
        except Exception:
            log.exception("the scrub of %s stopped", node.name)

    async def _resume(self, node: Node) -> None:
        catalog = self._catalog
        saved = next(row for row in (await catalog.read(members.load)).nodes if row.id == node.id)
        if saved.scrub_due > self._clock.time():  # Another coordinator has just finished it.
            return
        after = saved.scrub_after
        while after := await self._scrub_page(node, after, self._bytes_per_second, ScrubReport()) or 0:
            await catalog.jot(members.update_node, node.id, scrub_after=after)
        await self._reconciler.reconcile(node)
        node.scrub_due = self._clock.time() + self._interval_seconds
        await catalog.jot(members.update_node, node.id, scrub_after=0, scrub_due=node.scrub_due)

    async def _scrub_page(self, node: Node, after: int, rate: int, report: ScrubReport) -> int | None:
        """Returns where to go on, or None at the end."""

        def load(db: Connection) -> tuple[list[damage.Held], dict[int, Stored]]:
            held = damage.held_by(db, node.id, after, _PAGE_SHARDS)
            return held, {
                found.serial: found for found in segments.by_serials(db, [shard.serial for shard in held])
            }

        held, stored = await self._catalog.read(load)
        if not held:
            return None
        present = [
            (stored[shard.serial], shard.position) for shard in held if shard.state != ShardState.MISSING
        ]
        faults = await verify(self._roster, node, present, rate)
        corrupt = [fault.message for fault in faults if fault.kind == Fault.SHARD_CORRUPT]
        missing = len(held) - len(present) + len(faults) - len(corrupt)
        report.checked_shards += len(held) - missing
        report.missing_shards += missing
        report.corrupt_shards += len(corrupt)
        report.findings.extend(corrupt[: _FINDINGS_KEPT - len(report.findings)])
        return held[-1].serial
