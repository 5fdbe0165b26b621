"""Has the nodes read every stored byte, on demand or in the background. No shard leaves its node for this."""

import asyncio
import logging

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage, segments
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.jobs import Jobs
from rackmsr_coordinator.journal.auditor import Auditor
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members import inquiries
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_proto.errors import PeerFault, RackmsrError
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.admin_pb2 import ScrubReport
from rackmsr_proto.v1.peer_pb2 import Fault

log = logging.getLogger(__name__)

# The background scrub saves its place after each page.
_PAGE_SHARDS = 100
_FINDINGS_KEPT = 100
# A step counts as stuck after this, and the time that a page of such shards takes at the scrub's rate.
_STEP_SECONDS = 3600.0
_LARGE_SHARD_BYTES = 32 << 20


class Scrubber:
    def __init__(
        self,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        reconciler: Reconciler,
        recorder: Recorder,
        auditor: Auditor,
        jobs: Jobs,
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
        self._recorder = recorder
        self._auditor = auditor
        self._jobs = jobs
        self._clock = clock
        self._spawn = spawn
        self._bytes_per_second = bytes_per_second
        self._interval_seconds = interval_seconds
        self._running: dict[int, asyncio.Task[None]] = {}

    async def scrub_all(self) -> ScrubReport:
        await self._reconciler.catch_up()
        await self._recorder.note()
        report = ScrubReport()

        async def scrub(node: Node) -> None:
            try:
                after: int | None = 0
                while after is not None:
                    after = await self._scrub_page(node, after, 0, report)
                await self._scrub_journal(node, report)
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
            if node.up and self._is_due(node.scrub_due) and (task is None or task.done()):
                self._running[node.id] = self._spawn(self._in_background(node))

    def _is_due(self, moment: float) -> bool:
        """One that lies more than a whole rest ahead was written by a wrong clock."""
        return not 0 < moment - self._clock.time() <= self._interval_seconds + members.LEASE_SECONDS

    async def _scrub_journal(self, node: Node, report: ScrubReport) -> None:
        if failure := node.report.journal.failure:
            report.findings.append(f"{node.name}: the journal cannot be read: {failure}")
            return
        found = await self._auditor.audit(node)
        report.checked_copies += found.sound + found.rotten
        report.corrupt_shards += found.rotten
        report.missing_shards += found.missing
        if found.rotten:
            report.findings.append(f"{node.name}: {found.rotten:,} of its journal's entries cannot be read")

    async def _in_background(self, node: Node) -> None:
        try:
            async with self._leases.lease(f"scrub {node.name}") as mine:
                if mine:
                    await self._resume(node)
        except PeerFault as error:
            await self._roster.blame(error.fault)
        except RackmsrError as error:
            log.warning("the scrub of %s stopped: %s", node.name, error)
        except Exception:
            log.exception("the scrub of %s stopped", node.name)

    async def _resume(self, node: Node) -> None:
        catalog = self._catalog
        saved = next(row for row in (await catalog.read(members.load)).nodes if row.id == node.id)
        if not self._is_due(saved.scrub_due):  # Another coordinator has just finished it.
            return
        after, rate, name = saved.scrub_after, self._bytes_per_second, f"the scrub of {node.name}"
        while True:
            with self._jobs.running(name, _STEP_SECONDS + _PAGE_SHARDS * _LARGE_SHARD_BYTES / rate):
                if not (after := await self._scrub_page(node, after, rate, ScrubReport()) or 0):
                    break
                await catalog.jot(members.update_node, node.id, scrub_after=after)
        with self._jobs.running(name, _STEP_SECONDS):
            await self._scrub_journal(node, ScrubReport())
            await self._reconciler.reconcile(node)
            due = self._clock.time() + self._interval_seconds
            await catalog.jot(members.update_node, node.id, scrub_after=0, scrub_due=due)
        node.scrub_due = due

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
        faults = await inquiries.verify(self._roster, node, present, rate)
        await inquiries.absolve(self._catalog, node, present, faults)
        corrupt = [fault.message for fault in faults if fault.kind == Fault.SHARD_CORRUPT]
        missing = len(held) - len(present) + len(faults) - len(corrupt)
        report.checked_shards += len(held) - missing
        report.missing_shards += missing
        report.corrupt_shards += len(corrupt)
        report.findings.extend(corrupt[: max(0, _FINDINGS_KEPT - len(report.findings))])
        return held[-1].serial
