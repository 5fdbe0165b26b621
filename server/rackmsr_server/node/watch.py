"""The threads that wait for a node's disk, and how long they have been waiting."""

import asyncio
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal, ParamSpec, TypeVar

from rackmsr_proto.runtime.clock import Clock

P = ParamSpec("P")
T = TypeVar("T")

# Each lane has threads of its own, so that reads do not queue behind writes, nor a ping behind either.
Lane = Literal["read", "write", "look", "probe"]
_THREADS: dict[Lane, int] = {"read": 8, "write": 8, "look": 1, "probe": 1}


class Watch:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._lanes = {lane: ThreadPoolExecutor(count, lane) for lane, count in _THREADS.items()}
        # By thread, when its call to the disk began, and what it is.
        self._calls: dict[int, tuple[float, str]] = {}
        self._jobs = 0
        self._last_progress = clock.monotonic()

    def start(
        self, lane: Lane, job: Callable[P, T], *args: P.args, **kwargs: P.kwargs
    ) -> "asyncio.Future[T]":
        if not self._jobs:
            self._last_progress = self._clock.monotonic()
        self._jobs += 1
        run = partial(contextvars.copy_context().run, partial(job, *args, **kwargs))
        future = asyncio.get_running_loop().run_in_executor(self._lanes[lane], run)
        future.add_done_callback(self._end_job)
        return future

    def time_call(self, name: str, method: Callable[..., Any], *arguments: Any) -> Any:
        """An interceptor for `Files`. A long job is not stuck as long as its calls return."""
        self._calls[thread := threading.get_ident()] = self._clock.monotonic(), name
        try:
            return method(*arguments)
        finally:
            self._calls.pop(thread, None)
            self._last_progress = self._clock.monotonic()

    def stuck(self) -> tuple[float, str]:
        """For how many seconds the oldest call has been waiting, and its name."""
        waits = list(self._calls.copy().values())
        if not waits and self._jobs:
            waits = [(self._last_progress, "work")]
        now = self._clock.monotonic()
        since, name = min(waits, default=(now, ""))
        return now - since, name

    def _end_job(self, job: "asyncio.Future[Any]") -> None:
        self._jobs -= 1
        if not job.cancelled():
            job.exception()  # Whoever started it may have stopped waiting.
            self._last_progress = self._clock.monotonic()
