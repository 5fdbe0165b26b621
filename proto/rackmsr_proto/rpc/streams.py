"""Shard bytes on their way from and to a peer, for the coordinator and the relayers alike."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import grpc
from google.protobuf.message import Message

from rackmsr_proto import limits
from rackmsr_proto.errors import peer_failed
from rackmsr_proto.frames import PREFIX_BYTES, Buffer, Frame, pack, unpack
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.meter import Tally
from rackmsr_proto.rpc.methods import Method
from rackmsr_proto.rpc.peers import Patience, Peer, usual_patience
from rackmsr_proto.v1.node_pb2 import ReadReply, ReadRequest, WriteRequest
from rackmsr_proto.v1.peer_pb2 import ShardId, Ticket

# Senders gather small pieces into messages of about this size.
BATCH_BYTES = 256 << 10
# A node keeps a file open for each piece of a message.
_BATCH_PIECES = 128


class ByteRun(ABC):
    """The `data` of a stream's messages, read as one run of bytes."""

    _rest = memoryview(b"")

    async def take(self, count: int) -> Buffer:
        """Exactly the next `count` bytes, or PeerFault."""
        parts = []
        while count:
            if not self._rest:
                self._rest = await self._receive()
            parts.append(self._rest[:count])
            self._rest = self._rest[count:]
            count -= len(parts[-1])
        return parts[0] if len(parts) == 1 else b"".join(parts)

    @abstractmethod
    async def _receive(self) -> memoryview:
        """The next message's data, or PeerFault."""


class Inflow(ByteRun):
    """A call's replies. The call starts at once."""

    def __init__(
        self,
        peer: Peer,
        method: Method[Any, Frame[Any]],
        request: Message,
        tally: Tally,
        *,
        inspect: Callable[[Frame[Any]], None] | None = None,
        patience: Patience = usual_patience,
    ) -> None:
        self._peer = peer
        self._tally = tally
        self._inspect = inspect
        self._patience = patience
        raw = request.SerializeToString()
        self._call = peer.open(method, raw)
        tally.sent(peer.rack, 0, len(raw) + PREFIX_BYTES)

    def close(self) -> None:
        self._call.cancel()
        self._rest = memoryview(b"")  # Even an empty view keeps its whole message alive.

    async def _receive(self) -> memoryview:
        async with self._peer.watch(self._patience):
            frame = await self._call.read()
        if not isinstance(frame, Frame):
            raise peer_failed(self._peer.name, f"{self._peer.name} sent fewer bytes than were asked for")
        self._tally.received(self._peer.rack, len(frame.data), frame.wire_bytes)
        if self._inspect:
            self._inspect(frame)
        return frame.data


class SmallInflow:
    """One small piece from a node. The request leaves at once."""

    def __init__(self, peer: Peer, request: ReadRequest, tally: Tally, patience: Patience) -> None:
        self._peer = peer
        self._tally = tally
        self._patience = patience
        raw = request.SerializeToString()
        self.reply = peer.submit(methods.READ_SMALL, raw)
        tally.sent(peer.rack, 0, len(raw))

    async def take(self, count: int) -> Buffer:
        if not self.reply.done():
            async with self._peer.watch(self._patience):
                await self.reply
        raw = self.reply.result()
        data = unpack(ReadReply, raw).data
        self._tally.received(self._peer.rack, len(data), len(raw))
        if len(data) != count:
            raise peer_failed(self._peer.name, f"{self._peer.name} sent {len(data)} bytes instead of {count}")
        return data

    def close(self) -> None:
        self.reply.cancel()


class Outflow:
    """Shards on their way to one node, one after another. Buffers must not change until they are sent."""

    def __init__(
        self,
        peer: Peer,
        ticket: Ticket,
        tally: Tally,
        patience: Patience = usual_patience,
        *,
        frees_space: bool = False,
    ) -> None:
        self.peer = peer
        self._ticket = ticket
        self._frees_space = frees_space
        self._tally = tally
        self._patience = patience
        self._call: Any = None
        self._start_message()

    def add(self, shard: ShardId, layers: int, piece: Buffer) -> None:
        self._fields.pieces.add(shard=shard, layers=layers, width=len(piece) // layers)
        self._data.append(piece)
        self._size += len(piece)

    def seal(self, shard: ShardId, descriptor: bytes) -> None:
        """End a shard. Without this the node drops what it got of it."""
        self._fields.pieces.add(shard=shard, segment=descriptor)
        self._size += len(descriptor)

    @property
    def unsent_bytes(self) -> int:
        return self._size

    @property
    def worth_sending(self) -> bool:
        return self._size >= BATCH_BYTES or len(self._fields.pieces) >= _BATCH_PIECES

    async def flush(self) -> None:
        """Send what was added, if it is worth a message."""
        if self.worth_sending:
            await self._send()

    async def finish(self) -> None:
        """Returns once every sealed shard is durable."""
        if self._call is None and self._size <= limits.SMALL_BYTES:
            if self._fields.pieces:
                async with self.peer.watch(self._patience):
                    await self.peer.submit(methods.WRITE_SMALL, self._message())
            return
        if self._fields.pieces:
            await self._send()
        async with self.peer.watch(self._patience):
            await self._call.done_writing()
            await self._call

    def close(self) -> None:
        if self._call is not None:
            self._call.cancel()

    async def _send(self) -> None:
        if self._call is None:
            self._call = self.peer.open(methods.WRITE)
        async with self.peer.watch(self._patience):
            try:
                await self._call.write(self._message())
            except (asyncio.InvalidStateError, grpc.RpcError):
                await self._call  # The call is over, and its status says why.
                raise peer_failed(self.peer.name, f"{self.peer.name} ended a write early") from None

    def _message(self) -> bytes:
        raw = pack(self._fields, self._data)
        self._tally.sent(self.peer.rack, sum(map(len, self._data)), len(raw) + PREFIX_BYTES)
        self._start_message()
        return raw

    def _start_message(self) -> None:
        self._fields = WriteRequest(ticket=self._ticket, frees_space=self._frees_space)
        self._data: list[Buffer] = []
        self._size = 0
