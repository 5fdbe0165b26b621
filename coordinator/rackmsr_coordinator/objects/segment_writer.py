"""Encodes one segment and streams its shards to their nodes."""

import asyncio
import dataclasses
import itertools
import logging
import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from sqlalchemy import Connection

from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import segments, trash
from rackmsr_coordinator.catalog.files.segments import Written
from rackmsr_coordinator.catalog.keys import packs
from rackmsr_coordinator.members import placement
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.objects.buffers import empty_pieces
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto import checksums, limits
from rackmsr_proto.errors import PeerFault, RackmsrError
from rackmsr_proto.frames import Buffer
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.rpc.meter import COORDINATOR, Meter, Tally
from rackmsr_proto.rpc.peers import Wait
from rackmsr_proto.rpc.streams import Outflow
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId
from rackmsr_proto.v1.storage_pb2 import Segment

log = logging.getLogger(__name__)

# How long a silent node is waited for: when the quorum stands without it, and when it does not.
_SPARE_PATIENCE = Wait(4.0)
_NEEDED_PATIENCE = Wait(10.0)
# Once a quorum is through a step, the others have this long: if silent or on a stuck disk, and if only slow.
# A slow one also gets as long again as the quorum took, since the links may be what is slow.
_GRACE_SECONDS = 1.75
_SLOW_GRACE_SECONDS = 10.0
# Smaller pieces are encoded sooner than a thread could be woken.
_THREAD_PIECE_BYTES = 32 << 10
# A stripe waits so long for the next, to share its messages. A node's cost is mostly by the message.
_LINGER_SECONDS = 0.2


