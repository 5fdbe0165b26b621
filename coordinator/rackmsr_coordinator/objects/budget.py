"""The memory that puts and gets share. Those that wait for their clients give way to those that work.

A stream takes a share before it fills its buffers. When others wait, one that is idle or has had its turn
sheds what it can: a get drops the stripes that it has fetched, and fetches them again when it goes on.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

from rackmsr_proto import limits
from rackmsr_proto.errors import Unavailable
from rackmsr_proto.runtime.clock import Clock

# While others wait: a stream sheds once it has been idle, or at work, for so long.
_IDLE_SECONDS = 1.0
_TURN_SECONDS = 2.0
# If that is not enough, puts that have been idle this long are dropped.
_DROP_SECONDS = 5.0
STALLED_SECONDS = 10.0
_LOOK_SECONDS = 0.1
# For room to begin in. A stream that has begun waits as long as its client may.
_PATIENCE_SECONDS = 20.0
# Large shares leave the rest to the calls that are beginning, so that a small get never waits for them.
_LARGE_PART = 7 / 8
# Up to here a share grows a step at a time. Beyond, half-grown shares could block one another.
_STEPWISE_PART = 1 / 2


class Share:
    def __init__(self, budget: "Budget", clock: Clock) -> None:
        self.size = 0
        # Frees what it can, and returns how much it still holds.
        self.shed: Callable[[], int] = lambda: self.size
        self.is_at_work = False
        self.idle_since: float | None = None
        # While it is idle: ends it, if that can be done.
        self.drop: Callable[[], None] | None = None
        self._budget = budget
        self._clock = clock
        self._turn_began = clock.monotonic()

    async def need(self, size: int, most: int, *, may_pause: bool = False) -> None:
        """Hold `size` bytes, of `most` that it may come to. With `may_pause`, shedding is cheap now."""
        budget = self._budget
        if may_pause and budget.has_queue and self._clock.monotonic() > self._turn_began + _TURN_SECONDS:
            budget.shrink(self)
        if size > self.size:
            was_at_work = self.is_at_work
            await budget.grow(self, size, most)
            if not was_at_work or budget.has_queue:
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
    """It is overdrawn by one stream at most, so that some stream can always go on."""

    def __init__(self, clock: Clock) -> None:
        self.used = 0
        self._clock = clock
        self._shares: dict[Share, None] = {}
        self._queued = 0
        # Their waiters are served in order.
        self._beginning, self._growing = asyncio.Lock(), asyncio.Lock()
        self._freed = asyncio.Event()

    @property
    def has_queue(self) -> bool:
        return bool(self._queued)

    def count_stalled(self) -> int:
        return len(self._idle_for(STALLED_SECONDS))

    @asynccontextmanager
    async def share(self, size: int) -> AsyncIterator[Share]:
        """For one call, which begins with this much."""
        share = Share(self, self._clock)

        def fits() -> bool:
            return self.used + size <= limits.STREAM_MEMORY_BYTES

        if not fits():
            await self._queue(self._beginning, fits, _PATIENCE_SECONDS)
        self._shares[share] = None
        self._resize(share, size)
        try:
            yield share
        finally:
            del self._shares[share]
            self._resize(share, 0)

    async def grow(self, share: Share, size: int, most: int) -> None:
        total = limits.STREAM_MEMORY_BYTES

        def fits() -> bool:
            if self.used - share.size + most <= total * _LARGE_PART:
                return True
            return self.used <= total and not any(other.is_at_work for other in self._shares)

        if self._queued or self.used - share.size + size > total * _STEPWISE_PART:
            share.is_at_work, size = False, most
            await self._queue(self._growing, fits, limits.CLIENT_IDLE_SECONDS)
        share.is_at_work = True
        self._resize(share, size)

    def shrink(self, share: Share) -> None:
        share.is_at_work = False
        self._resize(share, min(share.size, share.shed()))

    async def _queue(self, line: asyncio.Lock, fits: Callable[[], bool], seconds: float) -> None:
        if self._queued >= limits.PAGE_ENTRIES:
            raise Unavailable(f"the coordinator is busy: {self._queued:,} puts and gets wait for memory")
        self._queued += 1
        try:
            async with asyncio.timeout(seconds), line:
                while not self._make_room(fits):
                    self._freed.clear()
                    with suppress(TimeoutError):
                        await asyncio.wait_for(self._freed.wait(), _LOOK_SECONDS)
        except TimeoutError:
            mebibytes = limits.STREAM_MEMORY_BYTES >> 20
            raise Unavailable(
                f"the coordinator is busy: puts and gets have all of its {mebibytes} MiB"
            ) from None
        finally:
            self._queued -= 1

    def _make_room(self, fits: Callable[[], bool]) -> bool:
        for share in () if fits() else self._idle_for(_IDLE_SECONDS):
            self.shrink(share)
        for share in () if fits() else self._idle_for(_DROP_SECONDS):
            if drop := share.drop:
                share.drop = None
                drop()
                break
        return fits()

    def _idle_for(self, seconds: float) -> list[Share]:
        """Longest first."""
        since = self._clock.monotonic() - seconds
        found = [
            share for share in self._shares if share.idle_since is not None and share.idle_since <= since
        ]
        return sorted(found, key=lambda share: share.idle_since or 0.0)

    def _resize(self, share: Share, size: int) -> None:
        if size < share.size:
            self._freed.set()
        self.used, share.size = self.used + size - share.size, size
