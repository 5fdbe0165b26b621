"""A relayer as the host: solves for lost shards, and lets none become visible with a wrong digest."""

import asyncio
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from google.protobuf.message import DecodeError
from xxhash import xxh3_64_intdigest

from rackmsr_proto import checksums
from rackmsr_proto.errors import InvalidArgument, PeerFault, peer_failed
from rackmsr_proto.frames import Buffer, Frame
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.meter import Meter, Tally
from rackmsr_proto.rpc.peers import Peer, Peers
from rackmsr_proto.rpc.streams import Inflow, Outflow
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId
from rackmsr_proto.v1.relayer_pb2 import HelpReply, HelpRequest, RebuildProgress, RebuildRequest
from rackmsr_proto.v1.storage_pb2 import Segment
from rackmsr_server.relayer import orders
from rackmsr_server.relayer.orders import HelperPart, HostPart, pick
from rackmsr_server.relayer.sources import Placement, Sources

# After a stall, a limited repair may catch up by this much and no more.
_BURST_SECONDS = 0.25


@dataclass(frozen=True)
class Job:
    message: RebuildRequest.Job
    segment: Segment
    geometry: Geometry
    part: HostPart


def parse_jobs(request: RebuildRequest) -> list[Job]:
    """Checks the order and compiles its programs."""
    try:
        segments = [Segment.FromString(job.segment) for job in request.jobs]
    except DecodeError as error:
        raise InvalidArgument(f"malformed segment: {error}") from None
    code = orders.code_for(pick(segments, 0).profile)
    parts = [orders.host_part(code, step) for step in request.steps]
    jobs = []
    for message, segment in zip(request.jobs, segments, strict=True):
        part, n = pick(parts, message.step), code.profile.n
        if (
            segment.profile != segments[0].profile
            or (len(message.placement), len(segment.digests), len(message.targets))
            != (n, n, len(part.rebuilds))
            or max(part.rebuilds, default=n) >= n
        ):
            raise InvalidArgument(f"the job for segment {segment.id.hex()} does not fit the order's code")
        jobs.append(Job(message, segment, orders.geometry_for(code, segment.geometry), part))
    return jobs


