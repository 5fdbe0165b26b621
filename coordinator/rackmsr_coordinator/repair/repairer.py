"""Fills the repair queue and works it off: when an operator asks, and by itself."""

import asyncio
import logging
import time

from rackmsr_coordinator.catalog import damage, ledger, members, queue
from rackmsr_coordinator.catalog.queue import Survey
from rackmsr_coordinator.catalog.schema import Membership
from rackmsr_coordinator.cluster import Cluster
from rackmsr_coordinator.repair.account import Account
from rackmsr_coordinator.repair.batch import Batches, Policy
from rackmsr_coordinator.reports import operator_notes
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.v1.admin_pb2 import RepairReport

log = logging.getLogger(__name__)

_STRATEGIES = ("auto", "rack", "plain")
# How often what could not be repaired is tried again, if nothing changes.
_RETRY_SECONDS = 30.0
_DRAIN_RETRY_SECONDS = 4.0
_OTHERS_POLL_SECONDS = 0.5
_REPORT_SECONDS = 60.0
# Held so that other coordinators leave the work to the strategy, and the report, that an operator asked for.
_OPERATOR_JOB = "repair"


class Repairer:
    def __init__(self, cluster: Cluster, reconciler: Reconciler) -> None:
        self._cluster = cluster
        self._reconciler = reconciler
        # Claims are by coordinator, so each runs one repair at a time.
        self._turn = asyncio.Lock()
        self._operators_waiting = 0
        self._surveyed: object = None
        self._latest_damage = self._last_survey = 0.0

    async def repair(self, strategy: str, *, dry_run: bool) -> RepairReport:
        """Everything that is missing now, at full speed."""
        if strategy not in _STRATEGIES:
            raise InvalidArgument(f"the strategy must be auto, rack or plain, not {strategy[:40]!r}")
        cluster, catalog = self._cluster, self._cluster.catalog
        await self._reconciler.catch_up()
        account = Account(cluster.profile, strategy, dry_run=dry_run)
        batches = Batches(cluster, Policy(strategy, True, 0.0, 0), account)
        if dry_run:
            after = 0
            while tasks := await catalog.read(queue.preview, self._survey(0.0), after):
                after = tasks[-1].segment.serial
                await asyncio.to_thread(list, map(batches.preview, tasks))
            return await self._close(account)
        self._operators_waiting += 1
        try:
            async with self._turn, cluster.lease(_OPERATOR_JOB):
                await catalog.jot(queue.add_damaged, self._survey(0.0), urgent=True)
                # What another coordinator has claimed, it finishes, or its claim runs out.
                while await self._next_batch(batches) or await self._others_are_busy():
                    pass
        finally:
            self._operators_waiting -= 1
        return await self._close(account)

    async def tend(self) -> None:
        """Work off whatever is due. Gives way to an operator's repair between batches."""
        cluster, settings = self._cluster, self._cluster.settings
        if self._operators_waiting:
            return
        account = Account(cluster.profile, "auto", automatic=True)
        policy = Policy(
            "auto", settings.auto_repair, settings.repair_delay_seconds, settings.repair_bytes_per_second
        )
        batches = Batches(cluster, policy, account)
        async with self._turn:
            await self._survey_if_changed()
            if not await cluster.catalog.read(queue.head, 1):
                return
            # A long run is cut into several reports, which also lets peers it gave up on have another try.
            deadline = time.monotonic() + _REPORT_SECONDS
            while time.monotonic() < deadline and await self._is_free() and await self._next_batch(batches):
                await self._survey_if_changed()
        await self._close(account)

    async def _is_free(self) -> bool:
        taken = await self._cluster.catalog.read(members.is_taken, _OPERATOR_JOB)
        return not (taken or self._operators_waiting)

    def _survey(self, delay_seconds: float) -> Survey:
        before = time.time() - delay_seconds
        nodes = self._cluster.health.nodes.values()
        dead = [node.id for node in nodes if node.down_since is not None and node.down_since <= before]
        return Survey(self._cluster.health.down(), dead, before)

    async def _survey_if_changed(self) -> None:
        cluster, health = self._cluster, self._cluster.health
        survey = self._survey(cluster.settings.repair_delay_seconds)
        draining = [node.id for node in health.nodes.values() if node.membership == Membership.DRAINING]
        healing = cluster.settings.auto_repair
        latest = await cluster.catalog.read(damage.latest_before, survey.damaged_before) if healing else None
        state = (survey.down, survey.dead, draining, len(health.nodes), sorted(health.trusted_relayers()))
        # What cannot be repaired yet goes back in the queue only when there is a reason to hope, or when
        # nothing else waits: it would otherwise keep its place at the head for ever.
        retry = _DRAIN_RETRY_SECONDS if draining else _RETRY_SECONDS
        rested = time.monotonic() > self._last_survey + retry and not await cluster.catalog.read(
            queue.head, 1
        )
        if state != self._surveyed or rested:
            if healing and (latest or survey.dead):
                await cluster.catalog.jot(queue.add_damaged, survey, urgent=False)
            if draining:
                await cluster.catalog.jot(queue.add_draining, draining)
            self._surveyed, self._last_survey = state, time.monotonic()
        elif latest and latest > self._latest_damage:
            await cluster.catalog.jot(queue.add_damaged_since, survey, self._latest_damage)
        self._latest_damage = max(self._latest_damage, latest or 0.0)

    async def _next_batch(self, batches: Batches) -> bool:
        catalog, name = self._cluster.catalog, self._cluster.name
        serials = await catalog.jot(queue.claim, name)
        if serials:
            await batches.run(serials)
            await catalog.jot(queue.finish, name)
        return bool(serials)

    async def _others_are_busy(self) -> bool:
        if busy := await self._cluster.catalog.read(queue.has_urgent):
            await asyncio.sleep(_OTHERS_POLL_SECONDS)
        return busy

    async def _close(self, account: Account) -> RepairReport:
        cluster = self._cluster
        report = account.close()
        if not report.automatic:
            summary = await cluster.catalog.read(damage.summarize, cluster.health.down(), cluster.profile.r)
            report.waiting.extend(operator_notes.waiting(cluster.health, cluster.profile, summary.by_node))
        if not report.dry_run and (report.rebuilt_shards or report.cross_rack_wire_bytes):
            log.info(
                "rebuilt %d shards, %d bytes, with %d bytes across racks",
                report.rebuilt_shards,
                report.rebuilt_bytes,
                report.cross_rack_payload_bytes,
            )
            await cluster.catalog.write(ledger.add_report, report)
        return report
