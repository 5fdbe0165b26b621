"""Tasks that outlive the call that started them, and end with their process."""

import asyncio
from collections.abc import Coroutine
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Spawn(Protocol):
    def __call__(self, chore: Coroutine[Any, Any, T], /) -> asyncio.Task[T]: ...


class Chores:
    def __init__(self) -> None:
        # The loop itself keeps only weak references.
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, chore: Coroutine[Any, Any, T], /) -> asyncio.Task[T]:
        task = asyncio.create_task(chore)
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    def cancel(self) -> None:
        for task in self._running:
            task.cancel()
