"""Who is served: a request queues briefly for a place, and one whose client has stalled gives way."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.patience import Patience

# Each holds what came in with its headers. s5cmd sends 256 requests at once.
QUEUED_REQUESTS = 512
# Long enough for a queue full of stalled clients to clear, and well under the 60 s that SDKs wait.
_QUEUE_SECONDS = 20.0
# Longer than TCP takes to send a lost packet again, a few times over.
_STALL_SECONDS = 3.0
_LOOK_SECONDS = 0.25


class Places:
    """Used from the event loop only."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._free = asyncio.Semaphore(count)
        self._served: set[Patience] = set()
        self._queued = 0
        self._next_look: asyncio.TimerHandle | None = None

    @asynccontextmanager
    async def take(self, client: Patience) -> AsyncIterator[None]:
        await (self._queue(client) if self._free.locked() else self._free.acquire())
        self._served.add(client)
        try:
            yield
        finally:
            self._served.remove(client)
            self._free.release()

    async def _queue(self, client: Patience) -> None:
        busy = f"the gateway is serving {self._count} requests"
        if self._queued >= QUEUED_REQUESTS:
            raise S3Error("SlowDown", f"{busy}, and {QUEUED_REQUESTS} more are waiting")
        self._queued += 1
        if not self._next_look:
            self._make_room()
        try:
            with client.unread():
                async with asyncio.timeout(_QUEUE_SECONDS):
                    await self._free.acquire()
        except TimeoutError:
            raise S3Error("SlowDown", f"{busy}, and had no place for {_QUEUE_SECONDS:.0f} s") from None
        finally:
            self._queued -= 1

    def _make_room(self) -> None:
        """Ends no more requests than are waiting."""
        self._next_look = None
        if not self._queued:
            return
        silences = {client: client.silent_seconds() for client in self._served if not client.ended}
        wanted = max(0, self._queued - (self._count - len(silences)))
        for client in sorted(silences, key=silences.__getitem__, reverse=True)[:wanted]:
            if silences[client] >= _STALL_SECONDS:
                client.end()
        self._next_look = asyncio.get_running_loop().call_later(_LOOK_SECONDS, self._make_room)
