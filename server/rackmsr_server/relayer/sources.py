"""A relayer's reads from nodes: one call to each node, however many segments an order has."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from rackmsr_codec.kernel import aligned_empty
from rackmsr_codec.repair import Read
from rackmsr_proto.frames import Buffer, Frame
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.meter import Tally
from rackmsr_proto.rpc.peers import Peer
from rackmsr_proto.rpc.streams import Inflow
from rackmsr_proto.v1.node_pb2 import ReadReply, ReadRequest
from rackmsr_proto.v1.peer_pb2 import ShardId
from rackmsr_server.relayer.orders import HelperPart, PartnerPart

# By shard index.
Placement = Mapping[int, Peer]


class Sources:
    """Call `want` for every segment, then `open`, then take their stripes in the same order."""

    def __init__(self, tally: Tally) -> None:
        # By rack, what its nodes say that they read.
        self.read_bytes: defaultdict[str, int] = defaultdict(int)
        self._tally = tally
        self._requests: defaultdict[Peer, ReadRequest] = defaultdict(ReadRequest)
        self._inflows: dict[Peer, Inflow] = {}

    def want(
        self, segment_id: bytes, geometry: Geometry, reads: Sequence[Read], placement: Placement
    ) -> None:
        for read in reads if geometry.stripes else ():
            self._requests[placement[read.shard]].ranges.add(
                shard=ShardId(segment_id=segment_id, index=read.shard),
                stripe_count=geometry.stripes,
                layers=read.layers if len(read.layers) < geometry.layers else (),
            )

    def open(self) -> None:
        for node, request in self._requests.items():
            inspect = partial(self._count, node.rack)
            self._inflows[node] = Inflow(node, methods.READ, request, self._tally, inspect=inspect)

    async def take(self, reads: Sequence[Read], placement: Placement, width: int) -> list[Buffer]:
        return [await self._inflows[placement[read.shard]].take(len(read.layers) * width) for read in reads]

    async def combine(self, part: HelperPart, placement: Placement, width: int, sums: Buffer) -> None:
        """Overwrite `sums` with a helper rack's message for the next stripe."""
        part.program.run(await self.take(part.reads, placement, width), [sums], width)

    async def finish(
        self, part: PartnerPart, placement: Placement, width: int, solved: Sequence[Buffer]
    ) -> list[Buffer]:
        """The next stripe of a partner rack's shards, from the host's part of each."""
        pieces: list[Buffer] = [aligned_empty(len(each)).data for each in solved]
        part.program.run([*await self.take(part.reads, placement, width), *solved], pieces, width)
        return pieces

    def close(self) -> None:
        for inflow in self._inflows.values():
            inflow.close()

    def _count(self, rack: str, frame: Frame[ReadReply]) -> None:
        self.read_bytes[rack] += frame.fields.read_bytes
