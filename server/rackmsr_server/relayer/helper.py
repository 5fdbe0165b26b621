"""A relayer as a helper: reads its rack's sub-chunks and sends their combinations."""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import closing

from xxhash import xxh3_64_intdigest

from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.rpc.meter import Meter, Tally
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.v1.relayer_pb2 import HelpReply, HelpRequest
from rackmsr_server.drafts import Drafts
from rackmsr_server.relayer import orders
from rackmsr_server.relayer.orders import HelperPart, pick
from rackmsr_server.relayer.sources import Placement, Sources

log = logging.getLogger(__name__)


async def help_host(request: HelpRequest, peers: Peers, rack: str) -> AsyncGenerator[bytes]:
    log.info("helping with %d segments", len(request.jobs))
    parts = await asyncio.to_thread(_parts, request)
    nodes = [peers.get(node) for node in request.nodes]
    meter = Meter()
    with closing(Sources(Tally(meter, rack, "repair"))) as sources:
        jobs: list[tuple[Geometry, HelperPart, Placement]] = []
        for job, (geometry, part) in zip(request.jobs, parts, strict=True):
            first = job.rack * len(job.placement)
            placement: Placement = {
                first + offset: pick(nodes, node) for offset, node in enumerate(job.placement)
            }
            sources.want(job.segment_id, geometry, part.reads, placement)
            jobs.append((geometry, part, placement))
        sources.open()

        drafts, most = Drafts(), limits.PIECE_BYTES

        def message() -> bytes:
            with drafts.data() as data:
                fields = HelpReply(
                    checksum=xxh3_64_intdigest(data),
                    read_bytes=sum(sources.read_bytes.values()),
                    in_rack_wire_bytes=sum(flow.wire_bytes for flow in meter.take()),
                )
            sources.read_bytes.clear()
            return drafts.finish(fields)

        for geometry, part, placement in jobs:
            for width in map(geometry.width, range(geometry.stripes)):
                if (size := part.rows * width) <= most:
                    if drafts.size + size > most:
                        yield message()
                    with drafts.extend(size) as room:
                        await sources.combine(part, placement, width, room)
                    continue
                # Several shards' worth of one stripe may not fit a message.
                await sources.combine(part, placement, width, sums := memoryview(bytearray(size)))
                for chunk in (sums[start : start + most] for start in range(0, size, most)):
                    if drafts.size:
                        yield message()
                    with drafts.extend(len(chunk)) as room:
                        room[:] = chunk
        if drafts.size:
            yield message()


def _parts(request: HelpRequest) -> list[tuple[Geometry, HelperPart]]:
    code = orders.code_for(request.profile)
    if any(len(job.placement) != code.profile.nodes_per_rack for job in request.jobs):
        raise InvalidArgument("a job must name every node of its rack")
    known = {
        (step, rack): orders.helper_part(code, pick(request.steps, step), rack)
        for step, rack in dict.fromkeys((job.step, job.rack) for job in request.jobs)
    }
    return [(orders.geometry_for(code, job.geometry), known[job.step, job.rack]) for job in request.jobs]
