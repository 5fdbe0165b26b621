"""The Admin service."""

from contextlib import suppress

from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members.add_and_drain import Changes
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.repair.repairer import Repairer
from rackmsr_coordinator.reports.metrics import Metrics
from rackmsr_coordinator.reports.status import Reporter
from rackmsr_coordinator.upkeep.packer import Packer
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_coordinator.upkeep.recovery import Recovery
from rackmsr_coordinator.upkeep.scrubber import Scrubber
from rackmsr_proto.errors import NoSpace
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.v1 import admin_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty

# A status waits this long for the count of a wiped node's shards, then answers with what it has.
_STATUS_WAIT_SECONDS = 2.0


class AdminService:
    def __init__(
        self,
        roster: Roster,
        leases: Leases,
        reconciler: Reconciler,
        repairer: Repairer,
        scrubber: Scrubber,
        recovery: Recovery,
        packer: Packer,
        recorder: Recorder,
        changes: Changes,
        reporter: Reporter,
        metrics: Metrics,
    ) -> None:
        self._roster = roster
        self._leases = leases
        self._reconciler = reconciler
        self._repairer = repairer
        self._scrubber = scrubber
        self._recovery = recovery
        self._packer = packer
        self._recorder = recorder
        self._changes = changes
        self._reporter = reporter
        self._metrics = metrics

    def handlers(self) -> Handlers:
        return {
            methods.STATUS: self.status,
            methods.TRAFFIC: self.traffic,
            methods.REPAIR: self.repair,
            methods.SCRUB: self.scrub,
            methods.PACK: self.pack,
            methods.RECOVER_CATALOG: self.recover_catalog,
            methods.ADD_RACK: self.add_rack,
            methods.DRAIN: self.drain,
            methods.METRICS: self.metrics,
        }

    async def status(self, request: pb.StatusRequest) -> pb.StatusReply:
        if not request.cached:
            await self._reconciler.catch_up(_STATUS_WAIT_SECONDS)
        with suppress(NoSpace):  # Entries whose copies the catalog does not have yet are then left out.
            await self._recorder.note()
        return await self._reporter.status()

    async def traffic(self, _: Empty) -> pb.TrafficReply:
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

    async def metrics(self, request: Empty) -> pb.MetricsReply:
        return pb.MetricsReply(
            text=self._metrics.render(await self._reporter.status(), await self.traffic(request))
        )
