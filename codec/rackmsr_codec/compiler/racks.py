"""Decoding by way of rack sums, which split the r checks into u small codes of about r/u checks each."""

from collections import Counter
from collections.abc import Mapping, Sequence

from rackmsr_codec.checks import Rack
from rackmsr_codec.compiler.circuit import ZERO, Circuit
from rackmsr_codec.compiler.solver import Vector, recover, solve, syndromes
from rackmsr_codec.compiler.words import RackWords
from rackmsr_codec.profile import Profile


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
                sums[index] = RackWords(circuit, rack).partial([shards[shard] for shard in own])
        lost = [index for index in range(profile.racks) if index not in sums]
        known = [(racks[index].word(word), vectors[word]) for index, vectors in sums.items()]
        found = recover(circuit, [racks[index].word(word) for index in lost], known)
        for index, vector in zip(lost, found, strict=True):
            unknown.setdefault(index, []).append(vector)
            own = profile.shards_of(index)
            absent = {shard: shard - own.start for shard in own if shard not in have}
            if len(unknown[index]) == len(absent):
                nodes, survivors = list(absent.values()), [have[shard] for shard in own if shard in have]
                rebuilt = RackWords(circuit, racks[index], nodes).shards(nodes, unknown[index], survivors)
                shards.update(zip(absent, rebuilt, strict=True))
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
            RackWords(circuit, rack).partial([have.get(shard, absent) for shard in profile.shards_of(index)])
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
