"""Decides when an order leaves, and which relayer of each rack works on it."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Iterable, Sequence
from contextlib import asynccontextmanager

from rackmsr_codec import Profile
from rackmsr_coordinator.members.topology import Member
from rackmsr_coordinator.repair.orders import ORDERS_EACH, Order, Team
from rackmsr_proto.runtime.clock import Clock

# For one relayer to have any part in, which bounds its memory however many racks are hosting.
_PARTS_EACH = 8


class Dispatcher:
    """Orders leave in the sequence in which they came, but one whose relayers are busy holds up no other."""

    def __init__(self, profile: Profile, clock: Clock, bytes_per_second: int) -> None:
        self._profile = profile
        self._clock = clock
        self._rate = bytes_per_second
        self._waiting: list[tuple[Order, Counter[str], asyncio.Future[Team]]] = []
        self._none_waiting = asyncio.Event()
        self._none_waiting.set()
        self._hosting: Counter[Member] = Counter()
        self._parts: Counter[Member] = Counter()
        # The loads of the orders under way, and of all so far.
        self._load: Counter[Member] = Counter()
        self._total: Counter[Member] = Counter()
        self._next_start = 0.0
        self._timer: asyncio.TimerHandle | None = None

    async def wait_for_room(self) -> None:
        await self._none_waiting.wait()

    @asynccontextmanager
    async def turn(self, order: Order) -> AsyncIterator[Team]:
        granted: asyncio.Future[Team] = asyncio.get_running_loop().create_future()
        self._waiting.append((order, loads := order.loads(), granted))
        self._dispatch()
        try:
            yield await granted
        finally:
            if not granted.cancel() and not granted.cancelled():
                self._book(order, loads, granted.result(), -1)
            self._dispatch()

    def _dispatch(self) -> None:
        for order, loads, granted in self._waiting:
            if not granted.done() and not self._delay() and (team := self._choose(order, loads)):
                if self._rate:
                    pulled = sum(work.pulled_bytes(self._profile) for work in order.works)
                    self._next_start = self._clock.monotonic() + pulled / self._rate
                self._book(order, loads, team, 1)
                granted.set_result(team)
        self._waiting = [each for each in self._waiting if not each[2].done()]
        if self._timer:
            self._timer.cancel()
        if not self._waiting:
            self._none_waiting.set()
            return
        self._none_waiting.clear()
        if delay := self._delay():
            self._timer = asyncio.get_running_loop().call_later(delay, self._end_delay)

    def _delay(self) -> float:
        """Each order may go at the whole rate, so the next starts when that one should have ended.

        Orders then overlap just as far as the relayers are too slow for the rate.
        """
        return max(0.0, self._next_start - self._clock.monotonic()) if self._hosting.total() else 0.0

    def _end_delay(self) -> None:
        self._next_start = 0.0
        self._dispatch()

    def _choose(self, order: Order, loads: Counter[str]) -> Team | None:
        team = {}
        for rack, relayers in order.relayers.items():
            free = [
                each
                for each in _working(relayers)
                if not (rack in loads and self._parts[each] >= _PARTS_EACH)
                and not (rack == order.host and self._hosting[each] >= ORDERS_EACH)
            ]
            if not free:
                return None
            team[rack] = min(free, key=lambda each: (self._load[each], self._total[each]))
        return team

    def _book(self, order: Order, loads: Counter[str], team: Team, sign: int) -> None:
        self._hosting[team[order.host]] += sign
        for rack in loads.keys() & team.keys():
            self._parts[team[rack]] += sign
            self._load[team[rack]] += sign * loads[rack]
            self._total[team[rack]] += max(0, sign * loads[rack])


def _working(relayers: Sequence[Member]) -> Sequence[Member]:
    """If all have gone down since the plan was made, the order is left to fail and be planned again."""
    return [each for each in relayers if each.up] or relayers


def together(jobs: Iterable[Awaitable[None]]) -> Awaitable[None]:
    """Starts them all at once. The first error is raised when all have ended, so that no order is cut off."""
    gathered = asyncio.gather(*jobs, return_exceptions=True)

    async def wait() -> None:
        for outcome in await gathered:
            if outcome:
                raise outcome

    return wait()
