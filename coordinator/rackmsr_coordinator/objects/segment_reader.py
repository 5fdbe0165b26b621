"""Reads one segment: data shards as they are while their nodes answer, and a decode from any k when not."""

import asyncio
from collections.abc import AsyncGenerator, Collection

from rackmsr_codec import Code
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import segments
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.schema import SegmentState, ShardState
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.buffers import empty_pieces
from rackmsr_proto import limits
from rackmsr_proto.errors import PeerFault, Unavailable
from rackmsr_proto.frames import Buffer
from rackmsr_proto.keys import quote
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.meter import Tally
from rackmsr_proto.rpc.peers import Wait
from rackmsr_proto.rpc.streams import Inflow, SmallInflow
from rackmsr_proto.v1.node_pb2 import ReadRequest

# How long a node is waited for: when another can take its place, and when none can.
SPARE_PATIENCE = Wait(1.5, on_stuck_disk=1.5)
_NEEDED_PATIENCE = Wait(4.0)
# Small pieces that all come within this need no task and no watch each, which cost as much as reading them.
_PROMPT_SECONDS = 0.1

Stripes = AsyncGenerator[list[Buffer]]


def require_stored(segment: Stored | None, key: str) -> Stored:
    if segment and segment.state == SegmentState.LOST:
        raise Unavailable(
            f"cannot read {quote(key)}: no shard of one of its segments has been found. "
            "With more nodes up, run `rackmsr recover-catalog` again"
        )
    if segment is None or not segment.shards:
        raise Unavailable(f"{quote(key)} was replaced while this read was stalled. Read it again")
    return segment


async def _come_promptly(inflows: Collection[Inflow | SmallInflow]) -> bool:
    """Whether these are all small, and all answered soon. If so, taking from them will not wait."""
    replies = [inflow.reply for inflow in inflows if isinstance(inflow, SmallInflow)]
    if not replies or len(replies) < len(inflows):
        return False
    _, late = await asyncio.wait(replies, timeout=_PROMPT_SECONDS)
    return not late


