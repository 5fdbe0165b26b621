"""Carries small requests to a node in batches, over one call that stays open.

Opening a call costs several times as much as a message on an open one. One batch travels at a time, so
requests that arrive meanwhile share the next.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import grpc

from rackmsr_proto import limits
from rackmsr_proto.errors import PeerFault, blame, peer_failed
from rackmsr_proto.rpc import channels
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.rpc.network import Call
from rackmsr_proto.v1.node_pb2 import Answers, Batch

# An open call is kept alive by pings, which an idle cluster should not pay for.
_IDLE_SECONDS = 5.0


class _Passenger(NamedTuple):
    request: bytes
    request_id: str
    reply: asyncio.Future[bytes]


class Shuttle:
    """Each caller bounds its own wait, and gRPC's keepalive that of the call."""

    def __init__(self, peer: str, open_call: Callable[[], Call], spawn: Spawn) -> None:
        self._peer = peer
        self._open_call = open_call
        self._spawn = spawn
        self._waiting: deque[_Passenger] = deque()
        self._arrival = asyncio.Event()
        self._running = False
        self._call: Any = None

    def submit(self, request: bytes) -> asyncio.Future[bytes]:
        """The reply, or PeerFault. If cancelled before its batch leaves, the request is not sent."""
        while self._waiting and self._waiting[0].reply.done():  # Given up on, behind a batch that is stuck.
            self._waiting.popleft()
        reply: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._waiting.append(_Passenger(request, channels.request_id.get(), reply))
        self._arrival.set()
        if not self._running:
            self._running = True
            self._spawn(self._run())
        return reply

    async def _run(self) -> None:
        try:
            while self._waiting:
                if aboard := self._board():
                    await self._carry(aboard)
                if not self._waiting:
                    self._arrival.clear()
                    alarm = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._arrival.set)
                    await self._arrival.wait()
                    alarm.cancel()
        finally:
            self._running = False
            self._hang_up()

    def _board(self) -> list[_Passenger]:
        aboard: list[_Passenger] = []
        size = 0
        while self._waiting and len(aboard) < limits.BATCH_ENTRIES:
            size += len(self._waiting[0].request)
            if aboard and size > limits.MESSAGE_BYTES // 2:
                break
            if not (passenger := self._waiting.popleft()).reply.done():
                aboard.append(passenger)
        return aboard

    async def _carry(self, aboard: list[_Passenger]) -> None:
        batch = Batch()
        for passenger in aboard:
            batch.entries.add(request=passenger.request, request_id=passenger.request_id)
        try:
            answers = None
            if self._call is not None:
                # The node may have restarted since. Repeating a request is harmless.
                with suppress(PeerFault):
                    answers = await self._exchange(batch)
            if answers is None:
                self._call = self._open_call()
                answers = await self._exchange(batch)
        except PeerFault as error:
            answers = Answers(answers=[Answers.Answer(fault=error.fault)] * len(aboard))
        for passenger, answer in zip(aboard, answers.answers, strict=True):
            if passenger.reply.done():
                continue
            if answer.HasField("fault"):
                passenger.reply.set_exception(PeerFault(answer.fault))
            else:
                passenger.reply.set_result(answer.reply)

    async def _exchange(self, batch: Batch) -> Answers:
        try:
            with suppress(asyncio.InvalidStateError):  # The call is over, and reading raises its status.
                await self._call.write(batch)
            answers = await self._call.read()
        except grpc.RpcError as error:
            self._hang_up()
            raise blame(error, self._peer) from None
        if not isinstance(answers, Answers) or len(answers.answers) != len(batch.entries):
            self._hang_up()
            raise peer_failed(self._peer, f"{self._peer} left a batch unanswered")
        return answers

    def _hang_up(self) -> None:
        if self._call is not None:
            self._call.cancel()
            self._call = None
