"""A relayer as a partner: finishes its rack's lost shards from the words that a host has solved for it."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import closing, suppress

from xxhash import xxh3_64_intdigest

from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, PeerFault, peer_failed
from rackmsr_proto.frames import Frame
from rackmsr_proto.rpc.meter import Meter, Tally
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.streams import ByteRun
from rackmsr_proto.v1.relayer_pb2 import FinishRequest, RebuildProgress
from rackmsr_server.relayer.orders import partner_jobs, pick
from rackmsr_server.relayer.sources import Sources
from rackmsr_server.relayer.targets import Targets

log = logging.getLogger(__name__)

Frames = AsyncIterator[Frame[FinishRequest]]


async def finish_for_host(frames: Frames, peers: Peers, rack: str) -> AsyncGenerator[RebuildProgress]:
    if (opening := await _next(frames)) is None:
        raise InvalidArgument("the call brought no order")
    yield await _finish(opening.fields, _Shares(frames, opening.fields.host), peers, rack)
    # If the call ended under one of the host's writes, gRPC could give it that error in place of the reply.
    while await _next(frames):
        pass


async def _finish(request: FinishRequest, shares: "_Shares", peers: Peers, rack: str) -> RebuildProgress:
    jobs = await asyncio.to_thread(partner_jobs, request)
    nodes = [peers.get(node) for node in request.order.nodes]
    placements = [dict(enumerate(pick(nodes, node) for node in job.message.placement)) for job, _ in jobs]
    tally, sealed, fault = Tally(Meter(), rack, "repair"), 0, None
    with closing(Sources(tally)) as sources, closing(Targets(nodes, request.order.tickets, tally)) as targets:
        try:
            for (job, part), placement in zip(jobs, placements, strict=True):
                sources.want(job.segment.id, job.geometry, part.reads, placement)
            sources.open()
            for (job, part), placement in zip(jobs, placements, strict=True):
                for width in map(job.geometry.width, range(job.geometry.stripes)):
                    solved = [await shares.take(job.geometry.layers * width) for _ in part.rebuilds]
                    pieces = await sources.finish(part, placement, width, solved)
                    await targets.add(job, dict(zip(part.rebuilds, pieces, strict=True)), width)
                await targets.seal(job, part.rebuilds)
                sealed += 1
        except PeerFault as error:
            fault = error.fault
        finished, fault = await targets.finish(sealed, fault)
    log.info("finished shards of %d of %d segments for %s", finished, len(jobs), request.host)
    read_bytes = sum(sources.read_bytes.values())
    return RebuildProgress(
        flows=tally.meter.take(), helper_read_bytes=read_bytes, finished_jobs=finished, fault=fault
    )


class _Shares(ByteRun):
    """What the host sends. The host counts it for the ledger."""

    def __init__(self, frames: Frames, host: str) -> None:
        self._frames = frames
        self._host = host

    async def _receive(self) -> memoryview:
        if (frame := await _next(self._frames)) is None:
            raise peer_failed(self._host, f"{self._host} sent fewer bytes than its order needs")
        if xxh3_64_intdigest(frame.data) != frame.fields.checksum:
            raise peer_failed(self._host, f"{self._host} sent a message that fails its checksum")
        return frame.data


async def _next(frames: Frames) -> Frame[FinishRequest] | None:
    """None at the end, or if the host has gone silent, as a frozen one would for ever."""
    with suppress(TimeoutError):
        async with asyncio.timeout(limits.CLIENT_IDLE_SECONDS):
            return await anext(frames, None)
    return None
