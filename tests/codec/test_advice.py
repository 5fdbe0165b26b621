"""The advisor's figures, against ones worked out by hand from the bounds and the repair rules."""

from itertools import product

import pytest

from rackmsr_codec import Profile, ProfileError
from rackmsr_codec.advice import Cost, assess, best_choices


def traffic(profile, way):
    return [getattr(failure, way).cross_rack_shards for failure in assess(profile).failures]


def subpacketizations(profile):
    return {each.name: each.subpacketization for each in assess(profile).constructions}


def test_summary_of_the_default():
    summary = assess(Profile()).summary
    assert (summary.overhead, summary.nodes_tolerated, summary.racks_tolerated) == (1.5, 6, 2)
    assert summary.subpacketization == 8
    assert (summary.node_repair, summary.rack_repair) == (Cost(2.5, 7.5), Cost(7.5, 7.5))


@pytest.mark.parametrize(
    ("k", "auto", "rack", "plain"),
    [
        (12, [2.5, 5, 7.5], [4, 8, 12], [10, 11, 12]),
        (13, [2.5, 5, 10], [4, 8, 13], [11, 12, 13]),
        (14, [2.5, 7.5, 12.5], [4, 9, 14], [12, 13, 14]),
    ],
)
def test_traffic_beside_reed_solomon(k, auto, rack, plain):
    assert [traffic(Profile(k=k), way)[:3] for way in ("auto", "rack", "plain")] == [auto, rack, plain]


def test_losses_in_two_racks_are_priced_without_a_bound():
    failure = assess(Profile()).failures[-1]
    assert (failure.lost_per_rack, failure.damaged_racks) == (1, 2)
    assert [cost.cross_rack_shards for cost in (failure.auto, failure.rack, failure.plain)] == [5, 8, 11]
    assert (failure.cut_set_bound_shards, failure.access_bound_shards) == (None, None)
    assert len(assess(Profile(racks=4, nodes_per_rack=1, k=3)).failures) == 1


def test_bounds():
    failures = assess(Profile(k=13)).failures[:3]
    assert [failure.cut_set_bound_shards for failure in failures] == [2.5, 5, 7.5]
    assert [failure.access_bound_shards for failure in failures] == [3.75, 7.5, None]
    assert failures[1].auto == Cost(5, 7.5)


def test_compact_reads_are_averaged_over_hosts():
    # Four hosts cost half of 15 shards. The two summing ones cost half of 6 and all of 9.
    assert assess(Profile(family="compact")).summary.node_repair == Cost(2.5, (4 * 7.5 + 2 * 12) / 6)


@pytest.mark.parametrize(("k", "shards", "subpacketization"), [(12, 2.5, 216), (14, 3.75, 1024)])
def test_clay(k, shards, subpacketization):
    profile = Profile(k=k)
    assert traffic(profile, "clay_by_formula") == [shards, *traffic(profile, "plain")[1:]]
    assert subpacketizations(profile)["Clay"] == subpacketization


def test_earlier_constructions():
    assert subpacketizations(Profile(racks=8, k=16)) == {
        "optimal-access": 3**3,
        "compact": 3**2,
        "Chen and Barg": 3**8,
        "Hou et al.": 3**3,
        "Zhou and Zhang": 3**4,
        "Wang et al.": 3**8,
        "Clay": 8**3,
    }
    assert "Hou et al." not in subpacketizations(Profile(racks=8, k=16, helpers=6))
    assert subpacketizations(Profile(helpers=4)) == {"Reed-Solomon": 1, "Clay": 216}


def test_best_choices_are_exactly_the_unbeaten_ones():
    def prices(summary):
        node, rack = summary.node_repair, summary.rack_repair
        return (
            node.cross_rack_shards,
            rack.cross_rack_shards,
            node.helper_read_shards,
            summary.subpacketization,
        )

    expected = set()
    for k in range(8, 15):
        rivals = set()
        for helpers, family in product(range(8), ("optimal-access", "compact")):
            try:
                rivals.add(prices(assess(Profile(8, 2, k, helpers, family)).summary))
            except ProfileError:
                continue
        for own in rivals:
            if not any(all(map(float.__le__, map(float, other), own)) for other in rivals - {own}):
                expected.add((k, own))
    choices = best_choices(8, 2, 2)
    assert sorted((choice.profile.k, prices(choice)) for choice in choices) == sorted(expected)
    assert list(map(prices, choices)) == sorted(map(prices, choices))


def test_the_overhead_limit_is_inclusive():
    assert best_choices(8, 3, 1.5)[0].profile == Profile(8, 3, 16, 7)
    assert {choice.profile.k for choice in best_choices(6, 3, 1.2)} == {15}


def test_choices_can_be_narrowed():
    choices = best_choices(8, 3, 1.5, k=17, helpers=6, family="compact")
    assert [choice.profile for choice in choices] == [Profile(8, 3, 17, 6, "compact")]


@pytest.mark.parametrize(
    ("arguments", "narrowing", "message"),
    [
        ((8, 3, 1.1), {}, "survive the loss of a rack, so the least is 24/21 = 1.143"),
        ((8, 3, float("nan")), {}, "the overhead cannot be nan"),
        ((8, 3, 1.5), {"k": 12}, "k is 12, so the least is 24/12 = 2"),
        ((8, 3, 1.5), {"helpers": 2}, "has 2 helpers"),
        ((8, 3, 1.5), {"family": "clay"}, "family must be"),
        ((8, 6, 1.5), {}, "nodes per rack must"),
        ((8, 0, 1.5), {}, "nodes per rack must"),
        ((1, 3, 1.5), {}, "at least 2 racks"),
    ],
)
def test_an_empty_search_says_why(arguments, narrowing, message):
    with pytest.raises(ProfileError, match=message):
        best_choices(*arguments, **narrowing)
