"""What a coordinator does unasked."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from rackmsr_coordinator.cluster import HEARTBEAT_SECONDS, Cluster
from rackmsr_coordinator.members.add_and_drain import Retirer
from rackmsr_coordinator.repair.repairer import Repairer
from rackmsr_coordinator.upkeep import collector, stalled
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_coordinator.upkeep.scrubber import Scrubber
from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.rpc import channels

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
        self, cluster: Cluster, reconciler: Reconciler, repairer: Repairer, scrubber: Scrubber
    ) -> None:
        self._cluster = cluster
        self._reconciler = reconciler
        self._repairer = repairer
        self._scrubber = scrubber
        self._retirer = Retirer(cluster)
        self._started = time.monotonic()

    def start(self) -> list[asyncio.Task[None]]:
        jobs = (self._beat, self._check, self._repair, self._collect, self._settle)
        return [asyncio.create_task(_repeat(job)) for job in jobs]

    async def _beat(self) -> float:
        await self._cluster.heartbeat()
        return HEARTBEAT_SECONDS

    async def _check(self) -> float:
        health = self._cluster.health
        await health.check(_PING_SECONDS)
        self._reconciler.start_changed()
        if self._may_act() and self._cluster.settings.scrub_bytes_per_second:
            self._scrubber.start_due()
        starting = time.monotonic() - self._started < _STARTING_SECONDS and not all(
            n.up for n in health.serving()
        )
        return _STARTING_CHECK_SECONDS if starting else _CHECK_SECONDS

    async def _repair(self) -> float:
        if self._may_act():
            await self._repairer.tend()
            await self._retirer.tend()
        return _TEND_SECONDS

    async def _collect(self) -> float:
        if not self._may_act():
            return _TEND_SECONDS
        return 0.0 if await collector.collect(self._cluster) else 2 * _TEND_SECONDS

    async def _settle(self) -> float:
        if self._may_act():
            await stalled.settle_writes(self._cluster, self._reconciler)
        return _CHECK_SECONDS

    def _may_act(self) -> bool:
        """With too few nodes in sight, it is more likely this coordinator that is cut off."""
        health = self._cluster.health
        return (
            health.catalog_state == "ready" and sum(n.up for n in health.serving()) >= self._cluster.profile.k
        )


async def _repeat(job: Callable[[], Awaitable[float]]) -> None:
    """Each run returns how long to rest. No failure ends the loop."""
    while True:
        channels.request_id.set(channels.new_request_id())
        rest = _CHECK_SECONDS
        try:
            rest = await job()
        except RackmsrError as error:
            log.warning("%s", error)
        except Exception:
            log.exception("a background job failed")
        await asyncio.sleep(rest)
