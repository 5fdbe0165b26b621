"""The judge, on histories small enough to check by eye."""

import pytest

from tests.simulator.judge.model import Operation, Outcome, judge
from tests.simulator.judge.tolerance import Tolerance
from tests.simulator.judge.violations import Kind


def write(etag, start, outcome=Outcome.DONE, *, end=None, **condition):
    return Operation("key", "write", start, True, etag, outcome=outcome, end=end or start + 1, **condition)


def read(etag, start):
    return Operation("key", "read", start, False, etag, outcome=Outcome.DONE, end=start + 1)


UNANSWERED, REFUSED = Outcome.UNANSWERED, Outcome.REFUSED
POSSIBLE = {
    "in turn": [read(None, 0), write("a", 2), read("a", 4), write(None, 6), read(None, 8)],
    "overlapping": [write("a", 0, end=9), write("b", 1, end=8), read("b", 2), read("a", 4), read("a", 10)],
    "unanswered, much later": [write("a", 0, UNANSWERED), write("b", 2), read("b", 4), read("a", 99)],
    "unanswered, never": [write("a", 0), write(None, 2, UNANSWERED), read("a", 99)],
    "conditions": [
        write("a", 0, Outcome.NOT_FOUND, if_etag="x"),
        write("a", 2, if_absent=True),
        write("b", 4, Outcome.CONDITION_FAILED, if_absent=True),
        write(None, 6, if_etag="a"),
    ],
    "many unanswered": [*(write(f"{n}", n, UNANSWERED) for n in range(40)), read("7", 50), read("3", 52)],
}
IMPOSSIBLE = {
    "gone": (Kind.LOST, [write("a", 0), read(None, 2)]),
    "stale": (Kind.LOST, [write("a", 0), write("b", 2), read("a", 4)]),
    "back": (Kind.RETURNED, [write("a", 0), write(None, 2), read("a", 4)]),
    "refused put": (Kind.REFUSED_TOOK_EFFECT, [write("a", 0, REFUSED), read("a", 2)]),
    "late delete": (
        Kind.REFUSED_TOOK_EFFECT,
        [write(None, 0, Outcome.NOT_FOUND), write("a", 2), read(None, 4)],
    ),
    "twice": (Kind.LOST, [write("a", 0, UNANSWERED), read("a", 2), write("b", 4), read("a", 6)]),
    "two winners": (Kind.WRONG_ANSWER, [write("a", 0, if_absent=True), write("b", 0.5, if_absent=True)]),
    "from nowhere": (Kind.WRONG_ANSWER, [read("a", 0)]),
}


@pytest.mark.parametrize("history", POSSIBLE.values(), ids=POSSIBLE)
def test_a_possible_history_passes(history):
    assert judge(history) is None


@pytest.mark.parametrize(("kind", "history"), IMPOSSIBLE.values(), ids=IMPOSSIBLE)
def test_an_impossible_history_is_named_at_its_first_impossible_answer(kind, history):
    violation = judge(history)
    assert (violation.kind, violation.moment) == (kind, history[-1].end)


def test_harm_stays_within_the_quorum_less_k_until_it_is_healed():
    tolerance = Tolerance(k=2, write_quorum=4)
    assert [tolerance.harm([node]) for node in "abca"] == [True, True, False, True]
    before_scrub = dict(tolerance.harmed)
    tolerance.harm(["b"])
    tolerance.healed(before_scrub)
    assert list(tolerance.harmed) == ["b"]
    assert [tolerance.harm([node], old_copy=True) for node in "bc"] == [True, False]
