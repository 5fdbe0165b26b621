"""Direct reads, with the cluster changing under the reader."""

import random

import pytest

from rackmsr import PreconditionFailed, Unauthenticated
from rackmsr._direct import doors
from rackmsr_proto import limits
from tests.simulator.test_stories import SMALL, play, restart

# Seven segments, and so several routes.
DATA = random.Random(0).randbytes(50_000)
PIECE_BYTES = 512


def sent_to(store, destination):
    flows = store.traffic().flows
    return sum(f.payload_bytes for f in flows if (f.operation, f.destination) == ("get", destination))


def read_slowly(run, store, *events, seconds=0.0):
    """Each event happens a little further into the object."""
    pieces, events = [], list(events)
    with store.read("key") as reader:
        for number, piece in enumerate(reader):
            pieces.append(bytes(piece))
            run.scheduler.sleep(seconds)
            if events and number % 5 == 1:
                events.pop(0)()
    assert not events
    return b"".join(pieces)


def shard_files(run):
    return {name for host in run.cluster.having("node") for name in host.disk.files("shards")}


@pytest.mark.parametrize("seconds", [0, 0.4, 4])
def test_a_reader_of_any_pace_takes_every_byte_from_the_nodes_whatever_the_clocks_say(seconds):
    def script(run, store):
        store.put("key", DATA)
        for number, host in enumerate(run.cluster.having("node")):
            host.clock.offset = (number - 4) * 86_400
        assert read_slowly(run, store, seconds=seconds) == DATA
        assert sent_to(store, "coordinator") == 0
        assert len(DATA) <= sent_to(store, "client") < 1.1 * len(DATA)

    play(script)


@pytest.mark.parametrize("is_disturbed", [False, True])
def test_a_replaced_version_stays_for_its_reader_and_goes_after_it(is_disturbed):
    def script(run, store):
        store.put("key", DATA)
        old, victim = shard_files(run), run.cluster.having("node")[0]

        def replace_and_compact():
            for _ in range(3):
                store.put("key", SMALL)
                store.pack()
            run.scheduler.sleep(120)

        events = [replace_and_compact, *[lambda: run.cluster.stop(victim)] * is_disturbed]
        assert read_slowly(run, store, *events) == DATA
        assert bool(sent_to(store, "coordinator")) == is_disturbed
        restart(run, *[victim] * is_disturbed)
        run.scheduler.sleep(60)
        assert not old & shard_files(run)

    play(script)


def test_a_reader_follows_shards_that_are_rebuilt_or_moved():
    def script(run, store):
        store.put("key", DATA)
        first, *_, last = run.cluster.having("node")

        def wipe_and_repair():
            first.disk.wipe()
            assert store.repair().rebuilt_shards
            run.scheduler.sleep(30)

        def drain():
            store.drain(last.name)
            run.scheduler.sleep(30)
            assert not last.disk.files("shards")

        assert read_slowly(run, store, wipe_and_repair, drain) == DATA
        assert sent_to(store, "coordinator") == 0

    play(script, spare_nodes=1)


def test_a_reader_goes_on_at_another_coordinator():
    def script(run, store):
        store.put("key", DATA)
        holder = run.cluster.hosts[store._transport._coordinators[0].name.split()[-1]]
        assert read_slowly(run, store, lambda: run.cluster.stop(holder), seconds=0.2) == DATA
        restart(run, holder)

    play(script, coordinators=2)


def test_a_reader_that_is_away_too_long_loses_its_hold_and_only_that():
    def script(run, store):
        def stay_away():
            run.scheduler.sleep(limits.CLIENT_IDLE_SECONDS + 60)

        store.put("key", DATA)
        old = shard_files(run)
        assert read_slowly(run, store, stay_away) == DATA
        with pytest.raises(PreconditionFailed, match="replaced"):
            read_slowly(run, store, lambda: store.put("key", SMALL), stay_away)
        assert not old & shard_files(run)

    play(script)


def test_a_client_that_cannot_reach_the_nodes_finds_out_once():
    def script(run, store):
        store.put("key", DATA)
        network, took = run.cluster.network, []
        network.barred.update(("user", host.name) for host in run.cluster.having("node"))
        for _ in range(3):
            started, calls = run.scheduler.now, network.calls["Fetch"]
            assert store.get("key") == DATA
            took.append((run.scheduler.now - started, network.calls["Fetch"] - calls))
            run.scheduler.sleep(100)
        assert took[0][0] < 2 and took[0][1]
        assert all(seconds < 0.5 and not calls for seconds, calls in took[1:])
        network.barred.clear()
        run.scheduler.sleep(600)
        assert store.get("key") == DATA and sent_to(store, "client") >= len(DATA)

    play(script)


def test_one_frozen_node_costs_under_3_s_and_does_not_put_a_client_off_the_others():
    def script(run, store):
        store.put("key", DATA[:4096])
        nodes = run.cluster.having("node")
        holders = {name[-1]: host for host in nodes for name in host.disk.files("shards")}
        holders["0"].process.freeze()
        started = run.scheduler.now
        assert store.get("key") == DATA[:4096]
        assert run.scheduler.now - started < 3
        before = sent_to(store, "coordinator")
        assert store.get("key", PIECE_BYTES, PIECE_BYTES) == DATA[PIECE_BYTES : 2 * PIECE_BYTES]
        assert sent_to(store, "coordinator") == before
        holders["0"].process.thaw()

    play(script)


def test_readers_beyond_a_clients_places_go_through_the_coordinator_until_one_is_closed():
    def script(run, store):
        store.put("key", DATA)
        readers = [store.read("key") for _ in range(doors._READS_AT_ONCE + 1)]
        running = [iter(reader) for reader in readers]
        assert all(next(each) == DATA[:PIECE_BYTES] for each in running[:-1])
        assert b"".join(running[-1]) == DATA
        relayed = sent_to(store, "coordinator")
        readers[0].close()
        assert store.get("key") == DATA and sent_to(store, "coordinator") == relayed >= len(DATA)
        for reader in readers:
            reader.close()

    play(script)


@pytest.mark.parametrize("renews", [True, False])
def test_a_removed_key_ends_a_read_in_flight_even_if_its_client_never_asks_again(renews, monkeypatch):
    if not renews:
        monkeypatch.setattr("rackmsr._direct.reading._RENEWAL_SECONDS", 1e9)

    def script(run, store):
        store.put("key", DATA * 4)
        user, removed = run.cluster.client("app", store.keys.add("app").token), []

        def remove():
            store.keys.remove("app")
            removed.append(run.scheduler.now)
            run.scheduler.sleep(5)
            removed.append(sent_to(store, "client"))

        with pytest.raises(Unauthenticated, match="removed"):
            read_slowly(run, user, remove)
        assert sent_to(store, "client") == removed[1] and run.scheduler.now < removed[0] + 5.5

    play(script, stripes_per_segment=64)
