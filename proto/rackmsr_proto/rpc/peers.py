"""Calls from one process of the cluster to a node or a relayer.

A fixed deadline cannot tell a frozen peer from a busy one or a slow link. So a wait that drags on
pings the peer over a second connection, and gives up when the pings go unanswered too.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from functools import partial
from types import TracebackType
from typing import Any, NamedTuple, TypeVar

import grpc
from google.protobuf.message import Message

from rackmsr_proto import disks
from rackmsr_proto.errors import InvalidArgument, PeerFault, blame, peer_failed
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.rpc.methods import Method
from rackmsr_proto.rpc.network import Call, Line, Network, Request
from rackmsr_proto.rpc.shuttle import Shuttle
from rackmsr_proto.v1.node_pb2 import Answers, Batch
from rackmsr_proto.v1.peer_pb2 import Endpoint, PingReply, PingRequest

Reply = TypeVar("Reply")


class Wait(NamedTuple):
    """When to give up on a peer, in seconds."""

    # With no sign of life.
    silence: float
    # In all, if it then says that its disk is stuck.
    on_stuck_disk: float = math.inf


# Asked again as the wait goes on.
Patience = Callable[[], Wait]

_USUAL_PATIENCE_SECONDS = 6.0
# One message, from a peer that does answer pings.
_STALL_SECONDS = 90.0
_TICK_SECONDS = 0.25
_PING_SECONDS = 5.0


def usual_patience() -> Wait:
    return Wait(_USUAL_PATIENCE_SECONDS)


class Peers:
    """A process's connections, opened on first use."""

    def __init__(self, network: Network, spawn: Spawn) -> None:
        self.isolated = False
        # Of a node that is listening for clients, as in `Door`.
        self.door_address = ""
        self.network = network
        self.spawn = spawn
        self._peers: dict[str, Peer] = {}

    def get(self, endpoint: Endpoint) -> "Peer":
        peer = self._peers.get(endpoint.name)
        if peer is None or (peer.address, peer.rack) != (endpoint.address, endpoint.rack):
            if not (endpoint.name.isascii() and endpoint.name.isprintable()):  # It is sent as a header.
                raise InvalidArgument(f"{endpoint.name[:70]!r} is not a peer's name")
            if peer:
                self.spawn(peer.close(_STALL_SECONDS))
            peer = self._peers[endpoint.name] = Peer(self, endpoint)
        return peer

    async def close(self) -> None:
        await asyncio.gather(*(peer.close() for peer in self._peers.values()))


class Peer:
    """Every failure of a call to it is a PeerFault that names whom to blame."""

    def __init__(self, peers: Peers, endpoint: Endpoint) -> None:
        self.name, self.rack, self.address = endpoint.name, endpoint.rack, endpoint.address
        self.endpoint = Endpoint(name=self.name, rack=self.rack, address=self.address)
        self.pings_answered = 0
        # By the last answer.
        self.disk_is_stuck = False
        self._peers = peers
        self._work = peers.network.line(self.name, self.address)
        self._pings = peers.network.line(self.name, self.address)
        self._probe: asyncio.Task[None] | None = None
        self._shuttles: dict[Method[Batch, Answers], Shuttle] = {}

    @property
    def has_hung_up(self) -> bool:
        return not self._pings.is_open

    def open(self, method: Method[Any, Any], request: Request | None = None) -> Call:
        """Start a call, whose every await belongs inside `watch`."""
        return self._start(self._work, method, request, None)

    def submit(self, method: Method[Batch, Answers], request: bytes) -> "asyncio.Future[bytes]":
        """Send a small request with the next batch. Await the reply inside `watch`."""
        self._require_network()
        if method not in self._shuttles:
            self._shuttles[method] = Shuttle(self.name, partial(self.open, method), self._peers.spawn)
        return self._shuttles[method].submit(request)

    def watch(self, patience: Patience = usual_patience) -> "_Watch":
        return _Watch(self, patience)

    async def call(
        self, method: Method[Any, Reply], request: Request, patience: Patience = usual_patience
    ) -> Reply:
        async with self.watch(patience):
            reply: Reply = await self.open(method, request)
        return reply

    async def stream(self, method: Method[Any, Reply], request: Message) -> AsyncIterator[Reply]:
        call = self.open(method, request)
        try:
            while True:
                async with self.watch():
                    reply = await call.read()
                if reply is grpc.aio.EOF:
                    return
                yield reply
        finally:
            call.cancel()

    async def ping(self, timeout: float = _PING_SECONDS, reach: Iterable[Endpoint] = ()) -> PingReply:
        try:
            reply: PingReply = await self._start(self._pings, methods.PING, PingRequest(reach=reach), timeout)
        except grpc.RpcError as error:
            raise blame(error, self.name) from None
        self.pings_answered += 1
        self.disk_is_stuck = reply.disk.stuck_seconds >= disks.STUCK_SECONDS
        return reply

    def probe(self) -> None:
        """See that a ping is under way. An answer shows in `pings_answered`."""
        if self._probe is None or self._probe.done():
            self._probe = self._peers.spawn(self._ping_quietly())

    async def close(self, grace: float | None = None) -> None:
        for line in (self._pings, self._work):
            await line.close(grace)

    async def _ping_quietly(self) -> None:
        with suppress(PeerFault):  # The watcher that asked counts the silence.
            await self.ping()

    def _require_network(self) -> None:
        if self._peers.isolated:
            raise peer_failed(self.name, f"{self.name} is out of reach: this process is isolated")

    def _start(
        self, line: Line, method: Method[Any, Any], request: Request | None, timeout: float | None
    ) -> Call:
        self._require_network()
        return line.start(method, request, timeout)


class _Watch:
    """Bounds the awaits in its block, and turns gRPC's errors into PeerFault."""

    def __init__(self, peer: Peer, patience: Patience) -> None:
        self._peer = peer
        self._patience = patience
        self._answers_seen = peer.pings_answered
        # Counted in ticks, not by a clock, so that a pause of this process is not held against the peer.
        self._waited = self._silent = 0.0
        self._is_stuck = False

    async def __aenter__(self) -> None:
        self._timeout = asyncio.timeout(None)
        await self._timeout.__aenter__()
        self._timer = asyncio.get_running_loop().call_later(_TICK_SECONDS, self._tick)

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._timer.cancel()
        try:
            await self._timeout.__aexit__(kind, error, trace)
        except TimeoutError:
            name = self._peer.name
            who = f"the disk of {name}" if self._is_stuck else name
            raise peer_failed(name, f"{who} gave no answer for {self._waited:.0f} s") from None
        if isinstance(error, grpc.RpcError):
            raise blame(error, self._peer.name) from None

    def _tick(self) -> None:
        self._waited += _TICK_SECONDS
        self._silent += _TICK_SECONDS
        if self._peer.pings_answered != self._answers_seen:
            self._answers_seen, self._silent = self._peer.pings_answered, 0.0
            self._is_stuck = self._peer.disk_is_stuck
        wait = self._patience()
        longest = min(wait.on_stuck_disk if self._is_stuck else math.inf, _STALL_SECONDS)
        if self._silent >= wait.silence or self._waited >= longest:
            self._timeout.reschedule(0)
            return
        if self._silent >= 2 * _TICK_SECONDS:
            self._peer.probe()
        self._timer = asyncio.get_running_loop().call_later(_TICK_SECONDS, self._tick)