class SegmentWriters:
    def __init__(
        self,
        scheme: Scheme,
        catalog: Database,
        roster: Roster,
        meter: Meter,
        randomness: Randomness,
        spawn: Spawn,
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster
        self._meter = meter
        self._randomness = randomness
        self._spawn = spawn
        self._turns = itertools.count(randomness.randrange(scheme.profile.n))

    def new_owner(self) -> bytes:
        return self._randomness.randbytes(16)

    async def open(
        self, key: str, owner: bytes, expected_bytes: int, pack_quorum: int = 0
    ) -> "SegmentWriter":
        """A new segment, with its nodes chosen. Given that quorum, a pack."""
        scheme, segment_id, turn = self._scheme, self._randomness.randbytes(16), next(self._turns)
        profile, quorum = scheme.profile, pack_quorum or scheme.write_quorum
        shard_bytes = -(-expected_bytes // profile.k)

        def choose() -> list[Node]:
            nodes = self._roster.nodes.values()
            return placement.place(
                segment_id, nodes, profile.racks, profile.nodes_per_rack, shard_bytes, turn
            )

        def register(db: Connection) -> int:
            serial = segments.register(db, segment_id, key, owner, [node.id for node in nodes])
            if pack_quorum:
                packs.add(db, serial)
            return serial

        nodes = choose()
        if sum(node.is_writable for node in nodes) < quorum:
            await self._roster.check()  # Nobody is refused on old news.
            nodes = choose()
        writer = SegmentWriter(scheme, self._roster, segment_id, owner, quorum, is_pack=bool(pack_quorum))
        # This takes the nodes' tickets, which have to be older than the catalog's row.
        writer.connect(nodes, Tally(self._meter, COORDINATOR, "pack" if pack_quorum else "put"))
        # Stripes may leave meanwhile. A node shows no file before the seal, and that waits for the row.
        writer.serial = self._spawn(self._catalog.write(register))
        writer.serial.add_done_callback(lambda task: task.cancelled() or task.exception())
        return writer

    def abandon(self, segment_ids: Sequence[bytes]) -> None:
        """Have those of a write's segments that were not committed removed soon."""
        if segment_ids:
            self._spawn(self._abandon(segment_ids))

    async def _abandon(self, segment_ids: Sequence[bytes]) -> None:
        try:
            await self._catalog.write(trash.abandon, segment_ids)
        except RackmsrError as error:
            log.warning("a failed write is left until its hold runs out: %s", error)


class SegmentWriter:
    """`write` each stripe, `seal`; and always `close`."""

    def __init__(
        self, scheme: Scheme, roster: Roster, segment_id: bytes, owner: bytes, quorum: int, *, is_pack: bool
    ) -> None:
        self.id = segment_id
        self.serial: asyncio.Task[int]
        self.size = 0
        self.geometry = scheme.pack_geometry if is_pack else scheme.geometry
        self.nodes: list[Node] = []
        self._scheme = scheme
        self._roster = roster
        self._owner = owner
        self._quorum = quorum
        self._is_pack = is_pack
        self._shards = [ShardId(segment_id=self.id, index=index) for index in range(scheme.profile.n)]
        self._tables = [bytearray() for _ in self._shards]
        self._outflows: dict[int, Outflow] = {}
        self._faults: dict[int, Fault] = {}
        self._sending: list[asyncio.Task[None]] = []
        self._linger: asyncio.TimerHandle | None = None
        # Of the step under way: how many are through, and by the loop's time its start and its quorum.
        self._through = 0
        self._started_at = self._quorum_at = 0.0

    def connect(self, nodes: list[Node], tally: Tally) -> None:
        self.nodes = nodes
        for index, node in enumerate(self.nodes):
            if node.is_writable:
                peer, ticket = self._roster.peer(node), node.report.ticket
                self._outflows[index] = Outflow(
                    peer, ticket, tally, partial(self._patience, node), frees_space=self._is_pack
                )
            else:
                self._faults[index] = placement.obstacle(node)
        self._require_quorum()

    async def write(self, pieces: Sequence[Buffer], size: int) -> None:
        """One stripe, as k equal pieces with `size` bytes of the user's. It is still on its way on return."""
        if self.serial.done():
            self.serial.result()  # If the catalog has refused, there is no point in going on.
        if len(pieces[0]) < _THREAD_PIECE_BYTES:
            encoded = self._encode(pieces)
        else:
            encoded = await asyncio.to_thread(self._encode, pieces)
        self.size += size
        await self._settle()
        for index, outflow in self._outflows.items():
            outflow.add(self._shards[index], self._scheme.geometry.layers, encoded[index])
        if not any(outflow.worth_sending for outflow in self._outflows.values()):
            return
        is_alone = all(outflow.unsent_bytes == len(pieces[0]) for outflow in self._outflows.values())
        if is_alone and 2 * len(pieces[0]) <= limits.PIECE_BYTES:
            self._linger = asyncio.get_running_loop().call_later(_LINGER_SECONDS, self._start, Outflow.flush)
        else:
            self._start(Outflow.flush)

    async def seal(self, index_start: int | None = None) -> Written:
        """Returns once a quorum of shards is durable and each other one is or has been given up."""
        geometry = dataclasses.replace(self.geometry, size=self.size)
        descriptor = Segment(
            id=self.id,
            cluster_id=self._scheme.cluster_id,
            profile=self._scheme.stored_profile,
            geometry=geometry.to_message(),
            digests=[checksums.digest(table) for table in self._tables],
            nodes=[node.name for node in self.nodes],
            write_id=self._owner,
            index_start=index_start,
        ).SerializeToString()
        await self._settle()
        serial = await asyncio.shield(self.serial)
        for index, outflow in self._outflows.items():
            outflow.seal(self._shards[index], descriptor)
        self._start(Outflow.finish)
        await self._settle()
        self._outflows.clear()
        self._tables.clear()
        return Written(serial, self.id, descriptor, geometry.shard_bytes, sorted(self._faults))

    def close(self) -> None:
        if self._linger:
            self._linger.cancel()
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
        self._through, self._started_at = 0, asyncio.get_running_loop().time()
        self._sending = [asyncio.create_task(self._attempt(index, action)) for index in self._outflows]

    async def _attempt(self, index: int, action: Callable[[Outflow], Awaitable[None]]) -> None:
        try:
            await action(self._outflows[index])
        except PeerFault as error:
            log.warning("shard %s.%d was not written: %s", self.id.hex(), index, error)
            self._outflows.pop(index).close()
            self._faults[index] = error.fault
            await self._roster.blame(error.fault)
        else:
            self._through += 1
            if self._through == self._quorum:
                self._quorum_at = asyncio.get_running_loop().time()

    async def _settle(self) -> None:
        if self._linger:
            self._linger.cancel()
        await asyncio.gather(*self._sending)
        self._sending = []
        self._require_quorum()

    def _patience(self, node: Node) -> Wait:
        # One that another write has given up on has had its grace.
        grace = asyncio.get_running_loop().time() - self._quorum_at if node.up else math.inf
        if self._through < self._quorum or grace < _GRACE_SECONDS:
            return _SPARE_PATIENCE if len(self._outflows) > self._quorum else _NEEDED_PATIENCE
        if grace < _SLOW_GRACE_SECONDS + self._quorum_at - self._started_at:
            return Wait(_GRACE_SECONDS, on_stuck_disk=0.0)
        return Wait(0.0)

    def _require_quorum(self) -> None:
        if len(self._outflows) < self._quorum:
            raise placement.below_quorum(self._faults.values(), len(self.nodes), self._quorum)
