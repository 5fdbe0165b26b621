"""The planner's costs and cases, and the checks on steps."""

import random
from collections import Counter
from dataclasses import replace
from itertools import combinations, combinations_with_replacement, permutations, product

import numpy as np
import pytest

from rackmsr_codec import Code, Profile
from rackmsr_codec.repair import (
    STRATEGIES,
    Root,
    Step,
    Unrecoverable,
    Word,
    helper_program,
    host_program,
    partner_program,
    plan_repair,
)
from tests.codec.stripes import check_plan, random_stripe, run_step


def shards_across(profile, lost, unavailable=()) -> list[float]:
    """For auto, rack and plain."""
    plans = (plan_repair(profile, lost, unavailable, strategy) for strategy in STRATEGIES)
    return [plan.cross_rack_subchunks / profile.subpacketization for plan in plans]


@pytest.mark.parametrize("family", ["optimal-access", "compact"])
@pytest.mark.parametrize(
    ("k", "lost", "unavailable", "expected", "case"),
    [
        (12, [7], [], [2.5, 4, 10], "cut-set"),
        (12, [6, 8], [], [5, 8, 11], "cut-set"),
        (12, [6, 7, 8], [], [7.5, 12, 12], "cut-set"),
        (13, [0], [], [2.5, 4, 11], "cut-set"),
        (13, [0, 1], [], [5, 8, 12], "cut-set"),
        (13, [0, 1, 2], [], [10, 13, 13], "whole-sums"),
        (14, [17], [], [2.5, 4, 12], "cut-set"),
        (14, [16, 17], [], [7.5, 9, 13], "whole-sums"),
        (14, [15, 16, 17], [], [12.5, 14, 14], "whole-sums"),
        (12, [0, 9], [], [5, 8, 11], "shared-words"),
        (12, [0, 1, 9], [], [7.5, 12, 12], "shared-words"),
        (12, [0, 4, 9], [], [7.5, 12, 12], "shared-words"),
        (12, [0, 1, 9, 10], [], [10, 13, 13], "shared-words"),
        (12, [0, 4, 9, 17], [], [11.5, 13, 13], "shared-words"),
        (12, [0, 3, 6, 9, 12, 15], [], [15, 15, 15], "decode-and-forward"),
        (12, [0], [3, 4, 5], [4, 4, 10], "whole-sums"),
        (12, [0], [3, 9], [4, 4, 10], "aggregate"),
        (12, [0], [1], [2.5, 4, 11], "filtered-words"),
        (12, [0], [16], [2.5, 4, 10], "filtered-words"),
        (12, [0], [3, 4], [2.5, 4, 10], "filtered-words"),
        (12, [0, 1], [16], [6.5, 8, 11], "filtered-words"),
        (12, [0, 1], [2], [7.5, 8, 12], "unavailable-neighbours"),
    ],
)
def test_costs_on_six_racks_of_three(family, k, lost, unavailable, expected, case):
    code = Code(k=k, family=family)
    assert shards_across(code.profile, lost, unavailable) == expected
    plan = plan_repair(code.profile, lost, unavailable)
    assert plan.case == case
    assert plan.bound_subchunks == 2.5 * len(lost) * code.subpacketization
    assert plan.is_bound == (len({shard // 3 for shard in lost}) == 1)
    check_plan(code, plan, random_stripe(code, 9), lost, unavailable)


def test_a_spare_rack_keeps_the_last_words_sliced():
    code = Code(k=10, helpers=4)
    plan = plan_repair(code.profile, [3, 4, 5])
    assert (plan.case, plan.cross_rack_subchunks) == ("extra-helper", (4 + 4 + 5) * 8 // 2)
    check_plan(code, plan, random_stripe(code, 9), [3, 4, 5])


@pytest.mark.parametrize("k", [12, 13, 14])
def test_auto_never_moves_more_than_the_baselines(k):
    """For every combination of the racks' counts of lost and of unavailable shards."""
    profile = Profile(k=k)
    kinds = [
        (lost, unavailable) for lost, unavailable in product(range(4), repeat=2) if lost + unavailable <= 3
    ]
    for racks in combinations_with_replacement(kinds, 6):
        if sum(map(sum, racks)) <= profile.r:
            lost = [3 * rack + node for rack, (count, _) in enumerate(racks) for node in range(count)]
            unavailable = [
                3 * rack + 2 - node for rack, (_, count) in enumerate(racks) for node in range(count)
            ]
            auto, rack, plain = shards_across(profile, lost, unavailable)
            assert auto <= rack <= plain, racks


@pytest.mark.parametrize("seed", range(15))
def test_no_order_of_racks_beats_the_plan(seed):
    profile, generator = Profile(8, 3, 13, 6), random.Random(seed)
    lost = set(generator.sample(range(12), generator.randint(2, 7)))
    planned = plan_repair(profile, lost).cross_rack_subchunks
    for order in permutations({profile.rack_of(shard) for shard in lost}):
        left, cost = set(lost), 0
        for rack in order:
            own = left.intersection(profile.shards_of(rack))
            left -= own
            cost += plan_repair(profile, own, left).cross_rack_subchunks
        assert planned <= cost, order


def test_many_damaged_racks():
    code, lost = Code(16, 2, 12, 6), [*range(0, 24, 2), 1, 3]
    auto, rack, plain = shards_across(code.profile, lost)
    assert auto <= rack <= plain
    check_plan(code, plan_repair(code.profile, lost), random_stripe(code, 4), lost)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_spread_shares_the_work_evenly(strategy):
    profile = Profile(8, 3, 12, 5)
    plans = [plan_repair(profile, [7], strategy=strategy, spread=spread) for spread in range(7)]
    sent = Counter()
    for plan, rack in product(plans, [0, 1, 3, 4, 5, 6, 7]):
        sent[rack] += plan.steps[0].message_rows(profile, rack)
    assert set(sent.values()) == {plans[0].cross_rack_subchunks}


@pytest.mark.parametrize("family", ["optimal-access", "compact"])
def test_any_choice_of_helpers_repairs_any_host(family):
    code = Code(6, 2, 4, 3, family)
    stripe = random_stripe(code, 4)
    for host in range(6):
        for helpers in combinations(sorted(set(range(6)) - {host}), 3):
            sources = (2 * host, *(shard for rack in helpers for shard in (2 * rack, 2 * rack + 1)))
            step = Step(host, (2 * host + 1,), sources, "rack-words", (Word(helpers, sliced=True),))
            rebuilt, _, _ = run_step(code, step, dict(enumerate(stripe)))
            assert np.array_equal(rebuilt[2 * host + 1], stripe[2 * host + 1]), step


def test_what_helpers_read():
    def layers(profile, lost, rack):
        [step] = plan_repair(profile, [lost]).steps
        return {read.layers for read in step.reads(profile, rack)}

    assert layers(Profile(), 9, 0) == {(2, 3, 6, 7)}
    assert layers(Profile(), 9, 3) == {tuple(range(8))}
    # Rack 2 is the summing member of the first compact group.
    assert layers(Profile(family="compact"), 6, 1) == {(1, 3)}
    assert layers(Profile(family="compact"), 6, 4) == {(0, 1, 2, 3)}


def test_nothing_lost():
    plan = plan_repair(Profile(), [], [4])
    assert (plan.steps, plan.cross_rack_subchunks, plan.case) == ((), 0, "nothing-lost")


def test_a_shard_both_lost_and_unavailable_is_rebuilt():
    assert plan_repair(Profile(), [4], [4]) == plan_repair(Profile(), [4])


def test_too_much_lost():
    with pytest.raises(Unrecoverable, match="found 11 shards, but 12 are needed"):
        plan_repair(Profile(), range(4), range(4, 7))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [(([18],), "lost holds 18"), (([0], [-1]), "unavailable holds -1"), (([0], [], "best"), "not 'best'")],
)
def test_bad_arguments_are_named(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        plan_repair(Profile(), *arguments)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"method": "magic"}, "method must be one of"),
        ({"host": 6}, "the host is rack 6"),
        ({"rebuilds": ()}, "at least one shard"),
        ({"rebuilds": (0, 0)}, "names a shard twice"),
        ({"rebuilds": (1,)}, "shard 1 is both read and rebuilt"),
        ({"sources": (*range(1, 18), 99)}, "sources holds 99"),
        ({"sources": tuple(range(1, 17))}, "rack 5 reads too few of its shards to send word 0"),
        ({"sources": tuple(range(2, 18))}, "needs 2 words"),
        ({"sources": tuple(range(1, 17)), "rebuilds": (17,)}, "rack 5 reads too few"),
        ({"roots": (Root(18, 0),)}, "point 0 of shard 18, and the code has no such point"),
        ({"roots": (Root(3, 2),)}, "point 2 of shard 3, and the code has no such point"),
        ({"roots": (Root(0, 1),)}, "shard 0 is both dropped by the filter and rebuilt"),
        ({"roots": (Root(3, 0), Root(3, 1), Root(4, 0))}, "degree must be below 3, not 3"),
        ({"sources": tuple(range(1, 17)), "roots": (Root(17, 0),)}, "rack 5 reads too few"),
        ({"words": (Word((1, 2, 3, 4), False),)}, "rack 5 has sources, but neither helps nor is rebuilt"),
        (
            {"words": (Word((1, 2, 3, 4), False),), "sources": tuple(range(1, 16)), "rebuilds": (0, 17)},
            "rack 5 needs the first 2 words whole, and 1 are",
        ),
        ({"words": (Word((1, 2, 3, 4), True),)}, "word 0 needs 5 distinct racks"),
        ({"words": (Word((0, 1, 2, 3, 4), True),)}, "word 0 needs 5 distinct racks"),
        ({"words": (Word((1, 1, 2, 3, 4), True),)}, "word 0 needs 5 distinct racks"),
        ({"words": (Word((1, 2, 3, 4, 5), False),)}, "word 0 needs 4 distinct racks"),
        ({"method": "raw"}, "only a rack-words step has words"),
        ({"method": "aggregate", "words": ()}, "exactly k = 12 shards, not 17"),
    ],
)
def test_a_malformed_step_is_refused(changes, complaint):
    code = Code()
    step = replace(plan_repair(code.profile, [0]).steps[0], **changes)
    for use in (
        lambda: step.validate(code.profile),
        lambda: host_program(code, step),
        lambda: helper_program(code, step, 1),
    ):
        with pytest.raises(ValueError, match=complaint):
            use()


def test_only_helpers_have_a_helper_program():
    with pytest.raises(ValueError, match="rack 0 is not among this step's helpers"):
        helper_program(Code(), plan_repair(Profile(), [0]).steps[0], 0)


def test_only_partners_have_a_partner_program():
    with pytest.raises(ValueError, match=r"rack 1 is not among this step's partners, \(3,\)"):
        partner_program(Code(), plan_repair(Profile(), [0, 9]).steps[0], 1)
