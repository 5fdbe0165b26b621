"""Threads for the calls to the store, which block."""

import asyncio
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


class Busy(Exception):
    """Every place is taken."""


class Workers:
    """Admits as many requests as it has threads, so nothing queues. Used from the event loop only."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._threads = ThreadPoolExecutor(limit)
        self.admitted = 0

    @contextmanager
    def admit(self) -> Iterator[None]:
        if self.admitted >= self.limit:
            raise Busy(f"the gateway is already serving {self.limit} requests")
        self.admitted += 1
        try:
            yield
        finally:
            self.admitted -= 1

    async def run(self, work: Callable[[], T]) -> T:
        """Call `work` in a thread that sees the caller's request id."""
        context = contextvars.copy_context()
        return await asyncio.get_running_loop().run_in_executor(self._threads, context.run, work)

    async def close(self) -> None:
        # The loop has to keep turning meanwhile: a thread may be waiting on it for a body.
        await asyncio.to_thread(self._threads.shutdown)
