"""Builds a coordinator from its parts. Each is handed what it uses, so this is the map of who may do what."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from rackmsr_coordinator.api.admin import AdminService
from rackmsr_coordinator.api.store import StoreService
from rackmsr_coordinator.api.uploads import UploadService
from rackmsr_coordinator.background import Background
from rackmsr_coordinator.catalog import members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.members.add_and_drain import Changes
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.convoy import Convoy
from rackmsr_coordinator.objects.reading import Reads
from rackmsr_coordinator.objects.segment_writer import SegmentWriters
from rackmsr_coordinator.objects.writing import Writes
from rackmsr_coordinator.repair.repairer import Repairer
from rackmsr_coordinator.reports.metrics import Metrics
from rackmsr_coordinator.reports.status import Reporter
from rackmsr_coordinator.scheme import Scheme, describe_profile
from rackmsr_coordinator.upkeep.collector import Collector
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_coordinator.upkeep.recovery import Recovery
from rackmsr_coordinator.upkeep.scrubber import Scrubber
from rackmsr_coordinator.upkeep.stalled import Settler
from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.rpc.meter import COORDINATOR, Meter, Tally
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.settings_pb2 import Settings

_LAST_HEARTBEAT_SECONDS = 2.0


@asynccontextmanager
async def coordinating(
    settings: Settings, scheme: Scheme, catalog: Database, peers: Peers, clock: Clock, randomness: Randomness
) -> AsyncIterator[Handlers]:
    """Background work goes on during the block."""
    name, own, profile, spawn = settings.name, settings.coordinator, scheme.profile, peers.spawn
    await catalog.write(members.join, name, scheme.cluster_id, describe_profile(own.profile), own.racks)
    meter = Meter()
    roster = Roster(catalog, peers, clock, profile.k)
    leases = Leases(name, own.address, catalog, meter)
    changes = Changes(profile, catalog, roster, clock)
    await roster.check()

    collector = Collector(catalog, roster, leases, spawn)
    reconciler = Reconciler(catalog, roster, clock, spawn)
    scrubber = Scrubber(
        catalog,
        roster,
        leases,
        reconciler,
        clock,
        spawn,
        bytes_per_second=own.scrub_bytes_per_second,
        interval_seconds=own.scrub_interval_seconds,
    )
    recovery = Recovery(scheme, catalog, roster, leases, reconciler, clock)
    settler = Settler(scheme, catalog, roster, leases, collector, reconciler, clock)
    repairer = Repairer(profile, own, catalog, roster, leases, meter, reconciler, clock)

    convoy = Convoy(leases.held.total)
    writers = SegmentWriters(scheme, roster, convoy, Tally(meter, COORDINATOR, "put"), randomness)
    writes = Writes(scheme, catalog, leases, writers, collector.abandon, clock)
    reads = Reads(scheme.code, catalog, roster, leases, convoy, Tally(meter, COORDINATOR, "get"))

    reporter, metrics = Reporter(name, scheme, catalog, roster), Metrics(name, clock)
    services = (
        StoreService(catalog, roster, writes, reads, randomness),
        UploadService(catalog, roster, writes, clock, randomness),
        AdminService(roster, leases, reconciler, repairer, scrubber, recovery, changes, reporter, metrics),
    )
    tasks = Background(
        roster, leases, reconciler, repairer, scrubber, collector, settler, changes, clock
    ).start()
    try:
        yield metrics.timed({method: h for service in services for method, h in service.handlers().items()})
    finally:
        for task in tasks:
            task.cancel()
        await peers.close()
        # Saves the last counts, and hands this coordinator's claims over at once.
        with suppress(RackmsrError, TimeoutError):
            await asyncio.wait_for(leases.heartbeat(lease_seconds=0), _LAST_HEARTBEAT_SECONDS)
