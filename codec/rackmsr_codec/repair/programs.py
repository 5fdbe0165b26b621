"""Compiles each rack's part in a step: as a helper, as the host or as a partner."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice

from rackmsr_codec.checks import Member
from rackmsr_codec.code import Code
from rackmsr_codec.compiler.circuit import ZERO, Circuit, Row
from rackmsr_codec.compiler.linker import link
from rackmsr_codec.compiler.racks import decode
from rackmsr_codec.compiler.solver import Vector, recover
from rackmsr_codec.compiler.words import RackWords
from rackmsr_codec.program import PROGRAMS, Program
from rackmsr_codec.repair.step import RACK_WORDS, Step, slice_digit, slice_layers


def helper_program(code: Code, step: Step, rack: int) -> Program:
    """The program from one buffer for each of the rack's reads to one buffer, its message.

    Raises ValueError if the step is malformed or the rack is not one of its helpers.
    """
    return PROGRAMS.get((code, step, rack), lambda: _compile_helper(code, step, rack))


def host_program(code: Code, step: Step) -> Program:
    """The program from the host's reads, then each helper's message, to a buffer for each of `step.rebuilds`.

    That is the shard, unless it is a partner's: then it is the message from which the partner finishes it.
    Raises ValueError if the step is malformed.
    """
    return PROGRAMS.get((code, step), lambda: _compile_host(code, step))


def partner_program(code: Code, step: Step, rack: int) -> Program:
    """The program from the rack's whole reads, then the host's buffer for each shard, to those shards.

    Raises ValueError if the step is malformed or the rack is not one of its partners.
    """
    return PROGRAMS.get((code, step, rack, "partner"), lambda: _compile_partner(code, step, rack))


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
        sums = _words_of(circuit, code, step, rack).partial(list(shards.values()))
        parts = [
            _slice(circuit, slice_layers(profile, step.host, rack), whole) if word.sliced else whole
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


def _compile_partner(code: Code, step: Step, rack: int) -> Program:
    profile = code.profile
    step.validate(profile)
    if rack not in step.partners(profile):
        raise ValueError(f"rack {rack} is not among this step's partners, {step.partners(profile)}")
    own, rebuilds = step.sources_in(profile, rack), step.rebuilds_in(profile, rack)
    circuit = Circuit([profile.subpacketization] * (len(own) + len(rebuilds)))
    nodes = [shard % profile.nodes_per_rack for shard in rebuilds]
    local = _words_of(circuit, code, step, rack).shards(nodes, survivors=circuit.inputs[: len(own)])
    return link(circuit, _added(circuit, [local, circuit.inputs[len(own) :]]))


def _words_of(circuit: Circuit, code: Code, step: Step, rack: int) -> RackWords:
    profile, size = code.profile, code.profile.nodes_per_rack
    unread = [shard % size for shard in profile.shards_of(rack) if shard not in step.sources]
    roots = [code.rack_checks[shard // size].nodes[shard % size].points[digit] for shard, digit in step.roots]
    return RackWords(circuit, code.rack_checks[rack], unread, roots)


def _slice(circuit: Circuit, selection: Sequence[Sequence[int]], whole: Vector) -> Vector:
    return [circuit.sum([whole[layer] for layer in row]) for row in selection]


def _added(circuit: Circuit, terms: Sequence[Sequence[Vector]]) -> list[Vector]:
    return [
        [circuit.sum(rows) for rows in zip(*vectors, strict=True)] for vectors in zip(*terms, strict=True)
    ]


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
    return _added(circuit, shares)


def _from_words(
    circuit: Circuit, code: Code, step: Step, own: Mapping[int, Vector], messages: Mapping[int, Iterator[Row]]
) -> list[Vector]:
    """Solve word after word for every rack, since a damaged helper's message leans on its earlier words."""
    profile, every_layer = code.profile, range(code.subpacketization)
    words = [_words_of(circuit, code, step, rack) for rack in range(profile.racks)]
    selections = {
        rack: slice_layers(profile, step.host, rack) for rack in range(profile.racks) if rack != step.host
    }
    # By rack, the words solved so far: the slice of each, and the whole of those that are known whole.
    slices: defaultdict[int, list[Vector]] = defaultdict(list)
    wholes: defaultdict[int, list[Vector]] = defaultdict(list)
    for index, word in enumerate(step.words):
        sliced = word.sliced and profile.slices > 1
        received = {}
        for rack in word.helpers:
            layers = [row[0] for row in selections[rack]] if sliced else every_layer
            partial = list(islice(messages[rack], len(layers)))
            received[rack] = words[rack].complete(
                index, partial, (slices if sliced else wholes)[rack], layers
            )
        members = [rack.word(index) for rack in code.rack_checks]
        if sliced:
            found, solved = _from_slices(circuit, code, step.host, members, received)
        else:
            others = {rack: members[rack] for rack in selections}
            [found], solved = _recover(circuit, [members[step.host]], others, received)
        wholes[step.host].append(found)
        for rack, vector in solved.items():
            slices[rack].append(vector if sliced else _slice(circuit, selections[rack], vector))
            if not sliced:
                wholes[rack].append(vector)

    rebuilt: dict[int, Vector] = {}
    for rack in sorted(set(map(profile.rack_of, step.rebuilds))):
        shards = step.rebuilds_in(profile, rack)
        nodes = [shard % profile.nodes_per_rack for shard in shards]
        survivors = list(own.values()) if rack == step.host else []
        rebuilt.update(zip(shards, words[rack].shards(nodes, wholes[rack], survivors), strict=True))
    return [rebuilt[shard] for shard in step.rebuilds]


def _from_slices(
    circuit: Circuit, code: Code, host: int, members: Sequence[Member], received: Mapping[int, Vector]
) -> tuple[Vector, dict[int, Vector]]:
    """The host's whole word and a slice of every other rack's, from a slice of each helper's.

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
    wanted = [target.at_digit(digit) for digit in range(profile.slices)]
    found, solved = _recover(circuit, wanted, others, received)
    slices = [iter(vector) for vector in found]
    return [next(slices[target.digit(layer)]) for layer in range(profile.subpacketization)], solved


def _recover(
    circuit: Circuit, wanted: Sequence[Member], others: Mapping[int, Member], received: Mapping[int, Vector]
) -> tuple[list[Vector], dict[int, Vector]]:
    """The vectors of the wanted members and of all the others. Racks that sent nothing are unknown too."""
    silent = {rack: member for rack, member in others.items() if rack not in received}
    known = [(others[rack], vector) for rack, vector in received.items()]
    found = recover(circuit, [*wanted, *silent.values()], known)
    return found[: len(wanted)], {**received, **dict(zip(silent, found[len(wanted) :], strict=True))}