class SegmentReader:
    """For one call of `stripes` or `window`. `key` is what its errors speak of."""

    def __init__(
        self, code: Code, catalog: Database, roster: Roster, tally: Tally, segment: Stored, key: str
    ) -> None:
        self._code = code
        self._catalog = catalog
        self._roster = roster
        self._tally = tally
        self._segment = segment
        self._key = key
        self._geometry = segment.geometry
        self._last_stripe = 0
        # Of each sub-chunk, if not all of it.
        self._columns: range | None = None
        # Each stands at the start of the stripe that is wanted next.
        self._inflows: dict[int, Inflow | SmallInflow] = {}
        self._failed: set[int] = set()

    async def stripes(self, start: int, end: int) -> Stripes:
        """The segment's bytes [start, end)."""
        geometry = self._geometry
        self._last_stripe = (end - 1) // geometry.stripe_bytes
        try:
            for stripe in range(start // geometry.stripe_bytes, self._last_stripe + 1):
                slices = geometry.slices(stripe, start, end)
                pieces = await self._fetch(stripe, slices.keys())
                yield [memoryview(pieces[shard])[part] for shard, part in slices.items()]
        finally:
            self._close()

    async def window(self, stripe: int, shards: Collection[int], columns: range) -> dict[int, Buffer]:
        """These columns of each sub-chunk that shards out of reach have in the stripe.

        The code ties a shard's layers together but not its columns, so only those are fetched.
        """
        self._last_stripe, self._columns, self._failed = stripe, columns, set(shards)
        try:
            return await self._fetch(stripe, shards)
        finally:
            self._close()

    def _close(self) -> None:
        while self._inflows:
            self._inflows.popitem()[1].close()

    def _width(self, stripe: int) -> int:
        return len(self._columns) if self._columns else self._geometry.width(stripe)

    async def _fetch(self, stripe: int, wanted: Collection[int]) -> dict[int, Buffer]:
        """At least the wanted shards' pieces of this stripe."""
        k = self._geometry.k
        pieces: dict[int, Buffer] = {}
        looked_again = False
        while len(pieces) < k and not all(shard in pieces for shard in wanted):
            usable = [shard for shard in self._candidates(desperate=looked_again) if shard not in pieces]
            if all(shard in usable or shard in pieces for shard in wanted):
                chosen = [shard for shard in wanted if shard not in pieces]
            elif len(pieces) + len(usable) >= k:
                usable.sort(key=lambda shard: (shard not in wanted, shard not in self._inflows))
                chosen = usable[: k - len(pieces)]
            elif not looked_again:
                looked_again = True
                await self._look_again()
                continue
            else:
                raise Unavailable(
                    f"cannot read {quote(self._key)}: found {len(pieces) + len(usable)} shards "
                    f"and need {k}. `rackmsr status` shows which nodes are down"
                )
            await self._take_all(chosen, stripe, pieces)
        for shard in self._inflows.keys() - pieces.keys():
            self._inflows.pop(shard).close()
        if lost := tuple(shard for shard in wanted if shard not in pieces):
            await self._decode(pieces, lost, self._width(stripe))
        return pieces

    def _candidates(self, *, desperate: bool = False) -> list[int]:
        """When desperate, also shards known to be bad: a corrupt one may be sound in this stripe."""
        nodes = self._roster.nodes
        return [
            index
            for index, shard in enumerate(self._segment.shards)
            if index not in self._failed
            and (desperate or shard.state == ShardState.SOUND)
            and (index in self._inflows or (shard.node in nodes and nodes[shard.node].up))
        ]

    async def _look_again(self) -> None:
        """Nodes may have come back, and shards may have been rebuilt or moved."""
        await self._roster.check()
        self._segment = require_stored(
            await self._catalog.look_up(segments.by_id, self._segment.id), self._key
        )
        self._failed.clear()

    async def _take_all(self, shards: list[int], stripe: int, pieces: dict[int, Buffer]) -> None:
        """Adds the pieces that come, and marks the other shards as failed."""
        size = self._geometry.layers * self._width(stripe)
        for shard in shards:
            if shard not in self._inflows:
                try:
                    self._inflows[shard] = self._open(shard, stripe, size)
                except PeerFault as error:
                    await self._fail(shard, error)
        inflows = {shard: self._inflows[shard] for shard in shards if shard in self._inflows}

        async def take(shard: int) -> None:
            try:
                pieces[shard] = await inflows[shard].take(size)
            except PeerFault as error:
                await self._fail(shard, error)

        if await _come_promptly(inflows.values()):
            for shard in inflows:
                await take(shard)
        else:
            await asyncio.gather(*map(take, inflows))

    async def _fail(self, shard: int, error: PeerFault) -> None:
        self._failed.add(shard)
        if inflow := self._inflows.pop(shard, None):
            inflow.close()
        await self._roster.blame(error.fault)

    def _open(self, shard: int, stripe: int, size: int) -> Inflow | SmallInflow:
        roster = self._roster
        count = self._last_stripe + 1 - stripe
        request = ReadRequest()
        wanted = request.ranges.add(first_stripe=stripe, stripe_count=count)
        wanted.shard.segment_id, wanted.shard.index = self._segment.id, shard
        if self._columns:
            wanted.first_column, wanted.columns = self._columns.start, len(self._columns)
        node = roster.peer(roster.nodes[self._segment.shards[shard].node])
        if count == 1 and size <= limits.SMALL_BYTES:
            return SmallInflow(node, request, self._tally, self._patience)
        return Inflow(node, methods.READ, request, self._tally, patience=self._patience)

    def _patience(self) -> Wait:
        spare = len(self._candidates()) > self._geometry.k
        return SPARE_PATIENCE if spare else _NEEDED_PATIENCE

    async def _decode(self, pieces: dict[int, Buffer], lost: tuple[int, ...], width: int) -> None:
        have = tuple(sorted(pieces)[: self._geometry.k])
        decoded = empty_pieces(len(lost), self._geometry.layers * width)

        def decode() -> None:
            self._code.decoder(have, lost).run([pieces[shard] for shard in have], decoded, width)

        await asyncio.to_thread(decode)  # A new pattern has its program compiled first.
        pieces.update(zip(lost, decoded, strict=True))
