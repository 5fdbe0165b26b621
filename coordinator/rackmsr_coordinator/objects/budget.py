"""The memory that puts and gets share. Those that wait for their clients give way to those that work.

A share has two parts. What it *keeps* cannot be had back without ending the call: a message on its way, or
the stripe that a put is filling. What it *works* with can: a get drops the stripes that it has fetched, and
fetches them again when it goes on.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

from rackmsr_proto import limits
from rackmsr_proto.errors import Unavailable
from rackmsr_proto.runtime.clock import Clock

# While others wait: a stream sheds what it works with once it has been idle, or at work, for so long.
_IDLE_SECONDS = 1.0
_TURN_SECONDS = 2.0
# If that is not enough, puts that have been idle this long are dropped.
_DROP_SECONDS = 5.0
STALLED_SECONDS = 10.0
_LOOK_SECONDS = 0.1
# For room to begin in. A stream that has begun waits as long as its client may.
_PATIENCE_SECONDS = 20.0
_MOST_QUEUED = 1000
# Work leaves the rest to the calls that are beginning, so that a small get does not wait for large ones.
_WORKING_PART = 7 / 8
# And stripes that are being filled leave room for the work that empties them.
_KEPT_PART = 3 / 4


class Share:
    def __init__(self, budget: "Budget", clock: Clock, least: int) -> None:
        self.least = least
        self.kept = self.working = 0
        # Frees what it works with.
        self.shed: Callable[[], None] = lambda: None
        self.idle_since: float | None = None
        # While it is idle: ends it, if that can be done.
        self.drop: Callable[[], None] | None = None
        self._budget = budget
        self._clock = clock
        self._turn_began = 0.0

    async def keep(self, extra: int) -> None:
        """Beyond what it began with."""
        await self._budget.keep(self, self.least + extra)

    def shrink(self, size: int) -> None:
        """From now on it keeps no more than this."""
        self.least = min(self.least, size)
        self._budget.trim(self)

    async def work(self, size: int) -> None:
        """Call this between any two steps, with zero if the next needs nothing. It may `shed` first."""
        is_over = self._budget.has_queue and self._clock.monotonic() > self._turn_began + _TURN_SECONDS
        if self.working and (is_over or size > self.working):
            self._budget.take_back(self)
        if size > self.working:
            await self._budget.lend(self, size)
            self._turn_began = self._clock.monotonic()

    @contextmanager
    def idle(self, drop: Callable[[], None] | None = None) -> Iterator[None]:
        """The block waits for the client."""
        self.idle_since, self.drop = self._clock.monotonic(), drop
        try:
            yield
        finally:
            self.idle_since = self.drop = None


class Budget:
    """One stream may always fill a stripe and one may always work, so it can be overdrawn by those two."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._shares: dict[Share, None] = {}
        self._kept = self._working = self._queued = 0
        # Each serves its waiters in order.
        self._to_begin, self._to_keep, self._to_work = asyncio.Lock(), asyncio.Lock(), asyncio.Lock()
        self._freed = asyncio.Event()

    @property
    def used(self) -> int:
        return self._kept + self._working

    @property
    def has_queue(self) -> bool:
        return bool(self._queued)

    def count_stalled(self) -> int:
        return len(self._idle_for(STALLED_SECONDS))

    @asynccontextmanager
    async def share(self, size: int) -> AsyncIterator[Share]:
        """For one call, which keeps this much throughout."""
        await self._await(self._to_begin, lambda: self._has_room(size), _PATIENCE_SECONDS)
        share = Share(self, self._clock, size)
        self._shares[share] = None
        self._set(share, size, 0)
        try:
            yield share
        finally:
            del self._shares[share]
            self._set(share, 0, 0)

    async def keep(self, share: Share, size: int) -> None:
        def fits() -> bool:
            more = size - share.kept
            if self._kept + more <= limits.STREAM_MEMORY_BYTES * _KEPT_PART:
                return self._has_room(more)
            return not any(other.kept > other.least for other in self._shares)

        if size > share.kept:
            if self._to_keep.locked() or not fits():
                self.take_back(share)  # Nobody waits with what another may be waiting for.
            await self._await(self._to_keep, fits, limits.CLIENT_IDLE_SECONDS)
        self._set(share, size, share.working)

    async def lend(self, share: Share, size: int) -> None:
        def fits() -> bool:
            return self._has_room(size, _WORKING_PART) or not self._working

        await self._await(self._to_work, fits, limits.CLIENT_IDLE_SECONDS)
        self._set(share, share.kept, size)

    def trim(self, share: Share) -> None:
        self._set(share, share.least, share.working)

    def take_back(self, share: Share) -> None:
        if share.working:
            share.shed()
            self._set(share, share.kept, 0)

    def _has_room(self, size: int, part: float = 1.0) -> bool:
        return self.used + size <= limits.STREAM_MEMORY_BYTES * part

    async def _await(self, line: asyncio.Lock, fits: Callable[[], bool], seconds: float) -> None:
        if not line.locked() and fits():
            return
        if self._queued >= _MOST_QUEUED and line is self._to_begin:
            raise Unavailable(f"the coordinator is busy: {self._queued:,} puts and gets wait for memory")
        self._queued += 1
        try:
            async with asyncio.timeout(seconds), line:
                while not self._make_room(fits, may_drop=line is not self._to_work):
                    self._freed.clear()
                    with suppress(TimeoutError):
                        await asyncio.wait_for(self._freed.wait(), _LOOK_SECONDS)
        except TimeoutError:
            total = limits.STREAM_MEMORY_BYTES >> 20
            raise Unavailable(f"the coordinator is busy: puts and gets have all of its {total} MiB") from None
        finally:
            self._queued -= 1

    def _make_room(self, fits: Callable[[], bool], *, may_drop: bool) -> bool:
        for share in () if fits() else self._idle_for(_IDLE_SECONDS):
            self.take_back(share)
        for share in self._idle_for(_DROP_SECONDS) if may_drop and not fits() else ():
            if drop := share.drop:
                share.drop = None
                drop()
                break
        return fits()

    def _idle_for(self, seconds: float) -> list[Share]:
        """Longest first."""
        since = self._clock.monotonic() - seconds
        found = [each for each in self._shares if each.idle_since is not None and each.idle_since <= since]
        return sorted(found, key=lambda each: each.idle_since or 0.0)

    def _set(self, share: Share, kept: int, working: int) -> None:
        if kept + working < share.kept + share.working:
            self._freed.set()
        self._kept, share.kept = self._kept + kept - share.kept, kept
        self._working, share.working = self._working + working - share.working, working
