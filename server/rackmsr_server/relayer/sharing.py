"""A host's call to one partner's relayer, however many segments an order has."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

import grpc
from xxhash import xxh3_64_intdigest

from rackmsr_proto import limits
from rackmsr_proto.errors import PeerFault, blame, peer_failed
from rackmsr_proto.frames import PREFIX_BYTES, Buffer, pack
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.meter import Tally
from rackmsr_proto.rpc.network import Call
from rackmsr_proto.rpc.peers import Peer
from rackmsr_proto.rpc.streams import BATCH_BYTES
from rackmsr_proto.v1.peer_pb2 import Fault
from rackmsr_proto.v1.relayer_pb2 import FinishRequest, RebuildProgress, RebuildRequest


class Sharing:
    """Call `want` for each of the partner's jobs, `send` their stripes in the same order, then `finish`."""

    def __init__(self, partner: Peer, order: RebuildRequest, tally: Tally) -> None:
        # The places of the partner's jobs in the host's order.
        self.jobs: list[int] = []
        self.sent_bytes = 0
        self._partner = partner
        self._order = order
        self._tally = tally
        host = next((relayer.name for relayer in order.relayers if relayer.rack == tally.here), "the host")
        tables = RebuildRequest(steps=order.steps, nodes=order.nodes, tickets=order.tickets)
        self._opening = FinishRequest(order=tables, host=host)
        self._pending = bytearray()
        self._call: Call | None = None
        self._listener: asyncio.Task[None] | None = None
        # The partner's reply, or the first failure of the call.
        self._reply: asyncio.Future[RebuildProgress] = asyncio.get_running_loop().create_future()

    def want(self, job: int, rack: int) -> None:
        self.jobs.append(job)
        self._opening.order.jobs.append(self._order.jobs[job])
        self._opening.racks.append(rack)

    async def send(self, pieces: Sequence[Buffer]) -> None:
        """Raises PeerFault once the partner has stopped."""
        for piece in pieces:
            self._pending += piece
        if len(self._pending) >= BATCH_BYTES:
            await self._flush(last=False)
        if self._reply.done() and self._reply.result().HasField("fault"):
            raise PeerFault(self._reply.result().fault)

    async def finish(self, fault: Fault | None) -> RebuildProgress:
        """How many of its jobs the partner has made durable. `fault` is what stopped the host, if any."""
        if fault and fault.peer == self._partner.name:  # It failed as a helper, so do not wait for it again.
            self._settle(RebuildProgress(fault=fault))
        await self._flush(last=True)
        return self._reply.result()

    def close(self) -> None:
        if self._call and self._listener:
            self._listener.cancel()
            self._call.cancel()

    async def _flush(self, *, last: bool) -> None:
        data, self._pending = memoryview(self._pending), bytearray()
        if self._reply.done():
            return
        try:
            # A write to a call that is over says little. The listener learns why it ended.
            with suppress(asyncio.InvalidStateError):
                call = self._call or await self._open()
                for start in range(0, len(data), limits.PIECE_BYTES):
                    chunk = data[start : start + limits.PIECE_BYTES]
                    await self._write(call, FinishRequest(checksum=xxh3_64_intdigest(chunk)), chunk)
                if not last:
                    return
                async with self._partner.watch():
                    await call.done_writing()
            async with self._partner.watch():
                await asyncio.shield(self._reply)
        except PeerFault as error:
            self._settle(RebuildProgress(fault=error.fault))

    async def _open(self) -> Call:
        call = self._call = self._partner.open(methods.FINISH)
        self._listener = asyncio.create_task(self._listen(call))
        await self._write(call, self._opening, b"")
        return call

    async def _write(self, call: Call, fields: FinishRequest, data: Buffer) -> None:
        raw = pack(fields, [data])
        self.sent_bytes += len(data)
        self._tally.sent(self._partner.rack, len(data), len(raw) + PREFIX_BYTES)
        async with self._partner.watch():
            await call.write(raw)

    async def _listen(self, call: Call) -> None:
        name = self._partner.name
        try:
            reply = await call.read()
        except grpc.RpcError as error:
            reply = RebuildProgress(fault=blame(error, name).fault)
        if reply is grpc.aio.EOF or not (reply.HasField("fault") or reply.finished_jobs == len(self.jobs)):
            reply = RebuildProgress(fault=peer_failed(name, f"{name} left its shards unfinished").fault)
        self._settle(reply)

    def _settle(self, reply: RebuildProgress) -> None:
        if not self._reply.done():
            self._reply.set_result(reply)
