"""Compiles the helpers' and the host's parts in a step."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice

from rackmsr_codec.checks import Member
from rackmsr_codec.code import Code
from rackmsr_codec.compiler.circuit import ZERO, Circuit, Row
from rackmsr_codec.compiler.linker import link
from rackmsr_codec.compiler.racks import decode, rack_sums, shards_from_sums
from rackmsr_codec.compiler.solver import Vector, recover
from rackmsr_codec.program import PROGRAMS, Program
from rackmsr_codec.repair.step import RACK_WORDS, Step, slice_digit, slice_layers


def helper_program(code: Code, step: Step, rack: int) -> Program:
    """The program from one buffer for each of the rack's reads to one buffer, its message.

    Raises ValueError if the step is malformed or the rack is not one of its helpers.
    """
    return PROGRAMS.get((code, step, rack), lambda: _compile_helper(code, step, rack))


def host_program(code: Code, step: Step) -> Program:
    """The program from the host's reads, then each helper's message, to the shards `step.rebuilds`.

    Raises ValueError if the step is malformed.
    """
    return PROGRAMS.get((code, step), lambda: _compile_host(code, step))


def _compile_helper(code: Code, step: Step, rack: int) -> Program:
    profile = code.profile
    step.validate(profile)
    if rack not in step.helpers(profile):
        raise ValueError(f"rack {rack} is not among this step's helpers, {step.helpers(profile)}")
    reads = step.reads(profile, rack)
    circuit = Circuit([len(read.layers) for read in reads])
    shards = {}
    for read, rows in zip(reads, circuit.inputs, strict=True):
        by_layer = dict(zip(read.layers, rows, strict=True))
        shards[read.shard] = [by_layer.get(layer, ZERO) for layer in range(profile.subpacketization)]

    if step.method == RACK_WORDS:
        sums = rack_sums(circuit, code.rack_checks[rack], list(shards.values()))
        selection = slice_layers(profile, step.host, rack)
        parts = [
            [circuit.sum([whole[layer] for layer in row]) for row in selection] if word.sliced else whole
            for word, whole in zip(step.words, sums, strict=False)
            if rack in word.helpers
        ]
    elif step.sends_shares(profile, rack):
        parts = _shares(circuit, code, step, shards)
    else:
        parts = list(shards.values())
    return link(circuit, [list(chain(*parts))])


def _compile_host(code: Code, step: Step) -> Program:
    profile = code.profile
    step.validate(profile)
    own, helpers = step.sources_in(profile, step.host), step.helpers(profile)
    circuit = Circuit(
        [profile.subpacketization] * len(own) + [step.message_rows(profile, rack) for rack in helpers]
    )
    shards = dict(zip(own, circuit.inputs, strict=False))
    messages = {rack: iter(rows) for rack, rows in zip(helpers, circuit.inputs[len(own) :], strict=True)}
    finish = _from_words if step.method == RACK_WORDS else _from_shards
    return link(circuit, finish(circuit, code, step, shards, messages))


def _shares(circuit: Circuit, code: Code, step: Step, shards: Mapping[int, Vector]) -> list[Vector]:
    """What some of the sources add to each rebuilt shard: decoding is linear, so zero the rest."""
    absent = [ZERO] * code.subpacketization
    have = {shard: shards.get(shard, absent) for shard in step.sources}
    return decode(circuit, code.profile, code.rack_checks, have, step.rebuilds)


def _from_shards(
    circuit: Circuit, code: Code, step: Step, own: Mapping[int, Vector], messages: Mapping[int, Iterator[Row]]
) -> list[Vector]:
    profile, layers = code.profile, code.subpacketization
    shards, shares = dict(own), []
    for rack, message in messages.items():
        if step.sends_shares(profile, rack):
            shares.append([list(islice(message, layers)) for _ in step.rebuilds])
        else:
            shards.update({shard: list(islice(message, layers)) for shard in step.sources_in(profile, rack)})
    shares.append(_shares(circuit, code, step, shards))
    return [
        [circuit.sum(rows) for rows in zip(*vectors, strict=True)] for vectors in zip(*shares, strict=True)
    ]


def _from_words(
    circuit: Circuit, code: Code, step: Step, own: Mapping[int, Vector], messages: Mapping[int, Iterator[Row]]
) -> list[Vector]:
    profile = code.profile
    sums = []
    for index, word in enumerate(step.words):
        rows = profile.subpacketization // (profile.slices if word.sliced else 1)
        received = {rack: list(islice(messages[rack], rows)) for rack in word.helpers}
        members = [rack.word(index) for rack in code.rack_checks]
        if word.sliced:
            sums.append(_sum_from_slices(circuit, code, step.host, members, received))
        else:
            others = {rack: member for rack, member in enumerate(members) if rack != step.host}
            sums += _recover(circuit, [members[step.host]], others, received)
    first = profile.shards_of(step.host).start
    survivors = {shard - first: vector for shard, vector in own.items()}
    shards = shards_from_sums(circuit, code.rack_checks[step.host], sums, survivors)
    return [shards[shard - first] for shard in step.rebuilds]


def _sum_from_slices(
    circuit: Circuit, code: Code, host: int, members: Sequence[Member], received: Mapping[int, Vector]
) -> Vector:
    """The host's whole rack sum, from a slice of each helper's.

    Selecting from the checks as the helpers select from their sums leaves a code without the host's
    digit. In it the host appears as s̄ members, one for each slice, and the racks of its group as
    members with a single point.
    """
    profile, target = code.profile, members[host]
    others = {}
    for rack, member in enumerate(members):
        if rack == host:
            continue
        digit = slice_digit(profile, host, rack)
        if member.stride == target.stride and digit is not None:
            others[rack] = member.at_digit(digit)
        elif member.stride > target.stride:
            others[rack] = replace(member, stride=member.stride // profile.slices)
        else:
            others[rack] = member
    found = _recover(circuit, [target.at_digit(digit) for digit in range(profile.slices)], others, received)
    slices = [iter(vector) for vector in found]
    return [next(slices[target.digit(layer)]) for layer in range(profile.subpacketization)]


def _recover(
    circuit: Circuit, wanted: Sequence[Member], others: Mapping[int, Member], received: Mapping[int, Vector]
) -> list[Vector]:
    """Solve for the wanted members; the racks that sent nothing are unknown too."""
    unknown = [*wanted, *(member for rack, member in others.items() if rack not in received)]
    known = [(others[rack], vector) for rack, vector in received.items()]
    return recover(circuit, unknown, known)[: len(wanted)]
