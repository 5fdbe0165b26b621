"""A request's waits for its client, which can be watched and cut short."""

import asyncio
import fcntl
import termios
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

from aiohttp import web


class Patience:
    def __init__(self, request: web.BaseRequest) -> None:
        self._request = request
        self._wait: asyncio.Timeout | None = None
        self._backlog: object = None
        self._since = 0.0
        self.ended = False

    @asynccontextmanager
    async def waiting(self, seconds: float) -> AsyncIterator[None]:
        """Raises TimeoutError after `seconds`, or on `end`."""
        try:
            async with asyncio.timeout(seconds) as self._wait:
                self._backlog = None
                yield
        finally:
            self._wait = None

    def silent_seconds(self) -> float:
        """For how long calls of this have found the same wait, with not a byte taken by the client."""
        if not self._wait or self._wait.expired():
            return 0.0
        if (backlog := self._unsent()) != self._backlog:
            self._backlog, self._since = backlog, time.monotonic()
        return time.monotonic() - self._since

    def end(self) -> None:
        assert self._wait
        self.ended = True
        self._wait.reschedule(0)

    @contextmanager
    def unread(self) -> Iterator[None]:
        """Leaves the rest of the body with the client meanwhile."""
        transport = self._request.transport
        if not transport or not transport.is_reading() or self._request.content.is_eof():
            yield
            return
        transport.pause_reading()
        try:
            yield
        finally:
            if not transport.is_closing():
                transport.resume_reading()

    def _unsent(self) -> tuple[int, bytes]:
        """Here and in the kernel, whose buffer may take a slow reader many seconds to empty."""
        if transport := self._request.transport:
            with suppress(OSError, ValueError, TypeError):  # The socket has closed.
                queued = fcntl.ioctl(transport.get_extra_info("socket"), termios.TIOCOUTQ, bytes(4))
                return transport.get_write_buffer_size(), queued
        return 0, b""
