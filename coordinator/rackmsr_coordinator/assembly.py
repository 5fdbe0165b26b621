"""Builds a coordinator from its parts. Each is handed what it uses, so this is the map of who may do what."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

from rackmsr_coordinator.api.admin import AdminService
from rackmsr_coordinator.api.batches import BatchService
from rackmsr_coordinator.api.keyring import Keyring
from rackmsr_coordinator.api.listings import ListingService
from rackmsr_coordinator.api.permissions import Permissions
from rackmsr_coordinator.api.settings import SettingsService
from rackmsr_coordinator.api.store import StoreService
from rackmsr_coordinator.api.uploads import UploadService
from rackmsr_coordinator.background import Background
from rackmsr_coordinator.catalog import members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.jobs import Jobs
from rackmsr_coordinator.journal.auditor import Auditor
from rackmsr_coordinator.journal.backlog import Backlog
from rackmsr_coordinator.journal.committer import Committer
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.journal.spreading import Spreader
from rackmsr_coordinator.members.add_and_drain import Changes
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.budget import Budget
from rackmsr_coordinator.objects.direct import DirectReads
from rackmsr_coordinator.objects.reading import Reads
from rackmsr_coordinator.objects.segment_writer import SegmentWriters
from rackmsr_coordinator.objects.small_reading import SmallReads
from rackmsr_coordinator.objects.writing import Writes
from rackmsr_coordinator.repair.journals import JournalRepairs
from rackmsr_coordinator.repair.rebalancer import Rebalancer
from rackmsr_coordinator.repair.repairer import Repairer
from rackmsr_coordinator.reports.metrics import Metrics
from rackmsr_coordinator.reports.status import Reporter
from rackmsr_coordinator.scheme import Scheme, describe_profile
from rackmsr_coordinator.upkeep.collector import Collector
from rackmsr_coordinator.upkeep.copy_judge import CopyJudge
from rackmsr_coordinator.upkeep.expirer import Expirer
from rackmsr_coordinator.upkeep.pack_writer import PackWriter
from rackmsr_coordinator.upkeep.packer import Packer
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_coordinator.upkeep.recovery import Recovery
from rackmsr_coordinator.upkeep.scrubber import Scrubber
from rackmsr_proto.access import Tokens
from rackmsr_proto.errors import NoSpace, RackmsrError
from rackmsr_proto.rpc.meter import COORDINATOR, Meter, Tally
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.settings_pb2 import Settings

_LAST_HEARTBEAT_SECONDS = 2.0


@asynccontextmanager
async def coordinating(
    settings: Settings,
    tokens: Tokens,
    scheme: Scheme,
    catalog: Database,
    peers: Peers,
    clock: Clock,
    randomness: Randomness,
) -> AsyncIterator[Handlers]:
    """Background work goes on during the block."""
    name, own, profile, spawn = settings.name, settings.coordinator, scheme.profile, peers.spawn
    whose = scheme.cluster_id, describe_profile(own.profile)
    try:
        await catalog.write(members.join, name, *whose, own.racks)
    except NoSpace:  # Gets need no write.
        await catalog.read(members.check_owner, *whose)
        catalog.owed = lambda db: members.join(db, name, *whose, own.racks)
    meter, jobs = Meter(), Jobs(clock)
    tally = partial(Tally, meter, COORDINATOR)
    roster = Roster(catalog, peers, clock, scheme)
    leases = Leases(name, own.address, catalog, meter, roster.highest_number)
    changes = Changes(profile, catalog, roster, clock)
    direct = DirectReads(catalog, roster, peers.network, meter, clock, randomness)
    await roster.check()

    backlog, auditor = Backlog(), Auditor(catalog, roster)
    spreader = Spreader(name, scheme, roster, tally("journal"), clock)
    recorder = Recorder(scheme, catalog, roster, spreader, spawn)
    committer = Committer(scheme, catalog, roster, spreader, recorder, backlog, clock, spawn)

    writers = SegmentWriters(scheme, catalog, roster, meter, randomness, spawn)
    writes = Writes(scheme, catalog, roster, leases, writers, committer)
    small_gets = SmallReads(scheme.code, catalog, roster, tally("get"), clock)
    reads = Reads(scheme.code, catalog, roster, leases, recorder, small_gets, tally("get"))

    judge = CopyJudge(profile.nodes_per_rack, catalog, roster, clock)
    collector = Collector(scheme, catalog, roster, leases, judge, clock)
    reconciler = Reconciler(catalog, roster, auditor, spawn)
    pack_reads = SmallReads(scheme.code, catalog, roster, tally("pack"), clock)
    pack_writer = PackWriter(catalog, roster, leases, recorder, writers, pack_reads)
    packer = Packer(
        scheme, catalog, roster, leases, backlog, recorder, auditor, pack_writer, reconciler, collector, clock
    )
    scrubber = Scrubber(
        catalog,
        roster,
        leases,
        reconciler,
        recorder,
        auditor,
        jobs,
        clock,
        spawn,
        bytes_per_second=own.scrub_bytes_per_second,
        interval_seconds=own.scrub_interval_seconds,
    )
    recovery = Recovery(scheme, catalog, roster, leases, reconciler, recorder, pack_reads, clock)
    journals = JournalRepairs(own, roster, recorder, packer, clock)
    repairer = Repairer(profile, own, catalog, roster, leases, meter, reconciler, journals, clock)

    rebalancer = Rebalancer(
        catalog, roster, leases, reconciler, repairer, collector, own.repair_bytes_per_second
    )

    budget, metrics = Budget(clock), Metrics(name, clock)
    reporter = Reporter(name, scheme, catalog, roster, jobs, budget, peers, clock)
    expirer = Expirer(catalog, roster, leases, committer, recorder, clock, randomness)
    listings = ListingService(catalog, roster, recorder)
    keyring = Keyring(tokens.client, roster, listings, committer, clock, randomness)
    permissions = Permissions(tokens, keyring)
    services = (
        listings,
        keyring,
        SettingsService(roster, reads, listings, committer, budget, randomness, expirer.wake),
        StoreService(
            catalog, roster, writes, reads, direct, committer, budget, scheme.geometry, randomness, spawn
        ),
        BatchService(roster, reads, committer, budget, randomness),
        UploadService(catalog, roster, writes, reads, committer, clock, randomness),
        AdminService(
            roster,
            leases,
            direct,
            reconciler,
            repairer,
            rebalancer,
            scrubber,
            recovery,
            packer,
            recorder,
            changes,
            reporter,
            metrics,
            clock,
            spawn,
        ),
    )
    tasks = Background(
        roster,
        leases,
        reconciler,
        repairer,
        scrubber,
        collector,
        recorder,
        auditor,
        packer,
        backlog,
        changes,
        expirer,
        jobs,
        clock,
    ).start()
    try:
        handlers = {method: h for service in services for method, h in service.handlers().items()}
        yield metrics.timed(permissions.enforced(handlers))
    finally:
        for task in tasks:
            task.cancel()
        await direct.count()
        await peers.close()
        # Saves the last counts, and hands this coordinator's claims over at once.
        with suppress(RackmsrError, TimeoutError):
            async with asyncio.timeout(_LAST_HEARTBEAT_SECONDS):
                await recorder.note()
                await leases.heartbeat(lease_seconds=0)
