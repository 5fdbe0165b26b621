"""Chooses the steps that rebuild a stripe's lost shards with the fewest bytes between racks."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import groupby

from rackmsr_codec.errors import Unrecoverable
from rackmsr_codec.profile import Profile
from rackmsr_codec.repair.damage import Damage, Move
from rackmsr_codec.repair.explain import explain
from rackmsr_codec.repair.filters import word_moves
from rackmsr_codec.repair.step import AGGREGATE, RAW, Step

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
    """Messages to each step's host, and from it."""
    helper_read_subchunks: int
    """Read in racks other than each step's host."""
    bound_subchunks: int
    """d̄·h·l/s̄: what the lost shards would cost if each were a lone loss."""
    is_bound: bool
    """Whether that figure is the cut-set bound, as it is only when the lost shards are in one rack."""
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

    `plain` gathers k raw shards at one host. `rack` also lets each rack send partial sums, as any
    Reed-Solomon code can. `auto` may use words as well, filtered or shared, and never moves more than
    either. `spread` rotates the choice among equally cheap helpers. A shard in both collections is
    rebuilt. Raises Unrecoverable if fewer than k shards are left, and ValueError for a bad argument.
    """
    if strategy not in STRATEGIES:
        raise ValueError(f"strategy must be one of {', '.join(STRATEGIES)}, not {strategy!r}")
    return _plan(Damage(profile, frozenset(lost), frozenset(unavailable).difference(lost)), strategy, spread)


@lru_cache(_REMEMBERED_LOSSES)
def _plan(damage: Damage, strategy: str, spread: int) -> Plan:
    profile, remaining, steps = damage.profile, damage, []
    for move in _cheapest_moves(damage, strategy):
        steps.append(remaining.step(move, spread))
        remaining = remaining.after(move)
    return Plan(
        tuple(steps),
        sum(step.cross_rack_subchunks(profile) for step in steps),
        sum(step.helper_read_subchunks(profile) for step in steps),
        profile.helpers * len(damage.lost) * profile.subpacketization // profile.slices,
        len({profile.rack_of(shard) for shard in damage.lost}) <= 1,
        *explain(profile, steps, damage.lost | damage.away, strategy),
    )


@lru_cache(_REMEMBERED_LOSSES)
def _cheapest_moves(damage: Damage, strategy: str) -> tuple[Move, ...]:
    """Search the orders in which racks can be repaired. Ties go to fewer steps, then to fewer roots."""
    profile = damage.profile
    profile.check_shards("lost", tuple(damage.lost))
    profile.check_shards("unavailable", tuple(damage.away))
    if (left := profile.n - len(damage.lost) - len(damage.away)) < profile.k:
        raise Unrecoverable(left, profile.k)

    @cache
    def cheapest(lost: frozenset[int]) -> tuple[int, tuple[Move, ...]]:
        remaining, options = Damage(profile, lost, damage.away), []
        for move in _moves(remaining, strategy):
            cost, later = cheapest(lost.difference(move.rebuilds))
            options.append((cost + remaining.cost(move), (move, *later)))
        return min(options, key=_rank, default=(0, ()))

    return cheapest(damage.lost)[1]


def _rank(option: tuple[int, tuple[Move, ...]]) -> tuple[int, int, int]:
    cost, moves = option
    return cost, len(moves), sum(len(move.roots) for move in moves)


def _moves(damage: Damage, strategy: str) -> Iterator[Move]:
    """Every next move worth trying. Of two that rank the same, the earlier is preferred."""
    hosts, everything = _hosts(damage), tuple(sorted(damage.lost))
    if strategy == "plain" or len(damage.lost_in) > 1:
        # Any host may finish all that is left, at a cost that does not depend on its group.
        for _, alike in groupby(hosts, lambda rack: _kind(damage, rack)):
            yield Move(next(alike), everything, RAW if strategy == "plain" else AGGREGATE)
    if strategy != "plain":
        for host in hosts if len(damage.lost_in) <= _MAX_ORDERED_RACKS else hosts[:1]:
            if strategy == "auto":
                yield from word_moves(damage, host)
            yield Move(host, damage.lost_in[host], AGGREGATE)


def _hosts(damage: Damage) -> list[int]:
    """The least damaged first. Racks that are damaged alike, in groups that are too, cost the same."""
    width = damage.profile.group_width
    hosts: dict[object, int] = {}
    for rack in sorted(damage.lost_in, key=lambda rack: _kind(damage, rack)):
        group = sorted(
            _kind(damage, member) for member in range(rack - rack % width, rack - rack % width + width)
        )
        hosts.setdefault((_kind(damage, rack), *group), rack)
    return list(hosts.values())


def _kind(damage: Damage, rack: int) -> tuple[int, int]:
    return len(damage.missing_in.get(rack, ())), len(damage.lost_in.get(rack, ()))