class Rebuild:
    """One order. Its jobs run one after another over calls that stay open from the first to the last."""

    def __init__(
        self, request: RebuildRequest, jobs: list[Job], peers: Peers, rack: str, clock: Clock
    ) -> None:
        self._clock = clock
        self._request = request
        self._jobs = jobs
        self._nodes = [peers.get(node) for node in request.nodes]
        self._relayers = {
            relayer.rack: peers.get(relayer) for relayer in request.relayers if relayer.rack != rack
        }
        self._tally = Tally(Meter(), rack, "repair")
        self._sources = Sources(self._tally)
        self._helpers: dict[str, Inflow] = {}
        self._targets: dict[int, Outflow] = {}
        self._helper_read_bytes = 0
        self._earliest_next_stripe = self._clock.monotonic()

    def progress(self) -> RebuildProgress:
        """The counts since the last call."""
        read_directly = sum(
            size for rack, size in self._sources.read_bytes.items() if rack != self._tally.here
        )
        progress = RebuildProgress(
            flows=self._tally.meter.take(), helper_read_bytes=self._helper_read_bytes + read_directly
        )
        self._sources.read_bytes.clear()
        self._helper_read_bytes = 0
        return progress

    async def run(self) -> tuple[int, Fault | None]:
        """How many jobs are durable, and what stopped the next."""
        finished, fault = 0, None
        with ExitStack() as calls:
            try:
                placements = self._open(calls)
                for job, placement in zip(self._jobs, placements, strict=True):
                    await self._rebuild(job, placement)
                    finished += 1
            except PeerFault as error:
                fault = error.fault
            if fault and any(fault.peer == target.peer.name for target in self._targets.values()):
                return 0, fault
            outcomes = await asyncio.gather(
                *(t.finish() for t in self._targets.values()), return_exceptions=True
            )
        for outcome in outcomes:
            if isinstance(outcome, PeerFault):
                return 0, outcome.fault
            if outcome:
                raise outcome
        return finished, fault

    def _open(self, calls: ExitStack) -> list[Placement]:
        calls.callback(self._sources.close)
        requests: dict[str, HelpRequest] = {}
        placements: list[Placement] = []
        for job in self._jobs:
            placement = {index: pick(self._nodes, node) for index, node in enumerate(job.message.placement)}
            placements.append(placement)
            self._sources.want(job.segment.id, job.geometry, job.part.reads, placement)
            for helper in job.part.helpers if job.geometry.stripes else ():
                if (rack := _rack_of(helper, placement)) in self._relayers:
                    self._ask(requests.setdefault(rack, HelpRequest()), job, helper)
                else:
                    self._sources.want(job.segment.id, job.geometry, helper.reads, placement)
            for node in job.message.targets:
                if node not in self._targets:
                    self._targets[node] = Outflow(pick(self._nodes, node), self._tally)
                    calls.callback(self._targets[node].close)
        self._sources.open()
        for rack, request in requests.items():
            request.profile.CopyFrom(self._jobs[0].segment.profile)
            request.steps.extend(self._request.steps)
            relayer = self._relayers[rack]
            inspect = partial(self._inspect, relayer)
            self._helpers[rack] = Inflow(relayer, methods.HELP, request, self._tally, inspect=inspect)
            calls.callback(self._helpers[rack].close)
        return placements

    def _ask(self, request: HelpRequest, job: Job, helper: HelperPart) -> None:
        width = job.segment.profile.nodes_per_rack
        placement = []
        for node in job.message.placement[helper.rack * width : (helper.rack + 1) * width]:
            names = [known.name for known in request.nodes]
            if (name := self._nodes[node].name) not in names:
                request.nodes.append(self._nodes[node].endpoint)
                names.append(name)
            placement.append(names.index(name))
        request.jobs.add(
            segment_id=job.segment.id,
            geometry=job.segment.geometry,
            step=job.message.step,
            rack=helper.rack,
            placement=placement,
        )

    def _inspect(self, relayer: Peer, frame: Frame[HelpReply]) -> None:
        fields = frame.fields
        self._helper_read_bytes += fields.read_bytes
        self._tally.meter.count(
            relayer.rack, relayer.rack, self._tally.operation, fields.read_bytes, fields.in_rack_wire_bytes
        )
        if xxh3_64_intdigest(frame.data) != fields.checksum:
            raise peer_failed(relayer.name, f"{relayer.name} sent a message that fails its checksum")

    async def _rebuild(self, job: Job, placement: Placement) -> None:
        layers = job.geometry.layers
        shards = [ShardId(segment_id=job.segment.id, index=index) for index in job.part.rebuilds]
        targets = [self._targets[node] for node in job.message.targets]
        tables = [bytearray() for _ in shards]
        for stripe in range(job.geometry.stripes):
            width = job.geometry.width(stripe)
            pieces = await self._solve(job.part, placement, width, layers)
            for shard, target, table, piece in zip(shards, targets, tables, pieces, strict=True):
                table += checksums.table_entries(piece, width)
                target.add(shard, layers, piece)
                await target.flush()
        for shard, table in zip(shards, tables, strict=True):
            if checksums.digest(table) != job.segment.digests[shard.index]:
                message = f"shard {shard.segment_id.hex()}.{shard.index} was rebuilt with the wrong digest"
                raise PeerFault(Fault(kind=Fault.WRONG_RESULT, shard=shard, message=message))
        for shard, target in zip(shards, targets, strict=True):
            target.seal(shard, job.message.segment)
            await target.flush()

    async def _solve(self, part: HostPart, placement: Placement, width: int, layers: int) -> list[Buffer]:
        inputs = await self._sources.take(part.reads, placement, width)
        if part.program is None:
            await self._pace(sum(map(len, inputs)))
            return inputs
        for helper in part.helpers:
            if inflow := self._helpers.get(_rack_of(helper, placement)):
                inputs.append(await inflow.take(helper.rows * width))
            else:
                inputs.append(await self._sources.combine(helper, placement, width))
        outputs = [bytearray(layers * width) for _ in part.rebuilds]
        part.program.run(inputs, outputs, width)
        await self._pace(sum(helper.rows for helper in part.helpers) * width)
        return list(outputs)

    async def _pace(self, pulled_bytes: int) -> None:
        if rate := self._request.bytes_per_second:
            now = self._clock.monotonic()
            self._earliest_next_stripe = (
                max(self._earliest_next_stripe, now - _BURST_SECONDS) + pulled_bytes / rate
            )
            if self._earliest_next_stripe > now:
                await asyncio.sleep(self._earliest_next_stripe - now)


def _rack_of(helper: HelperPart, placement: Placement) -> str:
    return placement[helper.reads[0].shard].rack
