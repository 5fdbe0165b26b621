"""Encodes one segment and streams its shards to their nodes."""

import asyncio
import dataclasses
import itertools
import logging
from collections.abc import Awaitable, Callable, Sequence

from rackmsr_coordinator.catalog.segments import Written
from rackmsr_coordinator.members import placement
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.objects.buffers import empty_pieces
from rackmsr_coordinator.objects.convoy import Convoy
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto import checksums, limits
from rackmsr_proto.errors import InvalidArgument, NoSpace, PeerFault, Unavailable, peer_failed
from rackmsr_proto.frames import Buffer
from rackmsr_proto.rpc.meter import Tally
from rackmsr_proto.rpc.streams import Outflow
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId
from rackmsr_proto.v1.storage_pb2 import Segment, Version

log = logging.getLogger(__name__)

# How long a silent node is waited for: when the quorum stands without it, and when it does not.
_SPARE_PATIENCE_SECONDS = 4.0
_NEEDED_PATIENCE_SECONDS = 10.0
# Smaller pieces are encoded sooner than a thread could be woken.
_THREAD_PIECE_BYTES = 32 << 10
_FAULTS_NAMED = 3


class SegmentWriters:
    def __init__(
        self, scheme: Scheme, roster: Roster, convoy: Convoy, tally: Tally, randomness: Randomness
    ) -> None:
        self._scheme = scheme
        self._roster = roster
        self._convoy = convoy
        self._tally = tally
        self._randomness = randomness
        self._turns = itertools.count(randomness.randrange(scheme.profile.n))

    async def open(self, owner: bytes, quorum: int, expected_bytes: int) -> "SegmentWriter":
        """A new segment, with its nodes chosen."""
        profile, segment_id, turn = self._scheme.profile, self._randomness.randbytes(16), next(self._turns)
        shard_bytes = -(-expected_bytes // profile.k)

        def choose() -> list[Node]:
            nodes = self._roster.nodes.values()
            return placement.place(
                segment_id, nodes, profile.racks, profile.nodes_per_rack, shard_bytes, turn
            )

        nodes = choose()
        if sum(node.up for node in nodes) < quorum:
            await self._roster.check()  # Nobody is refused on old news.
            nodes = choose()
        writer = SegmentWriter(self._scheme, self._roster, self._convoy, segment_id, owner, quorum)
        writer.connect(nodes, self._tally)
        return writer


class SegmentWriter:
    """Set `serial` from the catalog, `write` each stripe, `seal`; and always `close`."""

    def __init__(
        self, scheme: Scheme, roster: Roster, convoy: Convoy, segment_id: bytes, owner: bytes, quorum: int
    ) -> None:
        self.id = segment_id
        self.serial = 0
        self.size = 0
        self.nodes: list[Node] = []
        self._scheme = scheme
        self._roster = roster
        self._convoy = convoy
        self._owner = owner
        self._quorum = quorum
        self._shards = [ShardId(segment_id=self.id, index=index) for index in range(scheme.profile.n)]
        self._tables = [bytearray() for _ in self._shards]
        self._outflows: dict[int, Outflow] = {}
        self._faults: dict[int, Fault] = {}
        self._sending: list[asyncio.Task[None]] = []

    def connect(self, nodes: list[Node], tally: Tally) -> None:
        self.nodes = nodes
        for index, node in enumerate(self.nodes):
            if node.up:
                self._outflows[index] = Outflow(self._roster.peer(node), tally, self._patience)
            else:
                self._faults[index] = peer_failed(node.name, f"{node.name} is down").fault
        self._require_quorum()

    async def write(self, pieces: Sequence[Buffer], size: int) -> None:
        """One stripe, as k equal pieces with `size` bytes of the user's. It is still on its way on return."""
        if len(pieces[0]) < _THREAD_PIECE_BYTES:
            encoded = self._encode(pieces)
        else:
            encoded = await asyncio.to_thread(self._encode, pieces)
        self.size += size
        await self._settle()
        for index, outflow in self._outflows.items():
            outflow.add(self._shards[index], self._scheme.geometry.layers, encoded[index])
        if any(outflow.worth_sending for outflow in self._outflows.values()):
            self._start(Outflow.flush)

    async def seal(self, version: Version | None) -> Written:
        """Returns once a quorum of shards is durable and the other nodes have failed."""
        geometry = dataclasses.replace(self._scheme.geometry, size=self.size)
        descriptor = Segment(
            id=self.id,
            cluster_id=self._scheme.cluster_id,
            profile=self._scheme.stored_profile,
            geometry=geometry.to_message(),
            digests=[checksums.digest(table) for table in self._tables],
            nodes=[node.name for node in self.nodes],
            write_id=self._owner,
            version=version,
        ).SerializeToString()
        if len(descriptor) > limits.DESCRIPTOR_BYTES:
            raise InvalidArgument("the object has too many segments and parts to describe")
        await self._convoy.await_company(geometry.shard_bytes)
        await self._settle()
        for index, outflow in self._outflows.items():
            outflow.seal(self._shards[index], descriptor)
        self._start(Outflow.finish)
        await self._settle()
        self._outflows.clear()
        self._tables.clear()
        return Written(self.serial, self.id, descriptor, geometry.shard_bytes, sorted(self._faults))

    def close(self) -> None:
        for task in self._sending:
            task.cancel()
        for outflow in self._outflows.values():
            outflow.close()

    def _encode(self, pieces: Sequence[Buffer]) -> list[Buffer]:
        size = len(pieces[0])
        width = size // self._scheme.geometry.layers
        parity = empty_pieces(self._scheme.profile.r, size)
        self._scheme.code.encoder().run(pieces, parity, width)
        encoded = [*pieces, *parity]
        for table, piece in zip(self._tables, encoded, strict=True):
            table += checksums.table_entries(piece, width)
        return encoded

    def _start(self, action: Callable[[Outflow], Awaitable[None]]) -> None:
        self._sending = [asyncio.create_task(self._attempt(index, action)) for index in self._outflows]

    async def _attempt(self, index: int, action: Callable[[Outflow], Awaitable[None]]) -> None:
        try:
            await action(self._outflows[index])
        except PeerFault as error:
            log.warning("shard %s.%d was not written: %s", self.id.hex(), index, error)
            self._outflows.pop(index).close()
            self._faults[index] = error.fault
            await self._roster.blame(error.fault)

    async def _settle(self) -> None:
        await asyncio.gather(*self._sending)
        self._sending = []
        self._require_quorum()

    def _patience(self) -> float:
        return _SPARE_PATIENCE_SECONDS if len(self._outflows) > self._quorum else _NEEDED_PATIENCE_SECONDS

    def _require_quorum(self) -> None:
        if len(self._outflows) >= self._quorum:
            return
        faults = sorted(self._faults.values(), key=lambda fault: (fault.kind != Fault.DISK_FULL, fault.peer))
        causes = "; ".join(fault.message for fault in faults[:_FAULTS_NAMED])
        more = f"; and {len(faults) - _FAULTS_NAMED} more" if len(faults) > _FAULTS_NAMED else ""
        kind = NoSpace if faults[0].kind == Fault.DISK_FULL else Unavailable
        raise kind(
            f"only {len(self._outflows)} of {len(self.nodes)} shards can be written, and the write quorum is "
            f"{self._quorum}. Nothing was changed ({causes}{more})"
        )
