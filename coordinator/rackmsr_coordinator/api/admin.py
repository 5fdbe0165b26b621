"""The Admin service."""

import asyncio
from contextlib import suppress

from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members.add_and_drain import Changes
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.direct import DirectReads
from rackmsr_coordinator.repair.rebalancer import Rebalancer
from rackmsr_coordinator.repair.repairer import Repairer
from rackmsr_coordinator.reports.metrics import Metrics
from rackmsr_coordinator.reports.status import Reporter
from rackmsr_coordinator.upkeep.packer import Packer
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_coordinator.upkeep.recovery import Recovery
from rackmsr_coordinator.upkeep.scrubber import Scrubber
from rackmsr_proto.errors import NoSpace, RackmsrError
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1 import admin_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty, PingReply, PingRequest

# A status answers in this time, whatever is broken. The first part of it is for asking the nodes.
_ANSWER_SECONDS = 3.8
_ASKING_SECONDS = 2.6


class AdminService:
    def __init__(
        self,
        roster: Roster,
        leases: Leases,
        direct: DirectReads,
        reconciler: Reconciler,
        repairer: Repairer,
        rebalancer: Rebalancer,
        scrubber: Scrubber,
        recovery: Recovery,
        packer: Packer,
        recorder: Recorder,
        changes: Changes,
        reporter: Reporter,
        metrics: Metrics,
        clock: Clock,
        spawn: Spawn,
    ) -> None:
        self._roster = roster
        self._leases = leases
        self._direct = direct
        self._reconciler = reconciler
        self._repairer = repairer
        self._scrubber = scrubber
        self._recovery = recovery
        self._packer = packer
        self._recorder = recorder
        self._changes = changes
        self._reporter = reporter
        self._metrics = metrics
        self._rebalancer = rebalancer
        self._clock = clock
        self._spawn = spawn
        self._counting: asyncio.Task[pb.TrafficReply] | None = None

    def handlers(self) -> Handlers:
        return {
            methods.PING: self.ping,
            methods.STATUS: self.status,
            methods.TRAFFIC: self.traffic,
            methods.REPAIR: self.repair,
            methods.SCRUB: self.scrub,
            methods.PACK: self.pack,
            methods.RECOVER_CATALOG: self.recover_catalog,
            methods.ADD_RACK: self.add_rack,
            methods.DRAIN: self.drain,
            methods.REBALANCE: self.rebalance,
            methods.EJECT_NODE: self.eject_node,
            methods.REPLACE_NODE: self.replace_node,
            methods.METRICS: self.metrics,
        }

    async def ping(self, _: PingRequest) -> PingReply:
        return PingReply()

    async def status(self, request: pb.StatusRequest) -> pb.StatusReply:
        deadline = self._clock.monotonic() + _ANSWER_SECONDS
        with suppress(RackmsrError, TimeoutError):  # The status says what is wrong.
            async with asyncio.timeout(_ASKING_SECONDS):
                if not request.cached:
                    await self._reconciler.catch_up()
                await self._recorder.note()
        return await self._reporter.status(deadline - self._clock.monotonic())

    async def traffic(self, _: Empty) -> pb.TrafficReply:
        await self._direct.count()
        with suppress(NoSpace):  # The latest counts then wait for room.
            await self._leases.heartbeat()
        return await self._reporter.traffic()

    async def repair(self, request: pb.RepairRequest) -> pb.RepairReport:
        await self._roster.require_catalog()
        return await self._repairer.repair(request.strategy or "auto", dry_run=request.dry_run)

    async def scrub(self, _: Empty) -> pb.ScrubReport:
        await self._roster.require_catalog()
        return await self._scrubber.scrub_all()

    async def pack(self, _: Empty) -> pb.PackReport:
        await self._roster.require_catalog()
        return await self._packer.pack()

    async def recover_catalog(self, request: pb.RecoverRequest) -> pb.RecoveryReport:
        return await self._recovery.recover_catalog(discard_orphans=request.discard_orphans)

    async def add_rack(self, rack: pb.Rack) -> Empty:
        await self._changes.add_rack(rack)
        return Empty()

    async def drain(self, request: pb.DrainRequest) -> pb.DrainReport:
        return await self._changes.drain(request.name)

    async def rebalance(self, request: pb.RebalanceRequest) -> pb.RebalanceReport:
        await self._roster.require_catalog()
        rate = request.bytes_per_second if request.HasField("bytes_per_second") else None
        return await self._rebalancer.rebalance(rate)

    async def eject_node(self, request: pb.NodeRequest) -> Empty:
        await self._changes.eject(request.name)
        return Empty()

    async def replace_node(self, request: pb.NodeRequest) -> pb.RepairReport:
        await self._changes.accept(request.name)
        return await self.repair(pb.RepairRequest())

    async def metrics(self, request: Empty) -> pb.MetricsReply:
        """Without the counters of traffic, if the catalog does not give them in time."""
        if self._counting is None or self._counting.done():
            self._counting = self._spawn(self._count_traffic())
        counting = self._counting
        status, _ = await asyncio.gather(
            self._reporter.status(_ANSWER_SECONDS), asyncio.wait([counting], timeout=_ANSWER_SECONDS)
        )
        traffic = counting.result() if counting.done() else pb.TrafficReply()
        return pb.MetricsReply(text=self._metrics.render(status, traffic))

    async def _count_traffic(self) -> pb.TrafficReply:
        with suppress(RackmsrError):
            return await self.traffic(Empty())
        return pb.TrafficReply()
