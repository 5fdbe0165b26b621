"""Decoding by way of rack sums, which split the r checks into u small codes of about r/u checks each."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from rackmsr_codec import field
from rackmsr_codec.checks import Rack
from rackmsr_codec.compiler.circuit import ZERO, Circuit
from rackmsr_codec.compiler.solver import Vector, recover, solve, syndromes
from rackmsr_codec.field import Matrix
from rackmsr_codec.profile import Profile


def rack_sums(circuit: Circuit, rack: Rack, shards: Sequence[Vector]) -> list[Vector]:
    """The rack sums w = 0 … u − 1 of a rack's u shards."""
    weights = [rack.weights(digit) for digit in range(len(rack.nodes[0].points))]
    return _by_layer(circuit, rack, weights, shards)


def shards_from_sums(
    circuit: Circuit, rack: Rack, sums: Sequence[Vector], survivors: Mapping[int, Vector]
) -> list[Vector]:
    """A rack's u shards, from its first h rack sums and the shards of u − h of its nodes."""
    size, count = len(rack.nodes), len(sums)
    missing = [node for node in range(size) if node not in survivors]
    matrices = []
    for digit in range(len(rack.nodes[0].points)):
        weights = rack.weights(digit)[:count]
        right = np.concatenate([np.eye(count, dtype=np.uint8), weights[:, list(survivors)]], axis=1)
        matrices.append(field.solve(weights[:, missing], right))
    found = _by_layer(circuit, rack, matrices, [*sums, *survivors.values()])
    shards = {**survivors, **dict(zip(missing, found, strict=True))}
    return [shards[node] for node in range(size)]


def decode(
    circuit: Circuit, profile: Profile, racks: Sequence[Rack], have: Mapping[int, Vector], want: Sequence[int]
) -> list[Vector]:
    """The shards `want`, from exactly k shards."""
    counts = Counter(map(profile.rack_of, have))
    if sum(count < profile.nodes_per_rack for count in counts.values()) <= 1:
        shards = _decode_whole_racks(circuit, profile, racks, have)
    else:
        shards = _decode_scattered(circuit, profile, racks, have, want)
    return [shards[shard] for shard in want]


def _decode_whole_racks(
    circuit: Circuit, profile: Profile, racks: Sequence[Rack], have: Mapping[int, Vector]
) -> dict[int, Vector]:
    """Solve each word by itself, when all racks but one are wholly known or wholly lost, as in encoding.

    The rack with v known shards is unknown in the first u − v words. Those complete it, so it is known
    in the remaining words, which have one check fewer.
    """
    shards = dict(have)
    sums: dict[int, list[Vector]] = {}
    unknown: dict[int, list[Vector]] = {}
    for word in range(profile.nodes_per_rack):
        for index, rack in enumerate(racks):
            own = profile.shards_of(index)
            if index not in sums and all(shard in shards for shard in own):
                sums[index] = rack_sums(circuit, rack, [shards[shard] for shard in own])
        lost = [index for index in range(profile.racks) if index not in sums]
        known = [(racks[index].word(word), vectors[word]) for index, vectors in sums.items()]
        found = recover(circuit, [racks[index].word(word) for index in lost], known)
        for index, vector in zip(lost, found, strict=True):
            unknown.setdefault(index, []).append(vector)
            own = profile.shards_of(index)
            survivors = {shard - own.start: have[shard] for shard in own if shard in have}
            if len(unknown[index]) + len(survivors) == len(own):
                shards.update(
                    zip(own, shards_from_sums(circuit, racks[index], unknown[index], survivors), strict=True)
                )
    return shards


def _decode_scattered(
    circuit: Circuit, profile: Profile, racks: Sequence[Rack], have: Mapping[int, Vector], want: Sequence[int]
) -> dict[int, Vector]:
    size = profile.nodes_per_rack
    nodes = [node for rack in racks for node in rack.nodes]
    if size % 2:
        # Check m of word w is check m·u + w of the nodes, so the syndromes can still be had cheaply.
        absent = [ZERO] * profile.subpacketization
        sums = [
            rack_sums(circuit, rack, [have.get(shard, absent) for shard in profile.shards_of(index)])
            for index, rack in enumerate(racks)
        ]
        checks = [absent] * profile.r
        for word in range(size):
            known = [(rack.word(word), vectors[word]) for rack, vectors in zip(racks, sums, strict=True)]
            checks[word::size] = syndromes(circuit, known, profile.word_checks(word))
    else:
        checks = syndromes(circuit, [(nodes[shard], vector) for shard, vector in have.items()], profile.r)
    lost = sorted(
        (shard for shard in range(profile.n) if shard not in have), key=lambda shard: shard not in want
    )
    return {**have, **dict(zip(lost, solve(circuit, [nodes[shard] for shard in lost], checks), strict=True))}


def _by_layer(
    circuit: Circuit, rack: Rack, matrices: Sequence[Matrix], vectors: Sequence[Vector]
) -> list[Vector]:
    """Multiply the vectors' rows in each layer by the matrix for the rack's digit there."""
    digit = rack.nodes[0].digit
    results = [
        circuit.product(matrices[digit(layer)], sources)
        for layer, sources in enumerate(zip(*vectors, strict=True))
    ]
    return [list(vector) for vector in zip(*results, strict=True)]
