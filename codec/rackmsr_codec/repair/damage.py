"""The state of a stripe as the planner sees it, and the moves that lead from one state to the next."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

from rackmsr_codec.profile import Profile
from rackmsr_codec.repair.step import AGGREGATE, RACK_WORDS, Root, Step, Word, helpers_needed


class Move(NamedTuple):
    """A step without its choice among equally cheap helpers."""

    host: int
    rebuilds: tuple[int, ...]
    method: str
    sliced: tuple[bool, ...] = ()
    """One for each word."""
    roots: tuple[Root, ...] = ()


@dataclass(frozen=True)
class Damage:
    """Neither kind of shard can be read, and only the lost are to be rebuilt."""

    profile: Profile
    lost: frozenset[int]
    away: frozenset[int]

    @cached_property
    def lost_in(self) -> dict[int, tuple[int, ...]]:
        """By rack, rising, for the racks that have lost any."""
        return {rack: tuple(shards) for rack, shards in groupby(sorted(self.lost), self.profile.rack_of)}

    @cached_property
    def missing_in(self) -> dict[int, tuple[int, ...]]:
        """By rack, rising, for the racks that are not intact: the shards that are away, then the lost."""
        racks = groupby(sorted(self.lost | self.away), self.profile.rack_of)
        return {rack: tuple(sorted(shards, key=self.lost.__contains__)) for rack, shards in racks}

    def readable(self, rack: int) -> list[int]:
        missing = self.missing_in.get(rack, ())
        return [shard for shard in self.profile.shards_of(rack) if shard not in missing]

    def after(self, move: Move) -> "Damage":
        return Damage(self.profile, self.lost.difference(move.rebuilds), self.away)

    def cost(self, move: Move) -> int:
        """Its step's sub-chunks across racks, from counts alone, since the search prices thousands."""
        profile, layers = self.profile, self.profile.subpacketization
        forwarded = len(move.rebuilds) - len(self.lost_in[move.host])
        if move.method != RACK_WORDS:
            return layers * (forwarded + self._shards_to_decode(move))
        return layers * forwarded + sum(
            helpers_needed(profile, degree, sliced) * (layers // profile.slices if sliced else layers)
            for degree, sliced in enumerate(move.sliced, len(move.roots))
        )

    def step(self, move: Move, spread: int) -> Step:
        """`spread` rotates the choice among equally good helpers."""
        others = [rack for rack in range(self.profile.racks) if rack != move.host]
        if move.method == RACK_WORDS:
            return self._step_by_words(move, others, spread)
        # The fullest racks first: a rack's message stops growing once it is a share of each shard.
        sources = self.readable(move.host)
        for rack in _ranked(others, lambda rack: len(self.missing_in.get(rack, ())), spread):
            if len(sources) >= self.profile.k:
                break
            sources += self.readable(rack)
        return Step(move.host, move.rebuilds, tuple(sorted(sources[: self.profile.k])), move.method)

    def _shards_to_decode(self, move: Move) -> int:
        size, damaged = self.profile.nodes_per_rack, self.missing_in
        readable = [size] * (self.profile.racks - len(damaged))
        readable += sorted((size - len(damaged[rack]) for rack in damaged if rack != move.host), reverse=True)
        wanted, sent = self.profile.k - size + len(damaged[move.host]), 0
        for count in readable:
            taken = min(count, wanted)
            wanted -= taken
            sent += min(taken, len(move.rebuilds)) if move.method == AGGREGATE else taken
        return sent

    def _step_by_words(self, move: Move, others: list[int], spread: int) -> Step:
        profile = self.profile
        everything = tuple(shard for rack in range(profile.racks) for shard in self.readable(rack))
        draft = Step(move.host, move.rebuilds, everything, RACK_WORDS, roots=move.roots)

        def ranked(sliced: bool) -> list[int]:
            return _ranked(others, lambda rack: draft.unknowns(profile, rack, sliced), spread)

        ranking = {sliced: ranked(sliced) for sliced in set(move.sliced)}
        words = tuple(
            Word(tuple(sorted(ranking[sliced][: helpers_needed(profile, degree, sliced)])), sliced)
            for degree, sliced in enumerate(move.sliced, len(move.roots))
        )
        racks = set(map(profile.rack_of, move.rebuilds)).union(*(word.helpers for word in words))
        sources = tuple(shard for shard in everything if profile.rack_of(shard) in racks)
        return replace(draft, sources=sources, words=words)


def _ranked(racks: Iterable[int], key: Callable[[int], int], spread: int) -> list[int]:
    """By rising key, with each run of equals rotated."""
    ranked = []
    for _, run in groupby(sorted(racks, key=key), key):
        equals = list(run)
        start = spread % len(equals)
        ranked += equals[start:] + equals[:start]
    return ranked
