"""Orders of events that take an hour, or a message held at just one moment. No fault is drawn at random."""

from collections import Counter
from dataclasses import replace

import pytest

from rackmsr import NotFound, Unavailable, Unreachable
from rackmsr_coordinator.journal import backlog
from rackmsr_server.node.fence import Fence
from tests.simulator.run import simulate
from tests.simulator.setup import Setup

LARGE, SMALL = bytes(range(256)) * 8, b"small"


def play(script, **changes):
    plain = {"profile": (4, 2, 4), "write_quorum": 6, "spare_racks": 0, "spare_nodes": 0, "coordinators": 1}
    quiet = {"auto_repair": False, "scrub_interval_seconds": 0, "stripes_per_segment": 4, "lull_seconds": 0}
    setup = replace(Setup.draw(1, ()), **plain | quiet | {"relayers": 1} | changes)
    run = simulate(setup, lambda run: script(run, run.cluster.client("user")))
    assert not run.violations, [str(violation) for violation in run.violations]
    assert not run.trace.surprises
    return run


def idle(run, seconds):
    run.scheduler.slack = 6.0
    run.scheduler.sleep(seconds)
    run.scheduler.slack = 0.0
    run.scheduler.sleep(10)


def restart(run, *hosts):
    for host in hosts:
        run.cluster.restart(host)
    run.scheduler.sleep(5)


def lose_catalog(run):
    [coordinator] = run.cluster.having("coordinator")
    run.cluster.stop(coordinator)
    run.cluster.catalog.lose()
    restart(run, coordinator)


@pytest.mark.parametrize("data", [SMALL, LARGE], ids=["small", "large"])
def test_a_deleted_key_does_not_return_with_nodes_that_a_recovery_never_saw(data):
    def script(run, store):
        store.put("key", data)
        idle(run, 700)  # It is packed by then.
        away = run.cluster.having("node")[:4]
        for host in away[:3]:
            run.cluster.stop(host)
        store.delete("key")
        run.cluster.stop(away[3])
        run.scheduler.sleep(30)
        lose_catalog(run)
        store.recover_catalog()
        run.scheduler.sleep(30)
        restart(run, *away)
        idle(run, 3700)
        store.recover_catalog()
        with pytest.raises(NotFound):
            store.get("key")

    play(script)


def test_an_old_journal_does_not_bring_back_a_key_whose_deletion_was_dropped():
    def script(run, store):
        store.put("key", SMALL)
        host = next(run.cluster.hosts[node.name] for node in store.status().nodes if node.journal_bytes)
        backup = host.disk.copy()
        store.delete("key")
        store.pack()
        assert not run.cluster.catalog.query("SELECT * FROM records")
        run.cluster.stop(host)
        host.disk.root = backup
        lose_catalog(run)
        restart(run, host)
        assert store.recover_catalog().objects == 0

    play(script)


def test_a_collector_that_wakes_late_does_not_delete_a_shard_that_has_moved_back():
    def script(run, store):
        store.put("key", LARGE)
        first = next(host for host in run.cluster.having("node") if host.disk.files("shards"))
        [shard] = first.disk.files("shards")
        run.cluster.stop(first)
        store.repair()

        def hold(call):
            call.requests.held_until, call.cancel_lag = run.scheduler.now + 300, 5.0

        run.cluster.network.traps.append(("Delete", hold))
        restart(run, first)
        run.scheduler.sleep(150)
        assert shard not in first.disk.files("shards")
        [second] = (host for host in run.cluster.having("node") if shard in host.disk.files("shards"))
        run.cluster.stop(second)
        store.repair()
        run.scheduler.sleep(200)
        assert shard in first.disk.files("shards")
        restart(run, second)

    play(script, spare_nodes=1)


def test_what_waits_for_a_node_costs_nothing_until_it_is_back():
    def script(run, store):
        keys = [f"key{number}" for number in range(60)]
        for key in keys:
            store.put(key, LARGE)
        run.cluster.stop(host := run.cluster.having("node")[0])
        for key in keys:
            store.delete(key)
        idle(run, 700)
        calls, writes = Counter(run.cluster.network.calls), run.cluster.catalog.durable_writes
        run.scheduler.sleep(120)
        assert (run.cluster.network.calls - calls).keys() == {"Ping"}
        assert run.cluster.catalog.durable_writes == writes
        restart(run, host)

    play(script)


def test_a_retry_that_finds_the_catalog_lost_is_not_told_that_nothing_happened():
    def script(run, store):
        def lose_answer(call):
            def on_answer():
                call.sever("connection reset")
                [coordinator] = run.cluster.having("coordinator")
                run.cluster.stop(coordinator)
                run.cluster.catalog.lose()
                run.cluster.restart(coordinator)

            call.replies.watcher = on_answer

        run.cluster.network.traps.append(("PutOnce", lose_answer))
        with pytest.raises(Unreachable, match="catalog is lost"):
            store.put("key", SMALL)
        store.recover_catalog()
        assert store.get("key") == SMALL

    play(script)


def test_nobody_is_told_of_a_write_before_it_is_recorded():
    def script(run, store):
        store.put("key", b"old")
        nodes = run.cluster.having("node")
        for host in nodes:
            host.disk.hangs += 1
        with pytest.raises(Unreachable, match="committed"):
            store.put("key", b"new")
        for ask in (lambda: store.get("key"), store.list_page, lambda: store.put("key", b"", if_absent=True)):
            with pytest.raises(Unavailable, match="committed"):
                ask()
        assert not store.list_page("other").objects
        for host in nodes:
            host.disk.hangs -= 1
        run.scheduler.sleep(2)
        assert store.get("key") == b"new"

    play(script)


def test_writers_are_slowed_and_then_refused_rather_than_let_the_journals_grow():
    def script(run, store):
        def journal_bytes():
            return max(node.journal_bytes for node in store.status().nodes)

        for number in range(150):
            store.put(f"key{number}", bytes(500))
            assert journal_bytes() < 2 * backlog.MOST_WEIGHT

        def refuse_shards(operation, path):
            if operation == "rename" and not path.endswith("probe"):
                raise OSError(5, "Input/output error")

        for host in run.cluster.having("node"):
            host.disk.hazards.append(refuse_shards)
        with pytest.raises(Unavailable, match="journals are full, and packing failed"):
            for number in range(150):
                store.put(f"more{number}", bytes(500))
        assert journal_bytes() < 2 * backlog.MOST_WEIGHT
        store.delete("key0")
        for host in run.cluster.having("node"):
            host.disk.hazards.clear()
        run.scheduler.sleep(5)
        store.put("again", bytes(500))

    play(script)


def test_that_story_ends_badly_without_the_fence(monkeypatch):
    monkeypatch.setattr(Fence, "delete", lambda *_: True)
    with pytest.raises(AssertionError):
        test_a_collector_that_wakes_late_does_not_delete_a_shard_that_has_moved_back()
