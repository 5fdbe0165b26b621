"""Fixtures that start real clusters, and always take them down. See `tests.harness` for their keywords."""

from contextlib import ExitStack
from pathlib import Path

import pytest

_LOG_LINES = 15
# The folders with the longest files.
_FIRST = [
    "docker",
    "chaos",
    "cluster",
    "simulator",
    "compatibility",
    "deploy",
    "cli",
    "gateway",
    "coordinator",
]


def _factory():
    from tests.harness import running_cluster  # the codec's tests run without gRPC

    with ExitStack() as stack:

        def start(**options):
            start.clusters.append(stack.enter_context(running_cluster(**options)))
            return start.clusters[-1]

        start.clusters = []
        yield start


@pytest.fixture
def start_cluster():
    """A function that starts a cluster for this test."""
    yield from _factory()


@pytest.fixture(scope="module")
def start_module_cluster():
    """A function that starts a cluster for the tests of this module to share."""
    yield from _factory()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Show the clusters' warnings and errors with a failure, as their logs are about to be destroyed."""
    report = yield
    if report.failed:
        values = getattr(item, "funcargs", None) or {}
        for name in ("start_cluster", "start_module_cluster"):
            for cluster in getattr(values.get(name), "clusters", []):
                for log in sorted(cluster.dir.glob("logs/*.log")):
                    lines = [
                        line for line in log.read_text(errors="replace").splitlines() if " INFO " not in line
                    ]
                    if lines:
                        report.sections.append((log.name, "\n".join(lines[-_LOG_LINES:])))
    return report


@pytest.fixture(scope="session")
def postgres():
    """A running server; `new_database()` gives a URL."""
    from tests.postgres import binaries, running_server
    from tests.support import require

    require(binaries(), "a PostgreSQL server (Debian's package postgresql)")
    with running_server(fsync=False) as server:
        yield server


def pytest_collection_modifyitems(items):
    """Workers take whole files in this order, so that only short ones are left at the end."""

    def turn(item):
        path = item.path.relative_to(Path(__file__).parent)
        return next((n for n, first in enumerate(_FIRST) if path.is_relative_to(first)), len(_FIRST))

    items.sort(key=turn)
