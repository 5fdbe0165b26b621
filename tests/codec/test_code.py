"""Encoding, decoding and coefficients."""

import random
import subprocess
import sys
from collections import Counter
from itertools import combinations

import numpy as np
import pytest

from rackmsr_codec import Code, CoefficientError, Profile, Unrecoverable, field
from tests.codec import dense
from tests.codec.stripes import VECTORS, code_of, random_profile, random_stripe

BAD_COMPACT = [140, 40, 32, 39, 190, 222, 10, 148, 111, 193, 137, 12]


def undecodable_losses(profile: Profile, coefficients) -> tuple[list[tuple[int, ...]], int]:
    """The losses of r shards that the dense checks leave open, and how many losses there are."""
    checks = dense.parity_checks(profile, coefficients)
    losses = list(combinations(range(profile.n), profile.r))
    squares = (checks.take(lost, axis=1).reshape(len(checks), -1) for lost in losses)
    return [
        lost for lost, square in zip(losses, squares, strict=True) if not field.is_invertible(square)
    ], len(losses)


def satisfies_checks(code: Code, stripe: np.ndarray) -> bool:
    checks = dense.parity_checks(code.profile, code.coefficients)
    return not dense.times(checks.reshape(len(checks), -1), stripe.reshape(-1, stripe.shape[-1])).any()


@pytest.mark.parametrize("family", ["optimal-access", "compact"])
def test_all_18564_losses_of_six_shards_are_decodable(family):
    code = Code(family=family)
    stripe = random_stripe(code, 16)
    assert satisfies_checks(code, stripe)
    assert undecodable_losses(code.profile, code.coefficients) == ([], 18_564)
    # Compiling a decoder for each would take minutes, so that is done for a sample.
    for have in random.Random(0).sample(list(combinations(range(18), 12)), 60):
        assert np.array_equal(code.decode({shard: stripe[shard] for shard in have}), stripe[:12]), have


@pytest.mark.parametrize(
    "shape", [(4, 2, 4, 3), (4, 2, 3, 2, "compact"), (3, 3, 4, 2), (7, 1, 3, 5)], ids=str
)
def test_every_loss_of_a_small_code_decodes(shape):
    code = Code(*shape)
    stripe, k = random_stripe(code, 8), code.profile.k
    for have in combinations(range(code.profile.n), k):
        assert np.array_equal(code.decode({shard: stripe[shard] for shard in have}), stripe[:k]), have


@pytest.mark.parametrize("seed", range(30))
def test_the_encoder_satisfies_the_dense_checks(seed):
    code = Code.from_profile(random_profile(random.Random(seed), max_rows=500))
    assert satisfies_checks(code, random_stripe(code, 3))


@pytest.mark.parametrize("shape", [(16, 1, 4, 5), (12, 2, 18), (4, 17, 40, 2), (3, 16, 16, 1)], ids=str)
def test_large_codes_lose_r_shards(shape):
    code = Code(*shape)
    stripe, profile = random_stripe(code, 2), code.profile
    have = random.Random(0).sample(range(profile.n), profile.k)
    assert np.array_equal(code.decode({shard: stripe[shard] for shard in have}), stripe[: profile.k])


def test_encoding_multiplies_less_than_reed_solomon():
    for family, per_byte in ("optimal-access", 4), ("compact", 3.5):
        encoder = Code(family=family).encoder()
        assert encoder.multiplications <= per_byte * sum(encoder.input_rows)


def test_out_and_strided_data():
    code = Code()
    stripe = random_stripe(code, 600)[:, :, ::2]
    parity, data = np.empty((6, 8, 300), np.uint8), np.empty((12, 8, 300), np.uint8)
    assert code.encode(stripe[:12], out=parity) is parity
    assert code.decode({shard: stripe[shard] for shard in np.arange(3, 18)}, out=data) is data
    assert np.array_equal(np.concatenate([data, parity]), stripe)


def test_no_columns():
    assert Code().decode(dict(enumerate(random_stripe(Code(), 0)))).shape == (12, 8, 0)


