"""A relayer's writes to nodes, which let no shard become visible with a wrong digest."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from rackmsr_proto import checksums, limits
from rackmsr_proto.errors import PeerFault
from rackmsr_proto.frames import Buffer
from rackmsr_proto.rpc.meter import Tally
from rackmsr_proto.rpc.peers import Peer
from rackmsr_proto.rpc.streams import Outflow
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId, Ticket
from rackmsr_server.relayer.orders import Job, pick

# A node keeps a file open for each shard of a message.
_MOST_PIECES = 128


class Targets:
    """For each job, `add` its stripes and `seal` it; then `finish`. There is one call to each node."""

    def __init__(self, nodes: Sequence[Peer], tickets: Sequence[Ticket], tally: Tally) -> None:
        self._nodes = nodes
        self._tickets = tickets
        self._tally = tally
        self._outflows: dict[int, Outflow] = {}
        # By node, those that have not been sent.
        self._pieces: Counter[int] = Counter()
        # By shard, the checksums of what the present job has added.
        self._tables: defaultdict[int, bytearray] = defaultdict(bytearray)

    async def add(self, job: Job, pieces: Mapping[int, Buffer], width: int) -> None:
        for shard, piece in pieces.items():
            self._tables[shard] += checksums.table_entries(piece, width)
            outflow = await self._with_room(job.targets[shard], len(piece))
            outflow.add(ShardId(segment_id=job.segment.id, index=shard), job.geometry.layers, piece)

    async def seal(self, job: Job, shards: Sequence[int]) -> None:
        """Seals none of them unless all have the digests of their put."""
        names = [ShardId(segment_id=job.segment.id, index=shard) for shard in shards]
        for name in names:
            if checksums.digest(self._tables.pop(name.index, b"")) != job.segment.digests[name.index]:
                message = f"shard {name.segment_id.hex()}.{name.index} was rebuilt with the wrong digest"
                raise PeerFault(Fault(kind=Fault.WRONG_RESULT, shard=name, message=message))
        for name in names:
            outflow = await self._with_room(job.targets[name.index], len(job.message.segment))
            outflow.seal(name, job.message.segment)

    async def finish(self, sealed: int, fault: Fault | None) -> tuple[int, Fault | None]:
        """From the jobs sealed and what stopped the next, to the jobs durable and what stopped the next."""
        outflows = self._outflows.values()
        if fault and any(fault.peer == outflow.peer.name for outflow in outflows):
            return 0, fault
        for outcome in await asyncio.gather(*map(Outflow.finish, outflows), return_exceptions=True):
            if isinstance(outcome, PeerFault):
                return 0, outcome.fault
            if outcome:
                raise outcome
        return sealed, fault

    def close(self) -> None:
        for outflow in self._outflows.values():
            outflow.close()

    async def _with_room(self, node: int, size: int) -> Outflow:
        """Sends what it has if one more piece of this size would make too large a message."""
        if node not in self._outflows:
            self._outflows[node] = Outflow(pick(self._nodes, node), pick(self._tickets, node), self._tally)
        outflow = self._outflows[node]
        if outflow.worth_sending and (
            outflow.unsent_bytes + size > limits.PIECE_BYTES or self._pieces[node] >= _MOST_PIECES
        ):
            await outflow.flush()
            self._pieces[node] = 0
        self._pieces[node] += 1
        return outflow
