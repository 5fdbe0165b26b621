"""What this coordinator has claimed in the catalog, and the heartbeat that keeps those claims alive."""

from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import ledger, marks, members
from rackmsr_coordinator.catalog.database import Database, now
from rackmsr_coordinator.catalog.files import queue, segments
from rackmsr_proto.rpc.meter import Meter

HEARTBEAT_SECONDS = members.LEASE_SECONDS / 4


class Leases:
    def __init__(
        self, name: str, address: str, catalog: Database, meter: Meter, highest_number: Callable[[], int]
    ) -> None:
        self.name = name
        # The owners of what is being written or read here.
        self.held: Counter[bytes] = Counter()
        self._address = address
        self._catalog = catalog
        self._meter = meter
        self._highest_number = highest_number
        self._jobs: set[str] = set()
        self._has_claims = False

    @contextmanager
    def holding(self, owner: bytes) -> Iterator[None]:
        """No coordinator collects this owner's segments during the block."""
        self.held[owner] += 1
        try:
            yield
        finally:
            self.held[owner] -= 1
            if not self.held[owner]:
                del self.held[owner]

    @contextmanager
    def claiming(self) -> Iterator[None]:
        """Claims on the repair queue last during the block. Any other, as from an earlier life, runs out."""
        self._has_claims = True
        try:
            yield
        finally:
            self._has_claims = False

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
            won = await self._catalog.jot(members.acquire, job, self.name)
            yield won
        finally:
            self._jobs.discard(job)
        if won:
            await self._catalog.jot(members.release, job, self.name)

    async def heartbeat(self, lease_seconds: float = members.LEASE_SECONDS) -> None:
        """Extend everything that this coordinator holds, and add its counts to the ledger."""
        held, jobs, flows = list(self.held), list(self._jobs), self._meter.take()
        highest = self._highest_number()

        def beat(db: Connection) -> None:
            until = now(db) + lease_seconds
            marks.observe(db, highest)  # The database may have been put back to an earlier state.
            members.heartbeat(db, self.name, self._address, until)
            if self._has_claims:
                queue.renew(db, self.name, until)
            segments.hold(db, held, until)
            if jobs:
                members.renew(db, jobs, self.name, until)
            ledger.add_flows(db, flows)

        try:
            await (self._catalog.write if flows else self._catalog.jot)(beat)
        except Exception:
            self._meter.add(flows)
            raise
