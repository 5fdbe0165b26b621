"""What a node does for clients: it sends the stripes that a coordinator has granted, and counts them."""

from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import aclosing

from rackmsr_proto import grants
from rackmsr_proto.errors import Unauthenticated, Unavailable
from rackmsr_proto.frames import PREFIX_BYTES
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1 import peer_pb2
from rackmsr_proto.v1.direct_pb2 import FetchReply, FetchRequest
from rackmsr_server.drafts import Drafts, bulk_bytes
from rackmsr_server.node.disk import Disk

# Each keeps a file open and up to three messages in memory. Further readers go through their coordinators.
_MOST_STREAMS = 32
# Coordinators, and earlier lives of them, whose counts are kept.
_MOST_ISSUERS = 64

# A message, and how many bytes of it are the shard's.
_Sent = tuple[bytes, int]


class Door:
    """`in_thread` runs a generator that blocks."""

    def __init__(
        self,
        disk: Disk,
        in_thread: Callable[[Generator[_Sent]], AsyncGenerator[_Sent]],
        clock: Clock,
        randomness: Randomness,
    ) -> None:
        self._disk = disk
        self._in_thread = in_thread
        self._clock = clock
        self._key = randomness.randbytes(grants.KEY_BYTES)
        self._streams = 0
        # By issuer, from the least recent.
        self._served: dict[int, peer_pb2.Door.Served] = {}

    def report(self, address: str) -> peer_pb2.Door:
        return peer_pb2.Door(
            address=address, key=self._key, clock=self._clock.monotonic(), served=self._served
        )

    async def fetch(self, request: FetchRequest) -> AsyncGenerator[bytes]:
        terms = grants.verify(self._key, request.grant)
        grants.require_current(terms, self._clock.monotonic())
        granted = range(terms.first_stripe, terms.first_stripe + terms.stripe_count)
        if request.first_stripe not in granted:
            raise Unauthenticated(f"the grant does not cover stripe {request.first_stripe}")
        if self._streams >= _MOST_STREAMS:
            raise Unavailable(f"{self._disk.node} is busy with {self._streams} direct reads")
        self._streams += 1
        try:
            messages = self._messages(terms.shard, range(request.first_stripe, granted.stop))
            self._count(terms.issuer).request_bytes += request.ByteSize() + PREFIX_BYTES
            async with aclosing(self._in_thread(messages)) as ready:
                async for message, payload_bytes in ready:
                    grants.require_current(terms, self._clock.monotonic())
                    served = self._count(terms.issuer)
                    served.payload_bytes += payload_bytes
                    served.wire_bytes += len(message) + PREFIX_BYTES
                    yield message
        finally:
            self._streams -= 1

    def _count(self, issuer: int) -> peer_pb2.Door.Served:
        served = self._served[issuer] = self._served.pop(issuer, peer_pb2.Door.Served())
        if len(self._served) > _MOST_ISSUERS:
            del self._served[next(iter(self._served))]
        return served

    def _messages(self, shard: peer_pb2.ShardId, stripes: range) -> Generator[_Sent]:
        with self._disk.open(shard) as reader:
            reader.require(stripes, ())
            fields, geometry, drafts = FetchReply(table=reader.table), reader.geometry, Drafts()
            step = bulk_bytes() // (geometry.layers * geometry.subchunk_size)
            for first in range(0, len(stripes), step):
                size = reader.size(stripes[first : first + step], ())
                with drafts.extend(size) as room:
                    # A reader that finds rot turns to its coordinator, whose read has the shard marked.
                    reader.read_unchecked(room, stripes[first])
                yield drafts.finish(fields), size
                fields.Clear()
