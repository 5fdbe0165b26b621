"""Which code to use: what a profile costs beside the alternatives, and the best ones for some hardware.

Every figure is computed, none measured. Those for our codes and for Reed-Solomon come from the repair
planner, and the rest from formulas. Traffic and reads are in shards, for one stripe.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

from rackmsr_codec.errors import ProfileError
from rackmsr_codec.profile import FAMILIES, MAX_SLICES, Profile
from rackmsr_codec.repair import plan_repair


@dataclass(frozen=True)
class Cost:
    """The price of one repair, averaged over the racks in which the loss may fall."""

    cross_rack_shards: float
    helper_read_shards: float
    """Read from disks outside the rack that rebuilds."""


@dataclass(frozen=True)
class Failure:
    """One loss, and what each way of repairing it costs."""

    lost_per_rack: int
    damaged_racks: int
    case: str
    """The planner's name for the rule that `auto` follows."""
    auto: Cost
    rack: Cost
    """Reed-Solomon with partial sums in each rack."""
    plain: Cost
    """Reed-Solomon as it is usually deployed."""
    clay_by_formula: Cost
    """With d = n − 1 for one lost shard. For more, the plain decode to which Ceph's plugin falls back."""
    cut_set_bound_shards: float | None
    """d̄·h/s̄, for losses in one rack."""
    access_bound_shards: float | None
    """d̄·h·u / (s̄·(u − v)), for the losses that are repaired at the cut-set bound."""


@dataclass(frozen=True)
class Construction:
    """A family of codes, and the sub-packetization it would need for the same shape."""

    name: str
    subpacketization: int
    optimal_losses: int
    """The most losses in one rack for which it is stated to meet its cut-set bound."""


@dataclass(frozen=True)
class Summary:
    """The figures by which profiles are compared."""

    profile: Profile
    overhead: float
    """Bytes stored for each byte of data."""
    nodes_tolerated: int
    racks_tolerated: int
    subpacketization: int
    node_repair: Cost
    rack_repair: Cost


@dataclass(frozen=True)
class Assessment:
    """A profile in full."""

    summary: Summary
    failures: tuple[Failure, ...]
    constructions: tuple[Construction, ...]


def assess(profile: Profile) -> Assessment:
    """Price the loss of 1 to u nodes in a rack, and of one node in each of two racks if that is survived."""
    losses = [(count, 1) for count in range(1, profile.nodes_per_rack + 1)]
    if profile.r >= 2:
        losses.append((1, 2))
    failures = tuple(_failure(profile, *loss) for loss in losses)
    return Assessment(_summary(profile), failures, tuple(_constructions(profile)))


def best_choices(
    racks: int,
    nodes_per_rack: int,
    max_overhead: float,
    *,
    k: int | None = None,
    helpers: int | None = None,
    family: str | None = None,
) -> list[Summary]:
    """Supported profiles within the overhead, by rising traffic for one lost node and then for a rack.

    A profile is left out when another with the same k is as good in traffic, reads and sub-packetization
    alike. `k`, `helpers` and `family` narrow the search. Raises ProfileError if nothing is left.
    """
    # The leanest Reed-Solomon code exists wherever any code does, so its error is the one to report.
    data_shards = (racks - 1) * nodes_per_rack if k is None else k
    leanest = Profile(
        racks, nodes_per_rack, data_shards, data_shards // max(nodes_per_rack, 1), family or FAMILIES[0]
    )
    if not leanest.n / leanest.k <= max_overhead:
        why = "a code must survive the loss of a rack" if k is None else f"k is {k}"
        raise ProfileError(
            f"the overhead cannot be {max_overhead:g} or less: {why}, "
            f"so the least is {leanest.n}/{leanest.k} = {leanest.n / leanest.k:.4g}"
        )
    choices: list[Summary] = []
    for data_shards in range(nodes_per_rack, leanest.k + 1) if k is None else [k]:
        if leanest.n / data_shards <= max_overhead:
            profiles = _supported(
                racks, nodes_per_rack, data_shards, FAMILIES if family is None else (family,)
            )
            choices += _unbeaten([_summary(each) for each in profiles if helpers in (None, each.helpers)])
    if not choices:
        raise ProfileError(
            f"no supported code with an overhead of {max_overhead:g} or less has {helpers} helpers; "
            "leave the number of helpers open"
        )
    return sorted(choices, key=lambda choice: (*_prices(choice), choice.overhead))


