"""Clients that stall, and the coordinator's budget of memory."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

from rackmsr import Client, Unavailable
from tests.harness import SMALL, wait_until
from tests.support import MIB, conditions, content

DATA = content(24 * MIB)
STALLED = 128
# In docs/architecture.md: the budget, the program, and what the allocator keeps.
STATED_BYTES = 768 * MIB


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    cluster = start_module_cluster(**SMALL)
    cluster.client.put("large", DATA)
    cluster.memory = psutil.Process(cluster.pid("coordinator0")).memory_info
    return cluster


def work_goes_on(cluster):
    cluster.client.put("new", DATA)
    assert cluster.client.get("new") == DATA
    assert cluster.memory().rss < STATED_BYTES


def test_stalled_readers_give_way_and_lose_nothing(cluster):
    with ExitStack() as stack, ThreadPoolExecutor(32) as pool:
        store = stack.enter_context(Client.open(cluster.dir, direct_reads=False))
        readers = list(pool.map(lambda _: stack.enter_context(store.read("large")), range(STALLED)))
        work_goes_on(cluster)
        wait_until(
            lambda: "128 puts and gets" in conditions(cluster).get(("streams-stalled", "coordinator0"), "")
        )
        cluster.client.put("large", b"replaced")
        assert b"".join(readers[0]) == DATA == b"".join(readers[-1])
    wait_until(lambda: not conditions(cluster))


def test_stalled_writers_give_way_and_are_told(cluster):
    go_on, stalled = threading.Event(), []

    def put(number):
        def source():
            yield DATA[: 7 * MIB // 2]
            stalled.append(number)
            go_on.wait()

        try:
            return store.put(f"stalled{number}", source()).size
        except Unavailable as error:
            return str(error)

    with Client.open(cluster.dir) as store, ThreadPoolExecutor(STALLED) as pool:
        outcomes = pool.map(put, range(STALLED))
        try:
            wait_until(lambda: len(stalled) == STALLED, 120)
            work_goes_on(cluster)
        finally:
            go_on.set()
        outcomes = list(outcomes)
    assert set(outcomes) == {7 * MIB // 2, "the put had stalled, and was dropped to make room for others"}
    assert len(list(cluster.client.list("stalled"))) == outcomes.count(7 * MIB // 2)
