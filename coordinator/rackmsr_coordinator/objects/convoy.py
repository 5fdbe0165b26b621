"""Lines up small puts and gets, so that their requests to each node share a message.

A busy gRPC server takes in one call per turn of its loop. Left alone, concurrent clients would be served
one after another, and each would pay for messages of its own to every node.
"""

import asyncio
from collections.abc import Callable

from rackmsr_proto import limits

# The convoy leaves after the first such pause that brings nobody new.
_PAUSE_SECONDS = 0.005
_MOST_PAUSES = 6


class Convoy:
    def __init__(self, in_progress: Callable[[], int]) -> None:
        """`in_progress` counts the coordinator's puts and gets."""
        self._in_progress = in_progress
        self._members = 0
        self._departure = asyncio.Event()

    async def await_company(self, shard_bytes: int) -> None:
        """Before a put or get turns to the nodes. A large one does not wait, nor one that is alone."""
        if shard_bytes <= limits.SMALL_BYTES and self._in_progress() > 1:
            await self.join()

    async def join(self) -> None:
        """Returns in the same turn of the loop as for all who joined meanwhile."""
        self._members += 1
        if self._members == 1:
            self._pause(_MOST_PAUSES)
        await self._departure.wait()

    def _pause(self, pauses_left: int) -> None:
        asyncio.get_running_loop().call_later(_PAUSE_SECONDS, self._look, self._members, pauses_left - 1)

    def _look(self, members_before: int, pauses_left: int) -> None:
        if pauses_left and members_before < self._members < limits.BATCH_ENTRIES:
            self._pause(pauses_left)
        else:
            self._departure.set()
            self._members, self._departure = 0, asyncio.Event()
