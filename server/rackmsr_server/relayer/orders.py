"""Turns the steps and profiles in requests into the codec's terms. Pure, and may take a second."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

from rackmsr_codec import Code
from rackmsr_codec.program import Program
from rackmsr_codec.repair import Read, Step, Word, helper_program, host_program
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
class HostPart:
    """With no program, what is read is what is written."""

    reads: tuple[Read, ...]
    helpers: tuple[HelperPart, ...]
    rebuilds: tuple[int, ...]
    program: Program | None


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


def host_part(code: Code, message: relayer_pb2.Step) -> HostPart:
    if message.method == "copy":
        every_layer = tuple(range(code.subpacketization))
        return HostPart(
            tuple(Read(s, every_layer) for s in message.rebuilds), (), tuple(message.rebuilds), None
        )
    step = _step(code, message)
    helpers = tuple(_helper_part(code, step, rack) for rack in step.helpers(code.profile))
    return HostPart(step.reads(code.profile, step.host), helpers, step.rebuilds, host_program(code, step))


def pick(items: Sequence[T], index: int) -> T:
    """An entry of one of a request's tables."""
    if not 0 <= index < len(items):
        raise InvalidArgument(f"the request refers to entry {index} of a list of {len(items)}")
    return items[index]


def _helper_part(code: Code, step: Step, rack: int) -> HelperPart:
    profile = code.profile
    return HelperPart(
        rack, step.reads(profile, rack), step.message_rows(profile, rack), helper_program(code, step, rack)
    )


def _step(code: Code, message: relayer_pb2.Step) -> Step:
    try:
        step = Step(
            host=message.host,
            rebuilds=tuple(message.rebuilds),
            sources=tuple(message.sources),
            method=message.method,
            words=tuple(Word(tuple(word.helpers), word.sliced) for word in message.words),
        )
        step.validate(code.profile)
    except ValueError as error:
        raise InvalidArgument(f"malformed step: {error}") from None
    return step
