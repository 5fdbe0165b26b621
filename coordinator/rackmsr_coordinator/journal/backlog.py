"""How much waits to be packed, as writers and the packer tell each other. It bounds the journals."""

import asyncio
from contextlib import suppress

from rackmsr_proto.errors import Unavailable

# Of a full pack. See `catalog.keys.records` for what a weight is.
PACK_WEIGHT = 16 << 20
MOST_WEIGHT = 3 * PACK_WEIGHT
_PATIENCE_SECONDS = 30.0
_PAUSE_SECONDS = 0.25


class Backlog:
    def __init__(self) -> None:
        self.weight = 0
        # A writer is waiting, so even a little is worth packing.
        self.is_pressing = False
        self._trouble = ""
        self._wanted = asyncio.Event()
        self._round_ended = asyncio.Event()

    def grown_to(self, weight: int) -> None:
        if self.weight < PACK_WEIGHT <= weight:
            self._wanted.set()
        self.weight = weight

    async def await_room(self) -> None:
        """Before a put."""
        if self.weight < MOST_WEIGHT:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_SECONDS):
                while self.weight >= MOST_WEIGHT:
                    await self.press()
                return
        raise Unavailable(
            f"the journals are full, and {self._trouble or 'packing is slow'}. Nothing was changed"
        )

    async def press(self) -> None:
        """Have the packer do a round, and wait for that within a bound."""
        before, self.is_pressing = self.weight, True
        self._wanted.set()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._round_ended.wait(), _PATIENCE_SECONDS)
        if self.weight >= before:
            await asyncio.sleep(_PAUSE_SECONDS)

    async def rest(self, seconds: float) -> None:
        """For the packer, between rounds."""
        alarm = asyncio.get_running_loop().call_later(seconds, self._wanted.set)
        try:
            await self._wanted.wait()
        finally:
            alarm.cancel()
        self._wanted.clear()

    def end_round(self, trouble: str = "") -> None:
        self.is_pressing, self._trouble = False, trouble and f"packing failed: {trouble}"
        self._round_ended.set()
        self._round_ended = asyncio.Event()
