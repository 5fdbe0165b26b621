"""Turns the jobs, steps and profiles in requests into the codec's terms. Pure, and may take a second."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

from google.protobuf.message import DecodeError

from rackmsr_codec import Code
from rackmsr_codec.program import Program
from rackmsr_codec.repair import Read, Root, Step, Word, helper_program, host_program, partner_program
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.v1 import relayer_pb2, storage_pb2

T = TypeVar("T")

_CACHED_CODES = 8


@dataclass(frozen=True)
class HelperPart:
    """What one helper rack reads, and how it turns that into `rows` sub-chunks a stripe."""

    rack: int
    reads: tuple[Read, ...]
    rows: int
    program: Program


@dataclass(frozen=True)
class PartnerPart:
    """What one partner rack reads, and how it finishes its shards with that."""

    rack: int
    reads: tuple[Read, ...]
    rebuilds: tuple[int, ...]
    program: Program


@dataclass(frozen=True)
class HostPart:
    """With no program, what is read is what is written."""

    reads: tuple[Read, ...]
    helpers: tuple[HelperPart, ...]
    partners: tuple[PartnerPart, ...]
    program: Program | None


@dataclass(frozen=True)
class Job:
    message: relayer_pb2.RebuildRequest.Job
    segment: storage_pb2.Segment
    geometry: Geometry
    # For each shard that the step rebuilds, in its order, the node to write it to.
    targets: dict[int, int]


def host_jobs(request: relayer_pb2.RebuildRequest) -> list[tuple[Job, HostPart]]:
    """Checks the order and compiles its programs."""
    code, jobs = _jobs(request)
    parts = [_host_part(code, step) for step in request.steps]
    return [(job, parts[job.message.step]) for job in jobs]


def partner_jobs(request: relayer_pb2.FinishRequest) -> list[tuple[Job, PartnerPart]]:
    """Checks the order and compiles its programs."""
    code, jobs = _jobs(request.order)
    if len(request.racks) != len(jobs):
        raise InvalidArgument(f"the order has {len(jobs)} jobs, and names a rack for {len(request.racks)}")
    wanted = [(job.message.step, rack) for job, rack in zip(jobs, request.racks, strict=True)]
    parts = {
        (step, rack): _partner_part(code, _step(code, request.order.steps[step]), rack)
        for step, rack in dict.fromkeys(wanted)
    }
    return [(job, parts[key]) for job, key in zip(jobs, wanted, strict=True)]


def code_for(profile: storage_pb2.Profile) -> Code:
    return _code(profile.SerializeToString())


@lru_cache(_CACHED_CODES)
def _code(raw: bytes) -> Code:
    profile = storage_pb2.Profile.FromString(raw)
    try:
        return Code(
            racks=profile.racks,
            nodes_per_rack=profile.nodes_per_rack,
            k=profile.k,
            helpers=profile.helpers,
            family=profile.family,
            coefficients=list(profile.coefficients),
        )
    except ValueError as error:
        raise InvalidArgument(str(error)) from None


def geometry_for(code: Code, message: storage_pb2.Geometry) -> Geometry:
    geometry = Geometry.from_message(message)
    if (geometry.k, geometry.layers) != (code.profile.k, code.subpacketization):
        raise InvalidArgument(f"{geometry} does not fit the code")
    return geometry


def helper_part(code: Code, message: relayer_pb2.Step, rack: int) -> HelperPart:
    step = _step(code, message)
    if rack not in step.helpers(code.profile):
        raise InvalidArgument(f"rack {rack} is no helper in this step")
    return _helper_part(code, step, rack)


def pick(items: Sequence[T], index: int) -> T:
    """An entry of one of a request's tables."""
    if not 0 <= index < len(items):
        raise InvalidArgument(f"the request refers to entry {index} of a list of {len(items)}")
    return items[index]


def _jobs(request: relayer_pb2.RebuildRequest) -> tuple[Code, list[Job]]:
    try:
        segments = [storage_pb2.Segment.FromString(job.segment) for job in request.jobs]
    except DecodeError as error:
        raise InvalidArgument(f"malformed segment: {error}") from None
    code = code_for(pick(segments, 0).profile)
    jobs = []
    for message, segment in zip(request.jobs, segments, strict=True):
        rebuilds, n = pick(request.steps, message.step).rebuilds, code.profile.n
        targets = dict(zip(rebuilds, message.targets, strict=False))
        if (
            segment.profile != segments[0].profile
            or not len(message.placement) == len(segment.digests) == n
            or not len(message.targets) == len(rebuilds) == len(targets)
            or max(rebuilds, default=n) >= n
        ):
            raise InvalidArgument(f"the job for segment {segment.id.hex()} does not fit the order's code")
        jobs.append(Job(message, segment, geometry_for(code, segment.geometry), targets))
    return code, jobs


def _host_part(code: Code, message: relayer_pb2.Step) -> HostPart:
    if message.method == "copy":
        every_layer = tuple(range(code.subpacketization))
        return HostPart(tuple(Read(shard, every_layer) for shard in message.rebuilds), (), (), None)
    step = _step(code, message)
    helpers = tuple(_helper_part(code, step, rack) for rack in step.helpers(code.profile))
    partners = tuple(_partner_part(code, step, rack) for rack in step.partners(code.profile))
    return HostPart(step.reads(code.profile, step.host), helpers, partners, host_program(code, step))


def _helper_part(code: Code, step: Step, rack: int) -> HelperPart:
    profile = code.profile
    return HelperPart(
        rack, step.reads(profile, rack), step.message_rows(profile, rack), helper_program(code, step, rack)
    )


def _partner_part(code: Code, step: Step, rack: int) -> PartnerPart:
    profile = code.profile
    if rack not in step.partners(profile):
        raise InvalidArgument(f"rack {rack} is no partner in this step")
    rebuilds = tuple(step.rebuilds_in(profile, rack))
    return PartnerPart(rack, step.whole_reads(profile, rack), rebuilds, partner_program(code, step, rack))


def _step(code: Code, message: relayer_pb2.Step) -> Step:
    try:
        step = Step(
            host=message.host,
            rebuilds=tuple(message.rebuilds),
            sources=tuple(message.sources),
            method=message.method,
            words=tuple(Word(tuple(word.helpers), word.sliced) for word in message.words),
            roots=tuple(Root(root.shard, root.digit) for root in message.roots),
        )
        step.validate(code.profile)
    except ValueError as error:
        raise InvalidArgument(f"malformed step: {error}") from None
    return step
