"""Direct reads: holds a version for its reader, grants its shards, and counts what the nodes have sent."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import segments
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.keys import names
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.objects.budget import Share
from rackmsr_coordinator.objects.reading import Found
from rackmsr_proto import grants, limits
from rackmsr_proto.errors import PeerFault, PreconditionFailed
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.rpc.meter import CLIENT, Meter
from rackmsr_proto.rpc.network import Network
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.direct_pb2 import Grant, Route
from rackmsr_proto.v1.peer_pb2 import Door, ShardId
from rackmsr_proto.v1.storage_pb2 import Extent, Version
from rackmsr_proto.v1.store_pb2 import GetRequest

# Of one route. Grants for more would expire before most readers came to them.
_LEGS = 8
# A node that is slower than this adds its counts with its next ping.
_COUNTING_SECONDS = 1.0


class Hold:
    def __init__(self, name: bytes, found: Found, share: Share) -> None:
        self.name = name
        self.found = found
        self.is_used = asyncio.Event()
        self._share = share

    async def wait_until_forsaken(self) -> None:
        with suppress(TimeoutError):
            while True:
                with self._share.idle():
                    async with asyncio.timeout(limits.CLIENT_IDLE_SECONDS):
                        await self.is_used.wait()
                self.is_used.clear()


class _Seen(NamedTuple):
    door: Door
    # By this coordinator's monotonic clock, and so no earlier than the node read its own.
    at: float


class DirectReads:
    def __init__(
        self,
        catalog: Database,
        roster: Roster,
        network: Network,
        meter: Meter,
        clock: Clock,
        randomness: Randomness,
    ) -> None:
        self._catalog = catalog
        self._roster = roster
        self._network = network
        self._meter = meter
        self._clock = clock
        self._randomness = randomness
        self._issuer = randomness.randrange(1 << 63)
        self._holds: dict[bytes, Hold] = {}
        self._seen: dict[Node, _Seen] = {}
        # Until when each node may send under a grant from here.
        self._granted: dict[Node, float] = {}
        roster.on_door = self._hear

    def held(self, request: GetRequest) -> Found | None:
        """What the key held when the get that this request carries on began, if that still lasts here."""
        hold = self._holds.get(request.hold)
        if hold is None or names.split(hold.found.version.key)[0] != request.key:
            return None
        hold.is_used.set()
        return hold.found

    @contextmanager
    def holding(self, found: Found, share: Share) -> Iterator[Hold]:
        """Requests can name the version during the block. The caller keeps it from being collected."""
        hold = Hold(self._randomness.randbytes(16), found, share)
        share.shrink(limits.PIECE_BYTES // 16 + found.version.ByteSize())  # A call, and no message.
        self._holds[hold.name] = hold
        try:
            yield hold
        finally:
            del self._holds[hold.name]

    async def renew(self, request: GetRequest) -> Route:
        if not (found := self.held(request)):
            raise PreconditionFailed("this coordinator has no such hold. Get the rest anew")
        size = found.version.size
        end = min(size, request.offset + request.length) if request.HasField("length") else size
        return await self.route(found.version, request.offset, end)

    async def route(self, version: Version, start: int, end: int) -> Route:
        """For the first of the bytes [start, end) of a large object."""
        asked = self._clock.monotonic()  # The reader's right was checked by now, however long the rest takes.
        wanted = [part for _, part in zip(range(_LEGS), _parts(version, start, end), strict=False)]
        ids = [extent.segment_id for extent, _, _ in wanted]
        stored = {segment.id: segment for segment in await self._catalog.look_up(segments.by_ids, ids)}
        route = Route()
        for extent, offset, span in wanted:
            segment = stored.get(extent.segment_id)
            if not (segment and segment.shards):
                break
            needed = _stripes_by_shard(segment.geometry, span)
            nodes = {index: node for index in needed if (node := self._server(segment, index))}
            if len(nodes) < len(needed):
                break
            leg = route.legs.add(
                offset=offset, start=span.start, end=span.stop, geometry=segment.message.geometry
            )
            for index, node in nodes.items():
                shard = ShardId(segment_id=segment.id, index=index)
                source = leg.sources[index]
                source.node, source.digest = node.name, segment.message.digests[index]
                source.host = node.endpoint.address.rpartition(":")[0].strip("[]")
                source.address = await self._address(node)
                source.grant.CopyFrom(self._grant(node, shard, needed[index], asked + grants.LIFE_SECONDS))
        return route

    async def count(self) -> None:
        """Bring the meter up to date with the nodes that may have sent something since they last said."""

        async def ask(node: Node) -> None:
            with suppress(PeerFault):
                self._hear(node, (await self._roster.peer(node).ping(_COUNTING_SECONDS)).door)

        behind = [node for node, until in self._granted.items() if node.up and self._seen[node].at < until]
        await asyncio.gather(*map(ask, behind))

    def _server(self, segment: Stored, index: int) -> Node | None:
        shard = segment.shards[index]
        node = self._roster.nodes.get(shard.node)
        if not (node and node.up and shard.state == ShardState.SOUND and node in self._seen):
            return None
        # A reader that finds a door shut keeps away for a while, so it is not sent to one that seems to be.
        return node if self._seen[node].door.address and not self._roster.peer(node).has_hung_up else None

    async def _address(self, node: Node) -> str:
        """A name such as a container's means nothing to a client outside, so it is looked up here."""
        host, _, port = self._seen[node].door.address.rpartition(":")
        return f"{host or await self._network.resolve(node.endpoint.address.rpartition(':')[0])}:{port}"

    def _grant(self, node: Node, shard: ShardId, stripes: range, until: float) -> Grant:
        door, seen_at = self._seen[node]
        self._granted[node] = max(until, self._granted.get(node, until))
        terms = Grant.Terms(
            shard=shard,
            first_stripe=stripes.start,
            stripe_count=len(stripes),
            expires=door.clock + until - seen_at,
            issuer=self._issuer,
        )
        return grants.sign(door.key, terms)

    def _hear(self, node: Node, door: Door) -> None:
        """A node reports totals, so a ping that is lost or overtaken loses no count."""
        known = self._seen[node].door if node in self._seen else Door()
        if known.key != door.key:
            known = Door()
        elif door.clock < known.clock:
            return
        self._seen[node] = _Seen(door, self._clock.monotonic())
        now, before = (each.served.get(self._issuer) or Door.Served() for each in (door, known))
        if now.request_bytes < before.request_bytes:  # The node had forgotten this issuer.
            before = Door.Served()
        if now != before:
            payload, wire = now.payload_bytes - before.payload_bytes, now.wire_bytes - before.wire_bytes
            self._meter.count(node.rack, CLIENT, "get", payload, wire)
            self._meter.count(CLIENT, node.rack, "get", 0, now.request_bytes - before.request_bytes)


def _parts(version: Version, start: int, end: int) -> Iterator[tuple[Extent, int, range]]:
    """The extents with bytes in [start, end): each with its offset in the object, and which of its bytes."""
    offset = 0
    for extent in version.extents:
        if span := range(max(start - offset, 0), min(end - offset, extent.size)):
            yield extent, offset, span
        offset += extent.size


def _stripes_by_shard(geometry: Geometry, span: range) -> dict[int, range]:
    """The stripes in which each data shard has some of these bytes of its segment."""
    first, last = span[0] // geometry.stripe_bytes, span[-1] // geometry.stripe_bytes
    head, tail = (geometry.slices(stripe, span.start, span.stop) for stripe in (first, last))
    stripes = {
        shard: range(first + (shard not in head), last + (shard in tail)) for shard in range(geometry.k)
    }
    return {shard: found for shard, found in stripes.items() if found}
