"""A client's ways to the nodes, and what it has learned of them."""

import math
import threading
from typing import Protocol

from rackmsr_proto.errors import Unavailable
from rackmsr_proto.frames import Frame
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.direct_pb2 import FetchReply, FetchRequest, Route

# Each buffers up to two messages from every node that it reads. Further gets go through the coordinator.
_READS_AT_ONCE = 12
# How long a client keeps away: from doors that have failed it, and from all if none has ever answered.
_SHUN_SECONDS = 30.0
_OUTSIDER_SECONDS = 600.0


class Fetch(Protocol):
    """A call to a door."""

    def take(self, patience_seconds: float) -> Frame[FetchReply] | None:
        """The next reply, if there is one more. Raises grpc.RpcError, also if none comes in time."""

    def cancel(self) -> None:
        """From any thread, and also once it has ended."""


class Dialer(Protocol):
    def fetch(self, source: Route.Source, request: FetchRequest) -> Fetch:
        """Does not wait."""

    def close(self) -> None: ...


class Doors:
    """Safe to share between threads."""

    def __init__(self, dialer: Dialer, clock: Clock) -> None:
        self.dialer = dialer
        self.clock = clock
        self.has_answered = False
        self._lock = threading.RLock()  # A forgotten read may be collected, and leave, at any moment.
        self._reads = 0
        # Until when: all of them, and some by address.
        self._all_shunned = -math.inf
        self._shunned: dict[str, float] = {}

    @property
    def are_worth_trying(self) -> bool:
        return self._reads < _READS_AT_ONCE and self.clock.monotonic() >= self._all_shunned

    def enter(self) -> None:
        """Takes one of the places for a read. `leave` gives it back."""
        with self._lock:
            if not self.are_worth_trying:
                raise Unavailable("no further direct read may begin now")
            self._reads += 1

    def leave(self) -> None:
        with self._lock:
            self._reads -= 1

    def is_shunned(self, address: str) -> bool:
        return self.clock.monotonic() < self._shunned.get(address, -math.inf)

    def shun(self, address: str) -> None:
        now = self.clock.monotonic()
        current = {each: until for each, until in self._shunned.items() if until > now}
        self._shunned = current | {address: now + _SHUN_SECONDS}

    def shun_all(self) -> None:
        self._all_shunned = self.clock.monotonic() + (
            _SHUN_SECONDS if self.has_answered else _OUTSIDER_SECONDS
        )
