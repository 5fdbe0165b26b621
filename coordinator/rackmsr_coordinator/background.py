"""What a coordinator does unasked."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from rackmsr_coordinator.jobs import Jobs
from rackmsr_coordinator.journal.auditor import Auditor
from rackmsr_coordinator.journal.backlog import Backlog
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members.add_and_drain import Changes
from rackmsr_coordinator.members.leases import HEARTBEAT_SECONDS, Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.repair.repairer import Repairer
from rackmsr_coordinator.upkeep.collector import Collector
from rackmsr_coordinator.upkeep.expirer import Expirer
from rackmsr_coordinator.upkeep.packer import Packer
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_coordinator.upkeep.scrubber import Scrubber
from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.rpc import channels
from rackmsr_proto.runtime.clock import Clock

log = logging.getLogger(__name__)

# Pings are most of what an idle cluster does. A call that fails marks its peer down without waiting for one.
_CHECK_SECONDS = 4.0
_PING_SECONDS = 4.0
# While the cluster starts, checks come faster so that the first puts find every node.
_STARTING_SECONDS = 15.0
_STARTING_CHECK_SECONDS = 0.5
_TEND_SECONDS = 1.0


class Background:
    def __init__(
        self,
        roster: Roster,
        leases: Leases,
        reconciler: Reconciler,
        repairer: Repairer,
        scrubber: Scrubber,
        collector: Collector,
        recorder: Recorder,
        auditor: Auditor,
        packer: Packer,
        backlog: Backlog,
        changes: Changes,
        expirer: Expirer,
        jobs: Jobs,
        clock: Clock,
    ) -> None:
        self._roster = roster
        self._leases = leases
        self._reconciler = reconciler
        self._repairer = repairer
        self._scrubber = scrubber
        self._collector = collector
        self._recorder = recorder
        self._auditor = auditor
        self._packer = packer
        self._backlog = backlog
        self._changes = changes
        self._expirer = expirer
        self._jobs = jobs
        self._clock = clock
        self._started = self._clock.monotonic()

    def start(self) -> list[asyncio.Task[None]]:
        loops = (
            self._repeat("the heartbeat", self._beat, 20),
            self._repeat("the health check", self._check, 60),
            self._repeat("repair", self._repair, 3600),
            self._repeat("the collection of garbage", self._collect, 600),
            self._repeat("the upkeep of journals", self._record, 300),
            self._repeat("packing", self._pack, 600, self._backlog.rest),
            self._repeat("the count of time", self._expirer.count_time, 300),
            self._repeat("expiry", self._expirer.apply_rules, 86_400, self._expirer.rest),
        )
        return list(map(asyncio.create_task, loops))

    async def _beat(self) -> float:
        await self._leases.heartbeat()
        return HEARTBEAT_SECONDS

    async def _check(self) -> float:
        roster = self._roster
        await roster.check(_PING_SECONDS)
        self._reconciler.start_changed()
        if self._roster.may_act():
            self._scrubber.start_due()
        starting = self._clock.monotonic() - self._started < _STARTING_SECONDS and not all(
            n.up for n in roster.serving()
        )
        return _STARTING_CHECK_SECONDS if starting else _CHECK_SECONDS

    async def _repair(self) -> float:
        if self._roster.may_act():
            await self._repairer.tend()
            await self._changes.retire_drained()
        return _TEND_SECONDS

    async def _collect(self) -> float:
        if not self._roster.may_act():
            return _TEND_SECONDS
        return 0.0 if await self._collector.collect() else 2 * _TEND_SECONDS

    async def _record(self) -> float:
        """Also finishes what another coordinator, or an earlier life of this one, left unrecorded."""
        if self._roster.may_act():
            await self._auditor.trim(afresh=False)
            await self._recorder.note()
            if self._roster.marks.backlog:
                await self._recorder.settle()
        return _CHECK_SECONDS

    async def _pack(self) -> float:
        return 0.0 if self._roster.may_act() and await self._packer.tend() else _CHECK_SECONDS

    async def _repeat(
        self,
        name: str,
        job: Callable[[], Awaitable[float]],
        longest_seconds: float,
        wait: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        """Each run returns how long to rest. No failure ends the loop."""
        while True:
            channels.request_id.set(channels.new_request_id())
            rest = _CHECK_SECONDS
            try:
                with self._jobs.running(name, longest_seconds):
                    rest = await job()
            except RackmsrError as error:
                log.warning("%s", error)
            except Exception:
                log.exception("a background job failed")
            await wait(rest)
