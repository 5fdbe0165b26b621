"""A request's body, carried from the event loop to the thread that stores it."""

import asyncio
import concurrent.futures
from collections.abc import Iterator

from aiohttp import web
from aiohttp.http import HttpProcessingError

from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.patience import Patience

# What one trip to the event loop fetches. A smaller body is read before any thread is involved.
_BATCH_BYTES = 1 << 20
_SILENCE_SECONDS = 60.0


class Body:
    """Iterate over it in any thread but the loop's. The client is asked to send only when it is read."""

    def __init__(self, request: web.BaseRequest, patience: Patience) -> None:
        self._request = request
        self._patience = patience
        self._loop = asyncio.get_running_loop()
        self._expects_continue = request.headers.get("Expect", "").lower() == "100-continue"
        self._ready: list[bytes] = []
        self._reading: asyncio.Task[object] | None = None
        self._closed = False
        self.ended = False
        self.received_bytes = 0

    async def read_if_small(self) -> None:
        if not self._request.body_exists or 0 < (self._request.content_length or 0) < _BATCH_BYTES:
            self._ready += await self._batch()

    async def peek(self, count: int) -> bytes:
        """At least the first `count` bytes, if it has so many. Iteration still gives them."""
        self._ready = await self._batch(count)
        return b"".join(piece[:count] for piece in self._ready)

    def __iter__(self) -> Iterator[bytes]:
        yield from self._ready
        while not self.ended:
            try:
                yield from asyncio.run_coroutine_threadsafe(self._batch(), self._loop).result()
            except concurrent.futures.CancelledError:
                raise _cut_off() from None

    async def close(self) -> None:
        """gRPC may still be waiting for a batch after its call has failed, and aiohttp wants the rest."""
        self._closed = True
        if reading := self._reading:
            reading.cancel()
            await asyncio.wait([reading])

    async def _batch(self, count: int = _BATCH_BYTES) -> list[bytes]:
        if self._closed:
            raise _cut_off()
        content, pieces = self._request.content, []
        enough = self.received_bytes + count
        self._reading = asyncio.current_task()
        try:
            if self._expects_continue:
                self._expects_continue = False
                await self._request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            while self.received_bytes < enough and not content.at_eof():
                async with self._patience.waiting(_SILENCE_SECONDS):
                    piece, _ = await content.readchunk()
                pieces += [piece] if piece else []
                self.received_bytes += len(piece)
        except TimeoutError:
            when = "while other requests waited" if self._patience.ended else f"for {_SILENCE_SECONDS:.0f} s"
            raise S3Error("RequestTimeout", f"no part of the body came {when}") from None
        except (OSError, RuntimeError, HttpProcessingError, web.RequestPayloadError):
            # RuntimeError is how aiohttp says that the connection had closed before this read began.
            raise _cut_off() from None
        finally:
            self._reading = None
        self.ended = content.at_eof()
        return pieces


def _cut_off() -> S3Error:
    return S3Error("IncompleteBody", "the body broke off before its end")
