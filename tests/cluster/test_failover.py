"""Two coordinators on one PostgreSQL catalog."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from rackmsr import Client
from tests.harness import SMALL, TINY, wait_until
from tests.support import MIB, content, digests

DATA = content(3 * MIB)
_MOST_WRITES = 5000


@pytest.fixture(scope="module")
def cluster(start_module_cluster, postgres):
    options = {"auto_repair": True, "repair_delay_seconds": 0, "repair_bytes_per_second": 4 * MIB}
    return start_module_cluster(**SMALL, catalog=postgres.new_database(), coordinators=2, **options)


@contextmanager
def under_load(cluster, name):
    """Yields a function that waits for more writes. No call may fail, and every write must read back."""
    acknowledged, done, numbers = {}, threading.Event(), itertools.count()

    def work():
        with Client.open(cluster.dir) as store:
            while not done.is_set() and (number := next(numbers)) < _MOST_WRITES:
                key, body = (
                    f"{name}/{number}",
                    DATA[number : number + (len(DATA) if number % 8 == 0 else 500)],
                )
                store.put(key, body)
                acknowledged[key] = body
                assert store.get(key) == body

    def progress():
        target = len(acknowledged) + 8
        wait_until(lambda: len(acknowledged) >= target or any(worker.done() for worker in workers), 60)

    with ThreadPoolExecutor() as pool:
        workers = [pool.submit(work) for _ in range(3)]
        try:
            progress()
            yield progress
            progress()
        finally:
            done.set()
    for worker in workers:
        worker.result()
    assert {
        found.key: cluster.client.get(found.key) for found in cluster.client.list(f"{name}/")
    } == acknowledged
    for key in acknowledged:
        cluster.client.delete(key)


def test_clients_carry_on_when_either_coordinator_is_killed(cluster):
    with under_load(cluster, "killed") as progress:
        for name in ("coordinator0", "coordinator1"):
            cluster.fault("kill", name)
            progress()
            cluster.fault("restore", name)


def test_a_restart_of_the_database_is_survived(cluster, postgres):
    with under_load(cluster, "restarted"):
        postgres.crash()
        postgres.start()


def test_a_read_resumes_at_the_other_coordinator(cluster):
    data = content(40 * MIB)
    cluster.client.put("long", data)
    with Client.open(cluster.dir) as store, store.read("long") as reader:
        cluster.fault("kill", "coordinator0")
        assert b"".join(reader) == data
    cluster.fault("restore", "coordinator0")


def test_a_dead_coordinators_repairs_are_finished_by_the_other(cluster):
    before = digests(cluster, ["rack0-node0"])
    cluster.client.put("repaired", content(40 * MIB))
    added = digests(cluster, ["rack0-node0"]).items() - before.items()
    cluster.fault("wipe", "rack0-node0")
    [claimant] = wait_until(
        lambda: [
            entry.coordinator
            for entry in cluster.client.status().queue
            if entry.key == "repaired" and entry.coordinator
        ]
    )
    cluster.fault("kill", claimant)
    wait_until(lambda: cluster.client.status().health == "healthy", 60)
    assert digests(cluster, ["rack0-node0"]).items() >= added
    states = {coordinator.name: coordinator.state for coordinator in cluster.client.status().coordinators}
    assert states.pop(claimant) == "down" and list(states.values()) == ["up"]


def test_a_sqlite_catalog_moves_to_postgresql(start_cluster, postgres):
    cluster = start_cluster(**TINY)
    cluster.client.put("moved", DATA)
    flows = cluster.client.traffic().flows
    cluster.down()
    cluster.cli("move-catalog", postgres.new_database())
    cluster.up(coordinators=2)
    store = cluster.client
    assert (store.status().catalog, store.traffic().flows) == ("postgresql", flows)
    store.put("new", b"new")
    store.pack()
    cluster.fault("wipe", "rack0")
    assert store.repair().rebuilt_shards == 2
    assert (store.get("moved"), store.get("new")) == (DATA, b"new")
