"""A large get's messages, within its share of the memory."""

from collections import deque
from collections.abc import Callable, Sequence

from rackmsr_coordinator.objects.budget import Share
from rackmsr_coordinator.objects.segment_reader import Stripes
from rackmsr_proto import limits
from rackmsr_proto.frames import Buffer
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.rpc.chores import Spawn


class Spool:
    """`read` gives the stripes from a position to the end. Always `close` this."""

    def __init__(
        self, read: Callable[[int], Stripes], span: range, geometry: Geometry, share: Share, spawn: Spawn
    ) -> None:
        self._read = read
        self._position, self._end = span.start, span.stop
        self._share = share
        self._spawn = spawn
        self._stripes: Stripes | None = None
        self._messages: deque[Sequence[Buffer]] = deque()
        # This stripe, the next, and two messages from each node. A decode reads k pieces for one.
        buffers = 2 * geometry.stripe_bytes + 2 * geometry.k * limits.PIECE_BYTES
        self._working_bytes = min(buffers, 2 * geometry.k * len(span))
        share.shed = self._shed

    async def next(self) -> Sequence[Buffer] | None:
        if self._position == self._end:
            return None
        if not self._messages:
            await self._share.work(self._working_bytes)
            self._stripes = self._stripes or self._read(self._position)
            parts = await anext(self._stripes)
            count = max(1, limits.PIECE_BYTES // max(map(len, parts)))
            self._messages.extend(parts[first : first + count] for first in range(0, len(parts), count))
        self._position += sum(map(len, self._messages[0]))
        return self._messages.popleft()

    async def close(self) -> None:
        if self._stripes:
            await self._stripes.aclose()

    def _shed(self) -> None:
        self._messages.clear()
        if stripes := self._stripes:
            self._stripes = None
            self._spawn(_close(stripes))


async def _close(stripes: Stripes) -> None:
    await stripes.aclose()
