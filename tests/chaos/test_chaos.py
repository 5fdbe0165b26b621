import pytest

from tests.chaos.checker import FOUND, Operation, is_linearizable
from tests.chaos.run import run
from tests.harness import SMALL
from tests.support import plant


def test_a_short_run_loses_nothing():
    result = run(seed=1, faults=25, **SMALL)
    assert result.violations == []
    assert result.faults.keys() == {"kill", "pause", "isolate", "wipe", "corrupt"}
    assert all(result.operations[kind] for kind in ("put", "get", "range", "delete"))


def test_the_checker_catches_a_coordinator_that_forgets_commits(monkeypatch):
    plant(monkeypatch, "forgotten_commits", "coordinator0")
    result = run(seed=2, faults=6, **SMALL)
    assert any("no order explains" in violation for violation in result.violations)


@pytest.mark.parametrize(
    ("history", "possible"),
    [
        ([("put", 1, 0, 1), ("put", 2, 2, 3), ("get", 1, 4, 5)], False),
        ([("put", 1, 0, 3), ("put", 2, 1, 2), ("get", 1, 4, 5)], True),
        ([("put", 1, 0, 1), ("get", None, 2, 3)], False),
        ([("put", 1, 0, 1), ("delete", FOUND, 2, 3), ("get", 1, 4, 5)], False),
        ([("put", 1, 0, 1), ("delete", FOUND, 2, 5), ("delete", FOUND, 3, 6)], False),
        ([("put", 1, 0, 1), ("put", 2, 2), ("get", 1, 3, 4), ("get", 2, 5, 6)], True),
        ([("put", 1, 0, 1), ("put", 2, 2), ("get", 2, 3, 4), ("get", 1, 5, 6)], False),
        ([("get", 1, 0, 1), ("put", 1, 2, 3)], False),
    ],
    ids=["stale", "overlap", "lost", "undeleted", "deleted twice", "late", "flicker", "from the future"],
)
def test_the_checker(history, possible):
    assert is_linearizable([Operation(*operation) for operation in history]) == possible
