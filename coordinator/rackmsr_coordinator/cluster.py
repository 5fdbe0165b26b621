"""What the parts of a coordinator share, and the heartbeat that keeps its claims alive."""

import asyncio
import itertools
import random
import time
from collections import Counter
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any, TypeVar

from sqlalchemy import Connection

from rackmsr_codec import Code
from rackmsr_coordinator.catalog import ledger, members, queue, segments
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.convoy import Convoy
from rackmsr_proto import limits
from rackmsr_proto.errors import PreconditionFailed, Unavailable
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.rpc.meter import COORDINATOR, Meter, Tally
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.v1.settings_pb2 import Settings
from rackmsr_proto.v1.storage_pb2 import Profile, Version

T = TypeVar("T")

HEARTBEAT_SECONDS = members.LEASE_SECONDS / 4


def describe_profile(profile: Profile) -> str:
    """The catalog keeps this text to recognize its code by, so it must never change."""
    return (
        f"racks={profile.racks} nodes_per_rack={profile.nodes_per_rack} k={profile.k} "
        f"helpers={profile.helpers} family={profile.family} coefficients={list(profile.coefficients)}"
    )


class Cluster:
    def __init__(self, settings: Settings, code: Code, catalog: Database, peers: Peers) -> None:
        self.name = settings.name
        self.id = settings.cluster_id
        self.settings = settings.coordinator
        self.code = code
        self.profile = code.profile
        self.geometry = Geometry.for_code(code.profile.k, code.subpacketization)
        self.catalog = catalog
        self.health = Roster(catalog, peers, code.profile.k)
        self.meter = Meter()
        self.turns = itertools.count(random.randrange(code.profile.n))
        # The write ids of what is being written or read here.
        self.held: Counter[bytes] = Counter()
        self._peers = peers
        self._jobs: set[str] = set()
        self._convoy = Convoy()

    def quorum(self, version: Version) -> int:
        """Every copy of a tombstone is whole, so for a deletion one more than may be lost is enough."""
        return min(self.settings.write_quorum, self.profile.r + 1 if version.deleted else self.profile.n)

    def tally(self, operation: str) -> Tally:
        return Tally(self.meter, COORDINATOR, operation)

    def in_background(self, chore: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        return self._peers.in_background(chore)

    async def require_catalog(self) -> None:
        """Without this check, a lost catalog would pass for an empty store."""
        if self.health.catalog_state != "ready":
            await self.health.check()
        if self.health.catalog_state == "lost":
            raise PreconditionFailed(
                "the catalog is lost, but the nodes hold data. Run `rackmsr recover-catalog`"
            )
        if self.health.catalog_state != "ready":
            raise Unavailable("the catalog is new, and too few nodes are up to tell whether they hold data")

    def refuse_if_behind(self, danger: str) -> None:
        if any(node.unknown_shards for node in self.health.serving()):
            raise PreconditionFailed(
                f"the nodes hold shards that the catalog does not know, so {danger}. "
                "Run `rackmsr recover-catalog` first"
            )

    @contextmanager
    def holding(self, write_id: bytes) -> Iterator[None]:
        """No coordinator collects this write's segments during the block."""
        self.held[write_id] += 1
        try:
            yield
        finally:
            self.held[write_id] -= 1
            if not self.held[write_id]:
                del self.held[write_id]

    async def await_company(self, shard_bytes: int) -> None:
        """Before a held put or get turns to the nodes. A large one does not wait, nor one that is alone."""
        if shard_bytes <= limits.SMALL_BYTES and self.held.total() > 1:
            await self._convoy.join()

    @asynccontextmanager
    async def lease(self, job: str) -> AsyncIterator[bool]:
        """Whether the job is this coordinator's during the block.

        A lease only keeps work from being done twice. A frozen holder can lose it, so the jobs are
        written to be safe even then.
        """
        if job in self._jobs:
            yield False
            return
        self._jobs.add(job)
        try:
            won = await self.catalog.jot(members.acquire, job, self.name)
            yield won
        finally:
            self._jobs.discard(job)
        if won:
            await self.catalog.jot(members.release, job, self.name)

    async def heartbeat(self, lease_seconds: float = members.LEASE_SECONDS) -> None:
        """Extend everything that this coordinator holds, and add its counts to the ledger."""
        held, jobs, flows = list(self.held), list(self._jobs), self.meter.take()

        def beat(db: Connection) -> None:
            until = time.time() + lease_seconds
            members.heartbeat(db, self.name, self.settings.address, until)
            queue.renew(db, self.name, until)
            segments.hold(db, held, until)
            if jobs:
                members.renew(db, jobs, self.name, until)
            ledger.add_flows(db, flows)

        try:
            await (self.catalog.write if flows else self.catalog.jot)(beat)
        except Exception:
            self.meter.add(flows)
            raise
