"""A relayer as the host: pulls from the helpers, and solves for the lost shards."""

import asyncio
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial

from xxhash import xxh3_64_intdigest

from rackmsr_codec.kernel import aligned_empty
from rackmsr_proto.errors import PeerFault, peer_failed
from rackmsr_proto.frames import Buffer, Frame
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.meter import Meter, Tally
from rackmsr_proto.rpc.peers import Peer, Peers
from rackmsr_proto.rpc.streams import Inflow
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.peer_pb2 import Fault
from rackmsr_proto.v1.relayer_pb2 import HelpReply, HelpRequest, RebuildProgress, RebuildRequest
from rackmsr_server.relayer.orders import HelperPart, HostPart, Job, PartnerPart, pick
from rackmsr_server.relayer.sharing import Sharing
from rackmsr_server.relayer.sources import Placement, Sources
from rackmsr_server.relayer.targets import Targets

# After a stall, a limited repair may catch up by this much and no more.
_BURST_SECONDS = 0.25


class Rebuild:
    """One order. Its jobs run one after another over calls that stay open from the first to the last."""

    def __init__(
        self, request: RebuildRequest, jobs: list[tuple[Job, HostPart]], peers: Peers, rack: str, clock: Clock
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
        # A rack with no relayer may be read both as a helper and as a partner, a stripe for each in turn.
        self._partner_sources = Sources(self._tally)
        self._targets = Targets(self._nodes, request.tickets, self._tally)
        self._helpers: dict[str, Inflow] = {}
        self._partners: dict[str, Sharing] = {}
        self._helper_read_bytes = 0
        self._relayed: Counter[str] = Counter()
        self._earliest_next_stripe = self._clock.monotonic()

    def progress(self) -> RebuildProgress:
        """The counts since the last call."""
        read, self._helper_read_bytes = self._helper_read_bytes, 0
        for sources in (self._sources, self._partner_sources):
            read += sum(size for rack, size in sources.read_bytes.items() if rack != self._tally.here)
            sources.read_bytes.clear()
        relayed, self._relayed = self._relayed, Counter()
        for rack, partner in self._partners.items():
            relayed[rack] += partner.sent_bytes
            partner.sent_bytes = 0
        return RebuildProgress(flows=self._tally.meter.take(), helper_read_bytes=read, relayed_bytes=relayed)

    async def run(self) -> tuple[int, Fault | None]:
        """How many jobs are durable, in the partners' racks too, and what stopped the next."""
        finished, fault = 0, None
        with ExitStack() as calls:
            try:
                placements = self._open(calls)
                for (job, part), placement in zip(self._jobs, placements, strict=True):
                    await self._rebuild(job, part, placement)
                    finished += 1
            except PeerFault as error:
                fault = error.fault
            (finished, fault), replies = await asyncio.gather(
                self._targets.finish(finished, fault),
                asyncio.gather(*(each.finish(fault) for each in self._partners.values())),
            )
        for partner, reply in zip(self._partners.values(), replies, strict=True):
            self._tally.meter.add(reply.flows)
            self._helper_read_bytes += reply.helper_read_bytes
            unfinished = partner.jobs[reply.finished_jobs :]
            if unfinished and unfinished[0] < finished:
                finished, fault = unfinished[0], reply.fault
        return finished, fault

    def _open(self, calls: ExitStack) -> list[Placement]:
        for own in (self._sources, self._partner_sources, self._targets):
            calls.callback(own.close)
        requests: dict[str, HelpRequest] = {}
        placements: list[Placement] = []
        for number, (job, part) in enumerate(self._jobs):
            placement = {index: pick(self._nodes, node) for index, node in enumerate(job.message.placement)}
            placements.append(placement)
            self._sources.want(job.segment.id, job.geometry, part.reads, placement)
            for helper in part.helpers if job.geometry.stripes else ():
                if (rack := _rack_of(helper, placement)) in self._relayers:
                    self._ask(requests.setdefault(rack, HelpRequest()), job, helper)
                else:
                    self._sources.want(job.segment.id, job.geometry, helper.reads, placement)
            for partner in part.partners:
                if (rack := _rack_of(partner, placement)) not in self._relayers:
                    self._partner_sources.want(job.segment.id, job.geometry, partner.reads, placement)
                    continue
                if rack not in self._partners:
                    self._partners[rack] = Sharing(self._relayers[rack], self._request, self._tally)
                    calls.enter_context(closing(self._partners[rack]))
                self._partners[rack].want(number, partner.rack)
        self._sources.open()
        self._partner_sources.open()
        for rack, request in requests.items():
            request.profile.CopyFrom(self._jobs[0][0].segment.profile)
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
        self._relayed[relayer.rack] += len(frame.data)
        self._tally.meter.count(
            relayer.rack, relayer.rack, self._tally.operation, fields.read_bytes, fields.in_rack_wire_bytes
        )
        if xxh3_64_intdigest(frame.data) != fields.checksum:
            raise peer_failed(relayer.name, f"{relayer.name} sent a message that fails its checksum")

    async def _rebuild(self, job: Job, part: HostPart, placement: Placement) -> None:
        for stripe in range(job.geometry.stripes):
            width = job.geometry.width(stripe)
            solved = await self._solve(part, placement, width)
            pieces = dict(zip(job.targets, solved, strict=True))
            for partner in part.partners:
                shares = [pieces.pop(shard) for shard in partner.rebuilds]
                if sharing := self._partners.get(_rack_of(partner, placement)):
                    await sharing.send(shares)
                else:
                    finished = await self._partner_sources.finish(partner, placement, width, shares)
                    pieces.update(zip(partner.rebuilds, finished, strict=True))
            await self._targets.add(job, pieces, width)
        remote = [partner for partner in part.partners if _rack_of(partner, placement) in self._partners]
        await self._targets.seal(job, [s for s in job.targets if not any(s in p.rebuilds for p in remote)])

    async def _solve(self, part: HostPart, placement: Placement, width: int) -> list[Buffer]:
        inputs = await self._sources.take(part.reads, placement, width)
        if part.program is None:
            await self._pace(sum(map(len, inputs)))
            return inputs
        for helper in part.helpers:
            if inflow := self._helpers.get(_rack_of(helper, placement)):
                inputs.append(await inflow.take(helper.rows * width))
            else:
                inputs.append(sums := bytearray(helper.rows * width))
                await self._sources.combine(helper, placement, width, sums)
        outputs: list[Buffer] = [aligned_empty(rows * width).data for rows in part.program.output_rows]
        part.program.run(inputs, outputs, width)
        await self._pace(sum(helper.rows for helper in part.helpers) * width)
        return outputs

    async def _pace(self, pulled_bytes: int) -> None:
        if rate := self._request.bytes_per_second:
            now = self._clock.monotonic()
            self._earliest_next_stripe = (
                max(self._earliest_next_stripe, now - _BURST_SECONDS) + pulled_bytes / rate
            )
            if self._earliest_next_stripe > now:
                await asyncio.sleep(self._earliest_next_stripe - now)


def _rack_of(part: HelperPart | PartnerPart, placement: Placement) -> str:
    return placement[part.reads[0].shard].rack
