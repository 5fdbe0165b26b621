"""The fast codec against the reference, on random profiles, coefficients, losses, helpers and sizes.

Each test's id holds its seed. Set RACKMSR_ORACLE_SEEDS to try more of them.
"""

import os
import random
from dataclasses import astuple
from functools import cache

import galois
import numpy as np
import pytest

from rackmsr_codec import Code, CoefficientError, Profile, ProfileError
from rackmsr_codec.reference import Parameters, ReferenceCode, coefficients, repair
from rackmsr_codec.repair import STRATEGIES, plan_repair
from tests.codec.stripes import run_step

SEEDS = range(int(os.environ.get("RACKMSR_ORACLE_SEEDS", "20")))
# Either side of the kernel's vector and tile sizes.
WIDTHS = (1, 2, 15, 33, 64, 65, 191, 1000, 4097)
# Dense products are slow, so the reference sees only this many columns of a wide stripe.
SAMPLED_COLUMNS = 6
MOST_LAYERS = 32


def random_profile(seed, most_group_nodes=12):
    """The seed walks through the rack sizes and the families, so a short run meets every pair."""
    generator = random.Random(seed)
    nodes_per_rack, family = seed % 5 + 1, ("optimal-access", "compact")[seed % 2]
    while True:
        racks = generator.randint(3, 9)
        k = generator.randint(nodes_per_rack, (racks - 1) * nodes_per_rack)
        slices = generator.choice((1, 2, 2, 2, 2, 3, 3, 3, 4, 4))
        try:
            profile = Profile(racks, nodes_per_rack, k, k // nodes_per_rack + slices - 1, family)
        except ProfileError:
            continue
        if (
            profile.subpacketization <= MOST_LAYERS
            and profile.group_width * nodes_per_rack <= most_group_nodes
        ):
            return profile


def reference_for(code):
    return ReferenceCode(Parameters(*astuple(code.profile)), galois.GF(256), code.coefficients, check=False)


class Stripe:
    """Random data, encoded by the fast codec."""

    def __init__(self, profile, seed):
        generator = random.Random(seed)
        self.code = Code.from_profile(profile)
        self.reference = reference_for(self.code)
        self.width = generator.choice(WIDTHS)
        self.columns = [0, self.width - 1, *generator.choices(range(self.width), k=SAMPLED_COLUMNS - 2)]
        shape = profile.k, profile.subpacketization, self.width
        data = np.random.default_rng(seed).integers(256, size=shape, dtype=np.uint8)
        self.shards = np.concatenate([data, self.code.encode(data)])

    def sample(self, symbols):
        return self.reference.field(symbols[..., self.columns])


@cache
def random_stripe(seed):
    return Stripe(random_profile(seed), seed)


def test_the_seeds_cover_every_kind_of_profile():
    profiles = [random_profile(seed) for seed in range(20)]
    assert {profile.slices for profile in profiles} == {1, 2, 3, 4}
    coupled = [profile for profile in profiles if profile.slices > 1]
    assert {profile.nodes_per_rack for profile in coupled} == {1, 2, 3, 4, 5}
    for varies in (
        lambda profile: profile.family == "compact",
        lambda profile: profile.k % profile.nodes_per_rack > 0,
        lambda profile: profile.racks % profile.group_width > 0,
        lambda profile: profile.helpers < profile.racks - 1,
    ):
        assert set(map(varies, coupled)) == {True, False}


@pytest.mark.parametrize("seed", SEEDS)
def test_codewords(seed):
    # The code is MDS, so the one codeword that starts with this data is the one the reference would make.
    stripe = random_stripe(seed)
    assert stripe.reference.is_codeword(stripe.sample(stripe.shards))


@pytest.mark.parametrize(
    "profile", [Profile(16, 2, 28), Profile(12, 3, 24, 11), Profile(4, 8, 20, 2)], ids=str
)
def test_codewords_at_the_limits(profile):
    stripe = Stripe(profile, seed=0)
    assert stripe.reference.is_codeword(stripe.sample(stripe.shards))


@pytest.mark.parametrize("seed", SEEDS)
def test_decoding_arbitrary_shards(seed):
    stripe, generator = random_stripe(seed), random.Random(seed)
    profile = stripe.code.profile
    noise = np.random.default_rng(seed + 1).integers(256, size=stripe.shards.shape, dtype=np.uint8)
    kept = generator.sample(range(profile.n), profile.k)
    data = stripe.code.decode({shard: noise[shard] for shard in kept})
    codeword = np.concatenate([data, stripe.code.encode(data)])
    assert np.array_equal(codeword[kept], noise[kept])
    assert stripe.reference.is_codeword(stripe.sample(codeword))


@pytest.mark.parametrize("seed", SEEDS)
def test_repair_messages(seed):
    stripe, generator = random_stripe(seed), random.Random(seed)
    profile, reference = stripe.code.profile, stripe.reference
    # The last member of a group is the summing one in the compact family.
    for host in (min(profile.group_width, profile.racks) - 1, generator.randrange(profile.racks)):
        lost = generator.sample(profile.shards_of(host), generator.randint(1, profile.nodes_per_rack))
        others = [rack for rack in range(profile.racks) if rack != host]
        spare_racks = profile.racks - profile.data_racks - 2
        damaged = generator.sample(others, generator.randint(0, min(1, max(spare_racks, 0))))
        # Wholly away, since the reference knows only the words of intact racks.
        unavailable = [shard for rack in damaged for shard in profile.shards_of(rack)]
        (step,) = plan_repair(profile, lost, unavailable, spread=generator.randrange(100)).steps
        rebuilt, messages, _ = run_step(stripe.code, step, dict(enumerate(stripe.shards)))
        assert all(np.array_equal(rebuilt[shard], stripe.shards[shard]) for shard in lost)
        if step.words:
            wanted = [
                repair.Request(rack, index, whole=not word.sliced)
                for index, word in enumerate(step.words)
                for rack in word.helpers
            ]
            layers = repair.layers_read(reference, host, wanted)
            for rack, message in messages.items():
                shards = stripe.sample(stripe.shards[profile.shards_of(rack)])
                answers = [repair.answer(reference, host, ask, shards) for ask in wanted if ask.rack == rack]
                assert np.array_equal(stripe.sample(message), np.concatenate(answers))
                assert {read.layers for read in step.reads(profile, rack)} == {tuple(sorted(layers[rack]))}

        intact = [rack for rack in others if rack not in damaged]
        asked = repair.requests(reference.parameters, host, len(lost), intact)
        expected_rows = sum(len(repair.repair_matrix(reference, host, ask)) for ask in asked)
        sent_rows = sum(len(message) for message in messages.values())
        assert sent_rows == expected_rows if step.words else sent_rows <= expected_rows


@pytest.mark.parametrize("seed", SEEDS)
def test_any_loss_is_repaired_to_the_same_codeword(seed):
    stripe, generator = random_stripe(seed), random.Random(seed)
    profile = stripe.code.profile
    missing = generator.sample(range(profile.n), generator.randint(1, profile.r))
    lost = missing[: generator.randint(1, len(missing))]
    sent = {}
    for strategy in STRATEGIES:
        plan = plan_repair(profile, lost, missing[len(lost) :], strategy, spread=seed)
        shards = {index: shard for index, shard in enumerate(stripe.shards) if index not in missing}
        sent[strategy] = 0
        for step in plan.steps:
            rebuilt, messages, _ = run_step(stripe.code, step, shards)
            forwarded = [shard for index, shard in rebuilt.items() if profile.rack_of(index) != step.host]
            sent[strategy] += sum(map(len, [*messages.values(), *forwarded]))
            shards.update(rebuilt)
        assert all(np.array_equal(shards[index], stripe.shards[index]) for index in lost)
        assert sent[strategy] == plan.cross_rack_subchunks
    assert sent["auto"] == min(sent.values())


@pytest.mark.parametrize("seed", SEEDS)
def test_found_coefficients_are_valid(seed):
    code = Code.from_profile(random_profile(seed, most_group_nodes=10))
    assert reference_verdict(code.profile, code.coefficients) == "valid"


@pytest.mark.parametrize(
    "profile",
    [Profile(3, 3, 3, 2, "compact"), Profile(4, 2, 2, 3, "compact")],
    ids=lambda profile: profile.flags,
)
def test_both_accept_the_same_coefficients(profile):
    generator, verdicts = random.Random(0), set()
    for _ in range(max(len(SEEDS), 20)):
        drawn = generator.sample(range(256), profile.racks * profile.slices)
        verdict = reference_verdict(profile, drawn)
        verdicts.add(verdict)
        if verdict == "valid":
            assert Code.from_profile(profile, drawn).coefficients == tuple(drawn)
        else:
            with pytest.raises(CoefficientError, match=verdict):
                Code.from_profile(profile, drawn)
    assert verdicts == {"valid", "same point", "cannot recover"}


def reference_verdict(profile, values):
    """In the words of the fast codec's errors."""
    try:
        coefficients.check(Parameters(*astuple(profile)), galois.GF(256)(values))
    except ValueError as error:
        return "cannot recover" if "local constraint" in str(error) else "same point"
    return "valid"
