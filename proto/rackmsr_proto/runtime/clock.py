"""The only way in which the protocol's code learns the time. Waits on an event loop go by that loop."""

import time
from typing import Protocol


class Clock(Protocol):
    def time(self) -> float:
        """Unix seconds. It may jump either way, and differ between machines."""

    def time_ns(self) -> int: ...

    def monotonic(self) -> float:
        """Seconds that only rise, and mean nothing outside this process."""

    def sleep(self, seconds: float, /) -> None:
        """Blocks the thread, so it is for the client alone."""


SYSTEM_CLOCK: Clock = time
