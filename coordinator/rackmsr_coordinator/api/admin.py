"""The Admin service."""

from rackmsr_coordinator.catalog import ledger
from rackmsr_coordinator.cluster import Cluster
from rackmsr_coordinator.members import add_and_drain
from rackmsr_coordinator.repair.repairer import Repairer
from rackmsr_coordinator.reports.metrics import Metrics
from rackmsr_coordinator.reports.status import status
from rackmsr_coordinator.upkeep import recovery
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_coordinator.upkeep.scrubber import Scrubber
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.v1 import admin_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty

# A status waits this long for the count of a wiped node's shards, then answers with what it has.
_STATUS_WAIT_SECONDS = 2.0


class AdminService:
    def __init__(
        self,
        cluster: Cluster,
        reconciler: Reconciler,
        repairer: Repairer,
        scrubber: Scrubber,
        metrics: Metrics,
    ) -> None:
        self._cluster = cluster
        self._reconciler = reconciler
        self._repairer = repairer
        self._scrubber = scrubber
        self._metrics = metrics

    def handlers(self) -> Handlers:
        return {
            methods.STATUS: self.status,
            methods.TRAFFIC: self.traffic,
            methods.REPAIR: self.repair,
            methods.SCRUB: self.scrub,
            methods.RECOVER_CATALOG: self.recover_catalog,
            methods.ADD_RACK: self.add_rack,
            methods.DRAIN: self.drain,
            methods.METRICS: self.metrics,
        }

    async def status(self, request: pb.StatusRequest) -> pb.StatusReply:
        if not request.cached:
            await self._reconciler.catch_up(_STATUS_WAIT_SECONDS)
        return await status(self._cluster)

    async def traffic(self, _: Empty) -> pb.TrafficReply:
        await self._cluster.heartbeat()
        return await self._cluster.catalog.read(ledger.load)

    async def repair(self, request: pb.RepairRequest) -> pb.RepairReport:
        await self._cluster.require_catalog()
        return await self._repairer.repair(request.strategy or "auto", dry_run=request.dry_run)

    async def scrub(self, _: Empty) -> pb.ScrubReport:
        await self._cluster.require_catalog()
        return await self._scrubber.scrub_all()

    async def recover_catalog(self, request: pb.RecoverRequest) -> pb.RecoveryReport:
        return await recovery.recover_catalog(
            self._cluster, self._reconciler, discard_orphans=request.discard_orphans
        )

    async def add_rack(self, rack: pb.Rack) -> Empty:
        await add_and_drain.add_rack(self._cluster, rack)
        return Empty()

    async def drain(self, request: pb.DrainRequest) -> pb.DrainReport:
        await self._cluster.require_catalog()
        return await add_and_drain.drain(self._cluster, request.name)

    async def metrics(self, request: Empty) -> pb.MetricsReply:
        return pb.MetricsReply(
            text=self._metrics.render(await status(self._cluster), await self.traffic(request))
        )
