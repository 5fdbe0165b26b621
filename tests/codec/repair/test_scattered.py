"""Filtered and shared words: their cost, and the bytes they rebuild from what each rack knows."""

import json
import random
from functools import reduce
from itertools import combinations, permutations
from pathlib import Path

import numpy as np
import pytest

from rackmsr_codec import Code, Profile, field
from rackmsr_codec.checks import coset
from rackmsr_codec.profile import FAMILIES
from rackmsr_codec.repair import plan_repair, planner
from tests.codec.intact import cost_with_intact_helpers
from tests.codec.stripes import check_plan, random_profile, random_stripe, run_step

COSTS = Path(__file__).parents[2] / "data" / "vectors" / "repair-costs"
PROFILES = ("default", "compact", "partial-rack", "three-slices", "two-per-rack", "four-per-rack")


def check_costs_as_lone_losses(family, losses):
    code = Code(family=family)
    stripe = random_stripe(code, 5)
    for lost, away in losses:
        plan = plan_repair(code.profile, lost, away)
        assert plan.cross_rack_subchunks == 2.5 * len(lost) * code.subpacketization, (lost, away)
        check_plan(code, plan, stripe, lost, away)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_loss_of_up_to_three_nodes_or_within_two_racks(family):
    losses = [
        (lost, ())
        for count in range(1, 7)
        for lost in combinations(range(18), count)
        if count <= 3 or len({shard // 3 for shard in lost}) <= 2
    ]
    assert len(losses) == 1317
    check_costs_as_lone_losses(family, losses)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_pair_of_one_lost_and_one_away(family):
    pairs = [([lost], [away]) for lost, away in permutations(range(18), 2)]
    assert len(pairs) == 306
    check_costs_as_lone_losses(family, pairs)


@pytest.mark.parametrize("name", PROFILES)
def test_no_plan_costs_more_than_an_independent_planner_found(name):
    vector = json.loads((COSTS / f"{name}.json").read_text())
    losses = vector.pop("losses")
    code = Code(**vector)
    stripe = random_stripe(code, 3)
    assert len(losses) > 50
    for loss in losses:
        plan = plan_repair(code.profile, loss["lost"], loss["away"])
        assert plan.cross_rack_subchunks <= loss["cross_rack_subchunks"], loss
        check_plan(code, plan, stripe, loss["lost"], loss["away"])


def random_scattered_losses(seed):
    """A code, and a few losses of one or two shards in each of a few racks, some of them only away."""
    generator = random.Random(seed)
    code = Code.from_profile(random_profile(generator, sizes=(1, 2, 3, 3, 4, 4, 5, 8), max_rows=600))
    profile, losses = code.profile, []
    for _ in range(6):
        racks = generator.sample(range(profile.racks), min(generator.randint(2, 5), profile.racks))
        counts = (min(generator.choice([1, 1, 2, 3]), profile.nodes_per_rack) for _ in racks)
        missing = [s for rack in racks for s in generator.sample(profile.shards_of(rack), next(counts))]
        missing = generator.sample(missing, min(len(missing), profile.r))
        lost = generator.randint(1, len(missing))
        losses.append((missing[:lost], missing[lost:], generator.randrange(100)))
    return code, losses


SEEDS = range(80)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_losses_are_rebuilt_for_no_more_than_with_intact_helpers(seed):
    code, losses = random_scattered_losses(seed)
    stripe = random_stripe(code, 3, seed)
    for lost, away, spread in losses:
        plan = plan_repair(code.profile, lost, away, spread=spread)
        check_plan(code, plan, stripe, lost, away)
        assert plan.cross_rack_subchunks <= cost_with_intact_helpers(code.profile, lost, away), (lost, away)


def test_the_seeds_reach_every_mechanism_in_both_families_and_both_parities():
    reached = set()
    for code, losses in map(random_scattered_losses, SEEDS):
        profile = code.profile
        for lost, away, spread in losses:
            for step in plan_repair(profile, lost, away, spread=spread).steps:
                leaning = any(step.unknowns(profile, x, w.sliced) for w in step.words for x in w.helpers)
                used = {"filter": step.roots, "partner": step.partners(profile), "leaning helper": leaning}
                kind = profile.family, profile.nodes_per_rack % 2
                reached |= {(name, *kind) for name, found in used.items() if found and profile.slices > 1}
    assert len(reached) == 3 * 2 * 2


@pytest.mark.parametrize("profile", [Profile(), Profile(5, 4, 12)], ids=["odd", "even"])
def test_a_message_is_the_slice_of_the_filtered_word(profile):
    """By the definition: Σ f(p)·c over the rack's nodes, where f has the absent node's points as roots."""
    code, size = Code.from_profile(profile), profile.nodes_per_rack
    stripe, away = random_stripe(code, 4), 2 * size + 1

    def point(shard, digit):
        return coset(size, code.coefficients[shard // size * 2 + digit])[shard % size]

    def weight(shard, layer):
        own = point(shard, layer >> (shard // size // 2) & 1)
        return reduce(field.multiply, (own ^ point(away, digit) for digit in (0, 1)))

    [step] = plan_repair(profile, [0], [away]).steps
    _, messages, _ = run_step(code, step, {s: stripe[s] for s in range(1, profile.n) if s != away})
    assert list(messages) == list(range(1, profile.racks))
    for rack, message in messages.items():
        terms = [
            [field.PRODUCTS[weight(shard, layer)][stripe[shard, layer]] for layer in range(0, 8, 2)]
            for shard in profile.shards_of(rack)
        ]
        assert np.array_equal(message, np.bitwise_xor.reduce(terms))


def test_a_shard_that_is_away_is_not_rebuilt():
    plans = plan_repair(Profile(), [0], [9]), plan_repair(Profile(), [0, 9])
    assert [[step.rebuilds for step in plan.steps] for plan in plans] == [[(0,)], [(0, 9)]]


def test_plans_are_remembered_within_a_bound():
    profile, bound = Profile(), planner._REMEMBERED_LOSSES
    first = plan_repair(profile, [0, 9])
    assert plan_repair(profile, [9, 0]) is first
    for spread in range(1, bound + 1):
        plan_repair(profile, [0], strategy="plain", spread=spread)
    again = plan_repair(profile, [0, 9])
    assert again == first and again is not first
