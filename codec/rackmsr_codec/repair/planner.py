"""Chooses the steps that rebuild a stripe's lost shards with the fewest bytes between racks."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import groupby
from typing import NamedTuple

from rackmsr_codec.errors import Unrecoverable
from rackmsr_codec.profile import Profile
from rackmsr_codec.repair.explain import explain
from rackmsr_codec.repair.step import AGGREGATE, RACK_WORDS, RAW, Step, Word, helpers_needed

STRATEGIES = ("auto", "rack", "plain")

# With more damaged racks than this, the least damaged goes first instead of every order being tried.
_MAX_ORDERED_RACKS = 6
_REMEMBERED_LOSSES = 1024


@dataclass(frozen=True)
class Plan:
    """How to repair one loss. Counts are of sub-chunks for each stripe."""

    steps: tuple[Step, ...]
    """To be run in order: a step may read what an earlier one rebuilt."""
    cross_rack_subchunks: int
    """Messages and forwarded shards."""
    helper_read_subchunks: int
    """Read in racks other than each step's host."""
    bound_subchunks: int
    """The cut-set bound d̄·h·l/s̄ of each damaged rack taken alone, summed."""
    case: str
    reason: str


def plan_repair(
    profile: Profile,
    lost: Collection[int],
    unavailable: Collection[int] = (),
    strategy: str = "auto",
    spread: int = 0,
) -> Plan:
    """Plan to rebuild the shards `lost`, reading none of those `unavailable`.

    `plain` gathers k raw shards at one host. `rack` also lets each rack send partial sums, which is
    the best that Reed-Solomon can do. `auto` may use rack words as well, and never moves more than
    either. `spread` rotates the choice among equally cheap helpers. A shard in both collections is
    rebuilt. Raises Unrecoverable if fewer than k shards are left, and ValueError for a bad argument.
    """
    if strategy not in STRATEGIES:
        raise ValueError(f"strategy must be one of {', '.join(STRATEGIES)}, not {strategy!r}")
    damage = _Damage(profile, frozenset(lost), frozenset(unavailable).difference(lost))
    steps = []
    remaining = damage
    for move in _cheapest_moves(damage, strategy):
        steps.append(remaining.step(move, spread))
        remaining = remaining.after(move)
    return _plan(damage, strategy, tuple(steps))


class _Move(NamedTuple):
    """A step without its choice of helpers."""

    host: int
    rebuilds: tuple[int, ...]
    method: str


@dataclass(frozen=True)
class _Damage:
    profile: Profile
    lost: frozenset[int]
    unavailable: frozenset[int]

    def after(self, move: _Move) -> "_Damage":
        return _Damage(self.profile, self.lost.difference(move.rebuilds), self.unavailable)

    def readable(self) -> list[list[int]]:
        """By rack."""
        missing = self.lost | self.unavailable
        racks = map(self.profile.shards_of, range(self.profile.racks))
        return [[shard for shard in shards if shard not in missing] for shards in racks]

    def moves(self, strategy: str) -> Iterator[_Move]:
        """Every next move worth trying. Of two that cost the same, the earlier is preferred."""
        profile, readable = self.profile, self.readable()
        everything = tuple(sorted(self.lost))
        # Racks with the same numbers of lost and readable shards cost the same, so one stands for all.
        kinds: dict[tuple[int, int], tuple[int, tuple[int, ...]]] = {}
        damaged = [(rack, tuple(shards)) for rack, shards in groupby(everything, profile.rack_of)]
        for rack, shards in damaged:
            kinds.setdefault((-len(readable[rack]), len(shards)), (rack, shards))
        hosts = [kinds[kind] for kind in sorted(kinds)]

        if strategy != "plain":
            intact = sum(len(shards) == profile.nodes_per_rack for shards in readable)
            for host, shards in hosts if len(damaged) <= _MAX_ORDERED_RACKS else hosts[:1]:
                last_word = profile.nodes_per_rack - len(readable[host]) - 1
                if strategy == "auto" and intact >= helpers_needed(profile, last_word, sliced=False):
                    yield _Move(host, shards, RACK_WORDS)
                yield _Move(host, shards, AGGREGATE)
        if strategy == "plain" or len(damaged) > 1:
            for host, _ in hosts:
                yield _Move(host, everything, RAW if strategy == "plain" else AGGREGATE)

    def step(self, move: _Move, spread: int) -> Step:
        profile, readable = self.profile, self.readable()
        sources = readable[move.host]
        others = [rack for rack in range(profile.racks) if rack != move.host]
        words = []
        if move.method == RACK_WORDS:
            intact = _rotated(
                [rack for rack in others if len(readable[rack]) == profile.nodes_per_rack], spread
            )
            for word in range(profile.nodes_per_rack - len(sources)):
                sliced = len(intact) >= helpers_needed(profile, word, sliced=True)
                words.append(Word(tuple(sorted(intact[: helpers_needed(profile, word, sliced)])), sliced))
            for rack in {rack for word in words for rack in word.helpers}:
                sources += readable[rack]
        else:
            # The fullest racks first: a rack's message stops growing once it is a share of each shard.
            others.sort(key=lambda rack: -len(readable[rack]))
            for _, equals in groupby(others, lambda rack: len(readable[rack])):
                for rack in _rotated(list(equals), spread):
                    sources += readable[rack][: profile.k - len(sources)]
        return Step(move.host, move.rebuilds, tuple(sorted(sources)), move.method, tuple(words))


def _rotated(racks: Sequence[int], spread: int) -> list[int]:
    start = spread % len(racks)
    return [*racks[start:], *racks[:start]]


@lru_cache(_REMEMBERED_LOSSES)
def _cheapest_moves(damage: _Damage, strategy: str) -> tuple[_Move, ...]:
    """Search the orders in which racks can be repaired, where any host may also finish all that is left."""
    profile = damage.profile
    profile.check_shards("lost", tuple(damage.lost))
    profile.check_shards("unavailable", tuple(damage.unavailable))
    if (left := profile.n - len(damage.lost) - len(damage.unavailable)) < profile.k:
        raise Unrecoverable(left, profile.k)

    @cache
    def cheapest(remaining: _Damage) -> tuple[int, tuple[_Move, ...]]:
        options = []
        for move in remaining.moves(strategy):
            cost, moves = cheapest(remaining.after(move))
            options.append((cost + remaining.step(move, 0).cross_rack_subchunks(profile), (move, *moves)))
        return min(options, key=lambda option: (option[0], len(option[1])), default=(0, ()))

    return cheapest(damage)[1]


@lru_cache(_REMEMBERED_LOSSES)
def _plan(damage: _Damage, strategy: str, steps: tuple[Step, ...]) -> Plan:
    profile = damage.profile
    reads = (read for step in steps for rack in step.helpers(profile) for read in step.reads(profile, rack))
    return Plan(
        steps,
        sum(step.cross_rack_subchunks(profile) for step in steps),
        sum(len(read.layers) for read in reads),
        profile.helpers * len(damage.lost) * profile.subpacketization // profile.slices,
        *explain(profile, steps, damage.lost | damage.unavailable, strategy),
    )
