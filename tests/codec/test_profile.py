"""Which profiles are accepted, and what is said about the others."""

import random
from itertools import product

import pytest

from rackmsr_codec import Code, Profile, ProfileError
from rackmsr_codec.profile import FAMILIES


def test_the_default_profile():
    profile = Profile()
    assert (profile.n, profile.r, profile.helpers, profile.slices, profile.subpacketization) == (
        18,
        6,
        5,
        2,
        8,
    )
    assert {profile, Profile(6, 3, 12, 5, "optimal-access")} == {profile}
    assert Profile(family="compact").subpacketization == 4
    assert Profile(helpers=4).subpacketization == 1
    with pytest.raises(AttributeError):
        profile.k = 9


def test_every_promised_profile_is_accepted():
    accepted = 0
    for size, slices, family, racks in product(range(1, 6), range(1, 5), FAMILIES, range(2, 129)):
        width = slices + (family == "compact")
        layers = slices ** -(-racks // width)
        if width * size <= 12 and layers <= 256 and racks * size * slices <= 128:
            for k in range(size, min((racks - slices + 1) * size, (racks - 1) * size + 1)):
                assert Profile(racks, size, k, k // size + slices - 1, family).subpacketization == layers
                accepted += 1
    assert accepted > 10_000


@pytest.mark.parametrize(
    "shape",
    [
        (16, 3, 30, 13),
        (20, 3, 48, 18, "compact"),
        (15, 4, 40, 12),
        (20, 4, 40, 11, "compact"),
        (255, 1, 9, 9),
    ],
    ids=str,
)
def test_the_largest_groups_and_the_most_points_get_coefficients(shape):
    code = Code(*shape)
    assert len(set(code.coefficients)) == code.profile.racks * code.profile.slices


@pytest.mark.parametrize(
    ("arguments", "rule", "nearest"),
    [
        (
            {"family": "clay"},
            "family must be optimal-access or compact",
            "--helpers 5 --family optimal-access",
        ),
        ({"racks": 1}, "at least 2 racks, not 1", "--racks 2"),
        (
            {"nodes_per_rack": 6, "k": 24},
            "power of two or divide 255",
            "--nodes-per-rack 5 --k 20 --helpers 5",
        ),
        ({"k": 2}, "k must be from 3 to 15, not 2", "--k 3"),
        ({"k": 16}, "k must be from 3 to 15, not 16", "--k 15"),
        ({"helpers": 3}, "helpers must be from 4 .* to 5 .*, not 3", "--k 12 --helpers 4"),
        ({"helpers": 6}, "helpers must be from 4 .* to 5 .*, not 6", "--k 12 --helpers 5"),
        ({"racks": 9}, "5 slices, and the limit is 4", "--racks 9 --nodes-per-rack 3 --k 12 --helpers 7"),
        ({"racks": 86, "helpers": 4}, "255 points", "--racks 85"),
        (
            {"nodes_per_rack": 5, "k": 20, "family": "compact"},
            "15 nodes",
            "--helpers 5 --family optimal-access",
        ),
        ({"racks": 18, "k": 48}, "512 sub-chunks", "--k 48 --helpers 17 --family compact"),
    ],
)
def test_a_refusal_names_the_rule_and_the_nearest_profile(arguments, rule, nearest):
    with pytest.raises(ProfileError, match=rule) as refusal:
        Profile(**arguments)
    _, suggestions = str(refusal.value).splitlines()
    assert nearest in suggestions.split("; or ")[0]


def test_every_refusal_suggests_profiles_that_work():
    generator, refused = random.Random(0), 0
    for _ in range(200):
        try:
            Profile(*(generator.choice([-1, 0, 1, 2, 3, 6, 7, 12, 40, 10**9]) for _ in range(4)))
        except ProfileError as error:
            refused += 1
            for flags in str(error).split("Nearest that work: ")[1].split("; or "):
                *numbers, family = flags.split()[1::2]
                assert Profile(*map(int, numbers), family).flags == flags
    assert refused > 150


@pytest.mark.parametrize("arguments", [{"k": 12.0}, {"racks": "6"}, {"helpers": True}, {"k": None}])
def test_numbers_must_be_whole(arguments):
    with pytest.raises(ProfileError, match="must be a whole number"):
        Profile(**arguments)
