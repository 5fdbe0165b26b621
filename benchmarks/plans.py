"""What repairs cost while nodes are away, and how long planning takes: `python -m benchmarks.plans`.

The costs are computed, exactly, over every set of away nodes. The times are of this thread's CPU.
"""

import random
import statistics
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from itertools import combinations, count, islice

from benchmarks.measuring import table
from rackmsr_codec import Profile, ProfileError
from rackmsr_codec.profile import FAMILIES, MAX_POINTS, MAX_SLICES, RACK_SIZES
from rackmsr_codec.repair import plan_repair
from tests.codec.intact import cost_with_intact_helpers

DEFAULT = Profile()
AWAY_SHARES = (0, 0.01, 0.02, 0.05)
TIMED_LOSSES = 2000

# A locally repairable 12 + 6 code on the same racks: six data shards and their parity make a group, which
# fills two racks and one node of a third. The other nodes hold four global parities.
_GROUPS = (range(7), range(9, 16))
# One of each kind, with how many there are: a data shard, a group's parity and a global one.
_LOCAL_KINDS = {0: 12, 6: 2, 7: 4}

# From a lost shard and those away, to shards across racks; None if it cannot be rebuilt now.
Pricing = Callable[[int, Collection[int]], float | None]
Loss = tuple[Profile, list[int], list[int]]


def _planned(strategy: str, lost: int, away: Collection[int]) -> float:
    return plan_repair(DEFAULT, [lost], away, strategy).cross_rack_subchunks / DEFAULT.subpacketization


def _by_the_paper(lost: int, away: Collection[int]) -> float:
    return cost_with_intact_helpers(DEFAULT, [lost], away) / DEFAULT.subpacketization


def _local_rank(shards: set[int]) -> int:
    """With the best coefficients, the only dependence short of k shards is a whole group."""
    return min(DEFAULT.k, len(shards) - sum(shards.issuperset(group) for group in _GROUPS))


def _locally_repairable(lost: int, away: Collection[int]) -> float | None:
    """The fewest other racks whose shards, with the host's, determine the lost one. Each sends one sum."""
    racks = [set(DEFAULT.shards_of(rack)) - {lost, *away} for rack in range(DEFAULT.racks)]
    own = racks.pop(DEFAULT.rack_of(lost))
    for size in range(DEFAULT.racks):
        for helpers in combinations(racks, size):
            if _local_rank(known := own.union(*helpers)) == _local_rank(known | {lost}):
                return size
    return None


def _means(pricing: Pricing, kinds: dict[int, int]) -> list[str]:
    """For each share of nodes that is away, independently, the mean over the repairs that are possible."""
    prices = [
        (many, size, price)
        for lost, many in kinds.items()
        for size in range(DEFAULT.r)
        for away in combinations(sorted(set(range(DEFAULT.n)) - {lost}), size)
        if (price := pricing(lost, away)) is not None
    ]
    means = []
    for share in AWAY_SHARES:
        weights = [many * share**size * (1 - share) ** (DEFAULT.n - 1 - size) for many, size, _ in prices]
        means.append(f"{statistics.fmean([price for _, _, price in prices], weights):.2f}")
    return means


def mean_costs() -> str:
    # All shards of the default code are alike to the planner.
    rows = [
        ["`auto`", *_means(partial(_planned, "auto"), {0: 1})],
        ["The paper's plans alone", *_means(_by_the_paper, {0: 1})],
        ["`rack`", *_means(partial(_planned, "rack"), {0: 1})],
        ["`plain`", *_means(partial(_planned, "plain"), {0: 1})],
        ["Locally repairable, any shard", *_means(_locally_repairable, _LOCAL_KINDS)],
        ["Locally repairable, a data shard", *_means(_locally_repairable, {0: 1})],
    ]
    return table(["Nodes away", *(f"{share:.0%}" for share in AWAY_SHARES)], rows)


def local_fatalities() -> str:
    def fatal(losses: list[Collection[int]]) -> str:
        lost = sum(_local_rank(set(range(DEFAULT.n)).difference(loss)) < DEFAULT.k for loss in losses)
        return f"{lost:,} of {len(losses):,}"

    rows = [[f"{size} nodes", fatal(list(combinations(range(DEFAULT.n), size)))] for size in (5, 6)]
    pairs = combinations(map(DEFAULT.shards_of, range(DEFAULT.racks)), 2)
    rows.append(["2 racks", fatal([[*one, *other] for one, other in pairs])])
    return table(["Lost", "Patterns that the locally repairable code does not survive"], rows)


def _any_profile(generator: random.Random) -> Profile:
    while True:
        size, slices = generator.choice(RACK_SIZES), generator.randint(1, MAX_SLICES)
        racks = generator.randint(2, max(2, min(MAX_POINTS // size, generator.choice([24, MAX_POINTS]))))
        k = generator.randint(size, (racks - 1) * size)
        with suppress(ProfileError):
            return Profile(racks, size, k, k // size + slices - 1, generator.choice(FAMILIES))


def _losses(profile_of: Callable[[random.Random], Profile]) -> Iterator[Loss]:
    """Many racks, each damaged differently, which is what makes the search long."""
    for generator in map(random.Random, count()):
        profile = profile_of(generator)
        damaged = min(profile.racks, generator.choice([2, 3, 4, 5, 6, 6, 7, 8, 12, profile.racks]))
        most = min(profile.nodes_per_rack, generator.choice([1, 2, 4, 8, profile.nodes_per_rack]))
        racks = map(profile.shards_of, generator.sample(range(profile.racks), damaged))
        missing = [shard for rack in racks for shard in generator.sample(rack, generator.randint(1, most))]
        missing = generator.sample(missing, min(len(missing), profile.r))
        lost = generator.choice([len(missing), generator.randint(1, len(missing))])
        yield profile, missing[:lost], missing[lost:]


def plan_times() -> str:
    rows = []
    for name, profile_of in ("The default", lambda _: DEFAULT), ("Any", _any_profile):
        times = {}
        for profile, lost, away in islice(_losses(profile_of), TIMED_LOSSES):
            started = time.thread_time()
            plan_repair(profile, lost, away)
            times.setdefault((profile, frozenset(lost), frozenset(away)), time.thread_time() - started)
        figures = (1000 * statistics.median(times.values()), 1000 * max(times.values()))
        rows.append([name, f"{len(times):,}", *(f"{figure:.3g}" for figure in figures)])
    return table(["Code", "New losses", "Median, ms", "Slowest, ms"], rows)


if __name__ == "__main__":
    # The times first, while no plan is cached.
    for part in (plan_times, mean_costs, local_fatalities):
        print(part(), end="\n\n", flush=True)