def _supported(racks: int, nodes_per_rack: int, k: int, families: tuple[str, ...]) -> Iterator[Profile]:
    for extra_helpers, family in product(range(MAX_SLICES), families):
        with suppress(ProfileError):
            yield Profile(racks, nodes_per_rack, k, k // nodes_per_rack + extra_helpers, family)


def _prices(choice: Summary) -> tuple[float, ...]:
    return (
        choice.node_repair.cross_rack_shards,
        choice.rack_repair.cross_rack_shards,
        choice.node_repair.helper_read_shards,
        choice.subpacketization,
    )


def _unbeaten(choices: list[Summary]) -> list[Summary]:
    """Of several with equal prices, the first stays."""
    kept: list[Summary] = []
    for choice in sorted(choices, key=_prices):
        if not any(
            all(a <= b for a, b in zip(_prices(other), _prices(choice), strict=True)) for other in kept
        ):
            kept.append(choice)
    return kept


def _summary(profile: Profile) -> Summary:
    return Summary(
        profile,
        overhead=profile.n / profile.k,
        nodes_tolerated=profile.r,
        racks_tolerated=profile.r // profile.nodes_per_rack,
        subpacketization=profile.subpacketization,
        node_repair=_cost(profile, 1, 1),
        rack_repair=_cost(profile, profile.nodes_per_rack, 1),
    )


def _lost(profile: Profile, lost_per_rack: int, damaged_racks: int, first_rack: int = 0) -> list[int]:
    racks = ((first_rack + offset) % profile.racks for offset in range(damaged_racks))
    return [shard for rack in racks for shard in profile.shards_of(rack)[:lost_per_rack]]


def _cost(profile: Profile, lost_per_rack: int, damaged_racks: int, strategy: str = "auto") -> Cost:
    # Only a summing member makes one host dearer than another.
    uneven = profile.family == "compact" and profile.slices > 1 and strategy == "auto"
    plans = [
        plan_repair(profile, _lost(profile, lost_per_rack, damaged_racks, first_rack), strategy=strategy)
        for first_rack in range(profile.racks if uneven else 1)
    ]
    subchunks = len(plans) * profile.subpacketization
    return Cost(
        sum(plan.cross_rack_subchunks for plan in plans) / subchunks,
        sum(plan.helper_read_subchunks for plan in plans) / subchunks,
    )


def _optimal_losses(profile: Profile) -> int:
    """u − v."""
    return profile.nodes_per_rack - profile.k % profile.nodes_per_rack


def _failure(profile: Profile, lost_per_rack: int, damaged_racks: int) -> Failure:
    plan = plan_repair(profile, _lost(profile, lost_per_rack, damaged_racks))
    auto, rack, plain = (
        _cost(profile, lost_per_rack, damaged_racks, way) for way in ("auto", "rack", "plain")
    )
    clay, cut_set, access = plain, None, None
    if damaged_racks == 1:
        cut_set = plan.bound_subchunks / profile.subpacketization
        if lost_per_rack <= _optimal_losses(profile):
            access = cut_set * profile.nodes_per_rack / _optimal_losses(profile)
        if lost_per_rack == 1:
            # Every other node reads and sends 1/r of its shard; those of the host cross no rack.
            remote_shards = (profile.n - profile.nodes_per_rack) / profile.r
            clay = Cost(remote_shards, remote_shards)
    return Failure(lost_per_rack, damaged_racks, plan.case, auto, rack, plain, clay, cut_set, access)


def _constructions(profile: Profile) -> Iterator[Construction]:
    """The rows of the paper's Table I that cover this shape, then Clay."""
    racks, slices, optimal_losses = profile.racks, profile.slices, _optimal_losses(profile)

    def layers(racks_per_digit: int) -> int:
        return int(slices ** -(-racks // racks_per_digit))

    if slices == 1:
        yield Construction("Reed-Solomon", 1, optimal_losses)
    else:
        yield Construction("optimal-access", layers(slices), optimal_losses)
        yield Construction("compact", layers(slices + 1), optimal_losses)
        yield Construction("Chen and Barg", layers(1), 1)
        if profile.helpers == racks - 1:
            yield Construction("Hou et al.", layers(slices), 1)
        yield Construction("Zhou and Zhang", layers(optimal_losses), 1)
        yield Construction("Wang et al.", layers(1), optimal_losses)
    yield Construction("Clay", profile.r ** -(-profile.n // profile.r), 1)
