"""Seeded random profiles, losses, helpers and widths. A failure names its seed in the test's id."""

import random

import numpy as np
import pytest

from rackmsr_codec import Code
from rackmsr_codec.repair import STRATEGIES, plan_repair
from tests.codec.stripes import check_plan, random_loss, random_profile, random_stripe, run


@pytest.fixture(params=range(60))
def generator(request):
    return random.Random(request.param)


def test_any_k_shards_give_any_others(generator):
    profile = random_profile(generator)
    code = Code.from_profile(profile)
    stripe = random_stripe(code, generator.choice([1, 43, 256, 700]))
    have = tuple(generator.sample(range(profile.n), profile.k))
    want = tuple(generator.sample(range(profile.n), generator.randint(1, profile.n)))
    assert np.array_equal(
        run(code.decoder(have, want), [stripe[shard] for shard in have]), stripe[list(want)]
    )


def test_every_strategy_rebuilds_at_its_predicted_cost(generator):
    profile = random_profile(generator)
    code = Code.from_profile(profile)
    stripe = random_stripe(code, generator.choice([1, 43, 300]))
    lost, unavailable = random_loss(generator, profile)
    spread = generator.randrange(1000)
    plans = [plan_repair(profile, lost, unavailable, strategy, spread) for strategy in STRATEGIES]
    for plan in plans:
        check_plan(code, plan, stripe, lost, unavailable)
    auto, rack, plain = (plan.cross_rack_subchunks for plan in plans)
    assert auto <= rack <= plain


def test_one_rack_is_repaired_at_the_bound(generator):
    profile = random_profile(generator)
    code = Code.from_profile(profile)
    host, size = generator.randrange(profile.racks), profile.nodes_per_rack
    lost = generator.sample(profile.shards_of(host), generator.randint(1, size - profile.k % size))
    others = [rack for rack in range(profile.racks) if rack != host]
    spare = generator.sample(others, len(others) - profile.helpers)
    unavailable = [generator.choice(profile.shards_of(rack)) for rack in spare]

    plan = plan_repair(profile, lost, unavailable)
    check_plan(code, plan, random_stripe(code, 5), lost, unavailable)
    assert plan.case == "cut-set"
    assert plan.cross_rack_subchunks == plan.bound_subchunks
    if profile.family == "optimal-access":
        assert plan.helper_read_subchunks == profile.helpers * size * code.subpacketization // profile.slices
