"""Fills the repair queue and works it off: when an operator asks, and by itself."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence

from rackmsr_codec import Profile
from rackmsr_coordinator.catalog import ledger, members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.database import batches as pages
from rackmsr_coordinator.catalog.files import damage, queue
from rackmsr_coordinator.catalog.files.queue import Survey
from rackmsr_coordinator.catalog.keys import records
from rackmsr_coordinator.catalog.schema import Membership
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node, stranded
from rackmsr_coordinator.repair.account import Account
from rackmsr_coordinator.repair.batch import Batches, Policy
from rackmsr_coordinator.repair.dispatch import together
from rackmsr_coordinator.repair.journals import JournalRepairs
from rackmsr_coordinator.reports import conditions
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, Unavailable
from rackmsr_proto.rpc.meter import Meter
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.admin_pb2 import RepairReport
from rackmsr_proto.v1.settings_pb2 import CoordinatorSettings

log = logging.getLogger(__name__)

_STRATEGIES = ("auto", "rack", "plain")
# How often what could not be repaired is tried again, if nothing changes.
_RETRY_SECONDS = 30.0
_DRAIN_RETRY_SECONDS = 4.0
# And what seems to have nowhere to go.
_STRANDED_RETRY_SECONDS = 3600.0
_OTHERS_POLL_SECONDS = 0.5
_REPORT_SECONDS = 60.0
# Segments at once. Each has its descriptor and its plan in memory.
_MOST_CLAIMED = 4000
# Held so that other coordinators leave the work to the strategy, and the report, that an operator asked for.
_OPERATOR_JOB = "repair"


class Repairer:
    def __init__(
        self,
        profile: Profile,
        settings: CoordinatorSettings,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        meter: Meter,
        reconciler: Reconciler,
        journals: JournalRepairs,
        clock: Clock,
    ) -> None:
        self._profile = profile
        self._settings = settings
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._meter = meter
        self._reconciler = reconciler
        self._journals = journals
        self._clock = clock
        # Claims are by coordinator, so each runs one repair at a time.
        self._turn = asyncio.Lock()
        self._operators_waiting = 0
        # The segments of the batches under way, and those of them that have been queued again meanwhile.
        self._busy: set[int] = set()
        self._requeued: set[int] = set()
        self._surveyed: object = None
        self._latest_damage = self._last_survey = self._last_full_survey = 0.0

    async def repair(self, strategy: str, *, dry_run: bool) -> RepairReport:
        """Everything that is missing now, at full speed."""
        if strategy not in _STRATEGIES:
            raise InvalidArgument(f"the strategy must be auto, rack or plain, not {strategy[:40]!r}")
        catalog = self._catalog
        await self._reconciler.catch_up()
        account = Account(self._profile, self._clock, strategy, dry_run=dry_run)
        batches = self._batches(Policy(strategy, True, 0.0, 0), account)
        if dry_run:
            for page in pages(sorted(set(await catalog.read(queue.due, self._survey(0.0))))):
                await asyncio.to_thread(list, map(batches.preview, await catalog.read(queue.load, page)))
            return await self._close(account)
        self._operators_waiting += 1
        try:
            await self._journals.repair(account)
            async with self._turn, self._leases.lease(_OPERATOR_JOB):
                await catalog.jot(damage.correct_dates)
                await self._enqueue(await catalog.read(queue.due, self._survey(0.0)), urgent=True)
                # What another coordinator has claimed, it finishes, or its claim runs out.
                await self._work_off(batches)
                while await self._others_are_busy():
                    await self._work_off(batches)
        finally:
            self._operators_waiting -= 1
        return await self._close(account)

    async def tend(self) -> None:
        """Work off whatever is due. Gives way to an operator's repair between batches."""
        settings = self._settings
        if self._operators_waiting:
            return
        await self._journals.tend()
        account = Account(self._profile, self._clock, "auto", automatic=True)
        policy = Policy(
            "auto", settings.auto_repair, settings.repair_delay_seconds, settings.repair_bytes_per_second
        )
        batches = self._batches(policy, account)
        async with self._turn:
            await self._survey_if_changed()
            if not await self._catalog.read(queue.head, 1):
                return
            # A long run is cut into several reports, which also lets peers it gave up on have another try.
            deadline = self._clock.monotonic() + _REPORT_SECONDS

            async def may_claim() -> bool:
                if wanted := self._clock.monotonic() < deadline and await self._is_free():
                    await self._survey_if_changed()
                return wanted

            await self._work_off(batches, may_claim)
        if (report := await self._close(account)).faults and not report.rebuilt_shards:
            raise Unavailable(f"nothing could be repaired: {report.faults[-1]}")

    async def move(self, moves: Mapping[int, Mapping[int, Node]], bytes_per_second: int) -> list[str]:
        """Within racks: by segment and shard index. Passes over segments in the queue. Returns the faults."""
        account, name = Account(self._profile, self._clock, "auto"), self._leases.name
        async with self._turn:
            with self._leases.claiming():
                serials = await self._catalog.jot(queue.claim_these, name, list(moves))
                await self._batches(Policy("auto", False, 0.0, bytes_per_second, moves), account).run(serials)
                await self._catalog.jot(queue.finish, name, serials)
        return list(account.report.faults)

    def _batches(self, policy: Policy, account: Account) -> Batches:
        name = self._leases.name
        return Batches(
            name, self._profile, self._catalog, self._roster, self._meter, self._clock, policy, account
        )

    async def _is_free(self) -> bool:
        taken = await self._catalog.read(members.is_taken, _OPERATOR_JOB)
        return not (taken or self._operators_waiting)

    def _survey(self, delay_seconds: float) -> Survey:
        before = self._clock.time() - delay_seconds
        nodes = self._roster.nodes.values()
        dead = [node.id for node in nodes if node.down_since is not None and node.down_since <= before]
        return Survey(self._roster.down(), dead, before)

    async def _survey_if_changed(self) -> None:
        roster = self._roster
        survey = self._survey(self._settings.repair_delay_seconds)
        draining = [node.id for node in roster.nodes.values() if node.membership == Membership.DRAINING]
        healing = self._settings.auto_repair
        latest = await self._catalog.read(damage.latest_before, survey.damaged_before) if healing else None
        takers = [node.id for node in roster.nodes.values() if node.accepts(1)]
        state = (survey.down, survey.dead, draining, takers, sorted(roster.trusted_relayers()))
        # What cannot be repaired yet goes back in the queue only when there is a reason to hope, or when
        # nothing else waits: it would otherwise keep its place at the head for ever.
        now, retry = self._clock.monotonic(), _DRAIN_RETRY_SECONDS if draining else _RETRY_SECONDS
        rested = now > self._last_survey + retry and not await self._catalog.read(queue.head, 1)
        if state != self._surveyed or rested:
            if state == self._surveyed and now < self._last_full_survey + _STRANDED_RETRY_SECONDS:
                stuck = stranded(roster.nodes.values(), self._profile.racks, self._profile.nodes_per_rack)
                survey = survey._replace(stranded=[node.id for node in stuck])
            else:
                self._last_full_survey = now
            if await self._catalog.read(damage.is_dated_ahead):
                await self._catalog.jot(damage.correct_dates)
            if healing and (latest or survey.dead):
                await self._enqueue(await self._catalog.read(queue.due, survey))
            if draining:
                await self._enqueue(await self._catalog.read(queue.on_nodes, draining))
            self._surveyed, self._last_survey = state, self._clock.monotonic()
        elif latest and latest > self._latest_damage:
            await self._enqueue(await self._catalog.read(queue.due_since, survey, self._latest_damage))
        self._latest_damage = max(self._latest_damage, latest or 0.0)

    async def _enqueue(self, serials: Sequence[int], *, urgent: bool = False) -> None:
        """In short transactions, so that no heartbeat waits long behind one."""
        for page in pages(serials):
            self._requeued.update(self._busy.intersection(page))
            await self._catalog.jot(queue.add, page, self._roster.down(), urgent=urgent)

    async def _work_off(
        self, batches: Batches, may_claim: Callable[[], Awaitable[bool]] | None = None
    ) -> None:
        """Claims the next batch as soon as every order so far has found a relayer, until none is left."""
        running: list[asyncio.Task[None]] = []
        with self._leases.claiming():
            try:
                while may_claim is None or await may_claim():
                    serials = []
                    if len(self._busy) < _MOST_CLAIMED:
                        serials = await self._catalog.jot(
                            queue.claim, self._leases.name, frozenset(self._busy)
                        )
                    if serials:
                        self._busy.update(serials)
                        planned = asyncio.Event()
                        running.append(asyncio.create_task(self._see_through(batches, serials, planned)))
                        await planned.wait()
                        await batches.dispatcher.wait_for_room()
                    elif running:
                        await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                    else:
                        break
                    for task in [task for task in running if task.done()]:
                        task.result()
                        running.remove(task)
                await together(running)
            except Exception:
                await together(running)
                raise
            finally:
                for task in running:
                    task.cancel()
                self._busy, self._requeued = set(), set()

    async def _see_through(self, batches: Batches, serials: Sequence[int], planned: asyncio.Event) -> None:
        try:
            await batches.run(serials, planned.set)
        finally:
            planned.set()
        await self._catalog.jot(queue.finish, self._leases.name, serials)
        self._busy.difference_update(serials)
        if again := sorted(self._requeued.intersection(serials)):
            self._requeued.difference_update(again)
            await self._enqueue(again)

    async def _others_are_busy(self) -> bool:
        if busy := await self._catalog.read(queue.has_urgent):
            await asyncio.sleep(_OTHERS_POLL_SECONDS)
        return busy

    async def _close(self, account: Account) -> RepairReport:
        report = account.close(self._roster.relayers.values())
        if account.lost:
            report.unrecoverable.extend(
                await self._catalog.read(records.keys_in, account.lost, limits.PAGE_ENTRIES)
            )
        if not report.automatic:
            summary = await self._catalog.read(damage.summarize, self._roster.down(), self._profile.r)
            waits = conditions.of_repairs(self._roster, self._profile, summary.by_node)
            report.waiting.extend(map(conditions.as_note, waits))
        if not report.dry_run and (report.rebuilt_shards or report.cross_rack_wire_bytes):
            log.info(
                "rebuilt %d shards, %d bytes, with %d bytes across racks",
                report.rebuilt_shards,
                report.rebuilt_bytes,
                report.cross_rack_payload_bytes,
            )
            await self._catalog.write(ledger.add_report, report)
        return report
