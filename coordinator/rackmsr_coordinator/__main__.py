"""Runs a coordinator, as RACKMSR_SETTINGS says."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress

from rackmsr_codec import Code, kernel
from rackmsr_coordinator.api.admin import AdminService
from rackmsr_coordinator.api.store import StoreService
from rackmsr_coordinator.api.uploads import UploadService
from rackmsr_coordinator.catalog import members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.cluster import Cluster, describe_profile
from rackmsr_coordinator.repair.repairer import Repairer
from rackmsr_coordinator.reports.metrics import Metrics
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_coordinator.upkeep.schedule import Background
from rackmsr_coordinator.upkeep.scrubber import Scrubber
from rackmsr_proto.errors import InvalidArgument, RackmsrError
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime import process
from rackmsr_proto.v1.settings_pb2 import CoordinatorSettings, Settings

log = logging.getLogger("rackmsr_coordinator")

_LAST_HEARTBEAT_SECONDS = 2.0


@asynccontextmanager
async def _role(settings: Settings, peers: Peers) -> AsyncIterator[Handlers]:
    own = settings.coordinator
    code = _code(own)
    with closing(Database(own.catalog_url)) as catalog:
        await catalog.write(
            members.join, settings.name, settings.cluster_id, describe_profile(own.profile), own.racks
        )
        cluster = Cluster(settings, code, catalog, peers)
        await cluster.health.check()
        reconciler = Reconciler(cluster)
        repairer, scrubber = Repairer(cluster, reconciler), Scrubber(cluster, reconciler)
        metrics = Metrics(settings.name)
        admin = AdminService(cluster, reconciler, repairer, scrubber, metrics)
        tasks = Background(cluster, reconciler, repairer, scrubber).start()
        try:
            yield metrics.timed(
                {**StoreService(cluster).handlers(), **UploadService(cluster).handlers(), **admin.handlers()}
            )
        finally:
            for task in tasks:
                task.cancel()
            await peers.close()
            # Saves the last counts, and hands this coordinator's claims over at once.
            with suppress(RackmsrError, TimeoutError):
                await asyncio.wait_for(cluster.heartbeat(lease_seconds=0), _LAST_HEARTBEAT_SECONDS)


def _code(settings: CoordinatorSettings) -> Code:
    profile = settings.profile
    try:
        code = Code(
            profile.racks,
            profile.nodes_per_rack,
            profile.k,
            profile.helpers,
            profile.family,
            list(profile.coefficients),
        )
    except ValueError as error:
        raise InvalidArgument(str(error)) from None
    if not profile.k < settings.write_quorum <= code.profile.n:
        raise InvalidArgument(
            f"the write quorum must be {profile.k + 1} to {code.profile.n}, not {settings.write_quorum}"
        )
    code.encoder()  # Compiled now, not during the first put.
    log.info("arithmetic runs on the %s path", kernel.active_path())
    return code


if __name__ == "__main__":
    process.run(_role)