_SHARD = np.zeros((8, 4), np.uint8)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda code: code.encode(b"data"), r"data must be a uint8 array of shape \(12, 8, m\), not bytes"),
        (lambda code: code.encode(np.zeros((12, 8, 4))), "not float64"),
        (lambda code: code.encode(np.zeros((12, 32), np.uint8)), r"not uint8 of shape \(12, 32\)"),
        (
            lambda code: code.encode(np.array([_SHARD] * 12), np.zeros((6, 8, 5), np.uint8)),
            r"out .* \(6, 8, 4\)",
        ),
        (lambda code: code.decode({0: _SHARD, 1: _SHARD[:, :3]}), r"shard 1 .* \(8, 4\), not"),
        (lambda code: code.decode({18: _SHARD}), "holds 18, but shards are numbered 0 to 17"),
        (lambda code: code.decoder(range(13), [14]), "exactly k = 12 shards, not 13"),
        (lambda code: code.decoder([0, *range(11)], [14]), "have names a shard twice"),
        (lambda code: code.decoder(range(12), [-1]), "want holds -1"),
    ],
)
def test_bad_arguments_are_named(call, complaint):
    with pytest.raises(ValueError, match=complaint):
        call(Code())


@pytest.mark.parametrize("found", [0, 11])
def test_too_few_shards(found):
    with pytest.raises(Unrecoverable, match=f"found {found} shards, but 12 are needed"):
        Code().decode(dict.fromkeys(range(found), _SHARD))


def test_equal_codes_share_programs_and_others_do_not():
    code = Code()
    assert Code(coefficients=bytes(code.coefficients)).encoder() is code.encoder()
    assert code_of(VECTORS["default"]).encoder() != code.encoder()


def test_another_process_finds_the_same_coefficients_without_galois():
    script = (
        "import sys, rackmsr_codec.repair as _, rackmsr_codec as c; print(c.Code(), 'galois' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == f"{Code()} False\n"


@pytest.mark.parametrize(
    ("coefficients", "complaint"),
    [
        (BAD_COMPACT, "local checks cannot recover shards"),
        (dense.powers(2, 12), "local checks cannot recover"),
        (BAD_COMPACT[1:], "takes 12 coefficients, not 11"),
        ([256, *BAD_COMPACT[1:]], "coefficient 0 is 256"),
        ([0, *BAD_COMPACT[1:]], "coefficient 0 is 0, which gives two nodes the same point"),
        ([1, field.root_of_unity(3), *BAD_COMPACT[2:]], "coefficient 1 .* the same point"),
        ([0.5] * 12, "whole numbers"),
    ],
)
def test_bad_coefficients_are_refused(coefficients, complaint):
    with pytest.raises(CoefficientError, match=complaint):
        Code(family="compact", coefficients=coefficients)


def test_the_dense_checks_show_what_bad_coefficients_lose():
    assert (0, 1, 3, 4, 7, 9) in undecodable_losses(Profile(family="compact"), BAD_COMPACT)[0]


@pytest.mark.parametrize("shape", [(3, 3, 3, 2, "compact"), (4, 2, 2, 3, "compact")], ids=str)
def test_verification_agrees_with_trying_every_set(shape):
    """It tries one set of each class of equivalent sets, and must miss nothing by that."""
    profile, generator, verdicts = Profile(*shape), random.Random(0), Counter()
    sets = [lost for size in range(1, profile.r + 1) for lost in combinations(range(profile.n), size)]
    for _ in range(60):
        coefficients = generator.sample(range(1, 256), profile.racks * profile.slices)
        try:
            Code.from_profile(profile, coefficients)
            accepted = True
        except CoefficientError as error:
            if "recover shards" not in str(error):
                continue
            accepted = False
        # These codes are a single group, so a set's first checks are its local ones.
        checks = dense.parity_checks(profile, coefficients)
        columns = (checks.take(lost, axis=1).reshape(len(checks), -1) for lost in sets)
        assert accepted == all(field.is_invertible(each[: each.shape[1]]) for each in columns), coefficients
        verdicts[accepted] += 1
    assert min(verdicts[True], verdicts[False]) >= 5
