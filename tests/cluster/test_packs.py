"""Small objects on the default code: in the journals, in packs, and back from either."""

import random

import pytest

from rackmsr import InvalidArgument, NotFound, Unavailable, Unreachable
from rackmsr_proto import limits
from tests.support import MIB, content, file_count, flip, journal_nodes, lose_catalog

OBJECTS = {f"small/{n:04}": content(random.Random(n).randint(2000, 6000), n) for n in range(4000)}
SIZE = sum(map(len, OBJECTS.values()))
SUBCHUNK = 16 << 10


def blocks(cluster, nodes=None):
    paths = (path for node in nodes or cluster.nodes for path in cluster.data_dir(node).rglob("*"))
    return sum(path.stat().st_blocks * 512 for path in paths)


def moved(store, operation):
    return sum(flow.payload_bytes for flow in store.traffic().flows if flow.operation == operation)


def put_all(store, objects):
    results = store.put_many(objects)
    assert not [result for result in results.values() if isinstance(result, Exception)]
    return results


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    """The tests take it through its life in their order."""
    return start_module_cluster(scrub_bytes_per_second=0)


@pytest.fixture
def store(cluster):
    return cluster.client


def test_a_small_put_makes_no_file_and_its_record_is_on_seven_nodes_of_every_rack(cluster, store):
    assert blocks(cluster, ["rack0-node0"]) <= 2 * MIB
    store.put("first", secret := content(1000))
    holding = [
        node
        for node in cluster.nodes
        if any(secret in path.read_bytes() for path in cluster.data_dir(node).glob("journal.*"))
    ]
    assert holding == journal_nodes(cluster) and len(holding) == 7 and not file_count(cluster)
    assert len({node.split("-")[0] for node in holding}) == 6
    assert moved(store, "journal") > 7 * len(secret) and not moved(store, "put")


@pytest.mark.parametrize("fault", ["wipe", "kill", "corrupt"])
def test_a_lost_copy_shows_in_status_and_repair_restores_it(cluster, store, fault):
    node = journal_nodes(cluster)[0]
    cluster.fault(fault, node)
    if fault == "corrupt":
        assert store.status().health == "healthy"
        report = store.scrub()
        assert (report.checked_copies, report.corrupt_shards) == (7, 1) and node in report.findings[0]
    status = store.status()
    assert (status.health, status.missing_copies, status.missing_shards) == ("degraded", 1, 1)
    assert store.stat("first").missing_shards == 1
    assert store.repair().restored_copies == 1
    assert store.status().health == "healthy" and not moved(store, "repair")
    if fault == "kill":
        cluster.fault("wipe", node)
        cluster.fault("restore", node)


def test_packed_objects_take_little_more_than_the_code_does(cluster, store):
    before = put_all(store, OBJECTS)
    report = cluster.json("pack")
    assert 0 < report["packed_objects"] <= len(OBJECTS) + 1 and report["reclaimed_bytes"] > 0
    assert blocks(cluster) <= 1.8 * SIZE and not journal_nodes(cluster)
    assert 1.5 * SIZE < moved(store, "pack") < 1.6 * SIZE
    assert store.get_many(OBJECTS) == OBJECTS
    assert {info.key: info for info in store.list("small/")} == before


def test_a_node_of_packs_is_repaired_at_the_bound(cluster, store):
    cluster.fault("wipe", "rack2-node1")
    assert store.stat("small/0007").missing_shards == 1
    report = store.repair()
    assert (
        report.cross_rack_payload_bytes
        == 2.5 * report.rebuilt_bytes
        == moved(store, "repair") - inside(store)
    )
    assert report.rebuilt_bytes > SIZE / 12


def inside(store):
    return sum(
        f.payload_bytes for f in store.traffic().flows if f.operation == "repair" and not f.crosses_racks
    )


def test_a_get_moves_only_its_objects_bytes_and_when_degraded_only_their_columns(cluster, store):
    def cost(keys):
        before = moved(store, "get")
        assert all(store.get(key) == OBJECTS[key] for key in keys)
        return (moved(store, "get") - before) / sum(len(OBJECTS[key]) for key in keys)

    keys = random.Random(0).sample(list(OBJECTS), 100)
    assert cost(keys) == 1
    cluster.fault("kill", "rack0", "rack3")
    assert 1 < cost(keys) <= 12 * 8
    assert store.get_many(OBJECTS) == OBJECTS
    assert store.get(keys[0], 1000, 500) == OBJECTS[keys[0]][1000:1500]
    with pytest.raises(Unavailable, match="only 12 of 18 shards can be written") as caught:
        store.put("refused", b"for the quorum")
    assert not isinstance(caught.value, Unreachable)
    cluster.fault("restore", "rack0", "rack3")


def test_rot_in_a_pack_is_read_around(cluster, store):
    for path in cluster.shard_files("rack1-node0"):
        flip(path, SUBCHUNK)
    assert store.get_many(OBJECTS) == OBJECTS
    assert store.scrub().corrupt_shards == store.repair().rebuilt_shards > 0


def test_compaction_returns_the_space_of_the_dead_and_changes_nothing_of_the_living(cluster, store):
    living = dict(list(OBJECTS.items())[::4])
    before = [info for info in store.list("small/") if info.key in living]
    assert set(store.delete_many(OBJECTS.keys() - living.keys()).values()) == {None}
    store.pack()
    empty = 18 * 140 * 1024
    assert blocks(cluster) - empty <= 1.8 * sum(map(len, living.values()))
    assert list(store.list("small/")) == before and store.get_many(living) == living


@pytest.mark.parametrize("fault", ["kill", "wipe"])
def test_recovery_needs_only_four_racks(cluster, store, fault):
    packed = [info.key for info in store.list("small/")]
    put_all(
        store, {packed[0]: b"overwritten", "large": content(MIB), "edge": content(limits.SMALL_OBJECT_BYTES)}
    )
    store.delete(packed[1])
    expected = {info.key: (info, store.get(info.key)) for info in store.list()}
    racks = [node.split("-")[0] for node in journal_nodes(cluster)]
    racks = sorted(set(racks), key=racks.count)[-2:]
    lose_catalog(cluster)
    cluster.up()
    cluster.fault(fault, *racks)
    report = cluster.client.recover_catalog()
    assert (report.objects, report.incomplete) == (len(expected), [])
    assert {info.key: (info, cluster.client.get(info.key)) for info in cluster.client.list()} == expected
    cluster.up()
    cluster.client.repair()
    assert (cluster.client.status().health, cluster.client.status().notes) == ("healthy", [])


def test_each_key_of_a_batch_succeeds_or_fails_by_itself(store):
    def broken():
        yield b"some"
        raise OSError("the tape snapped")

    large = content(limits.SMALL_OBJECT_BYTES + 1)
    pairs = [
        ("a", b"old"),
        ("", b""),
        ("large", large),
        ("text", "text"),
        ("broken", broken()),
        ("a", b"new"),
    ]
    results = store.put_many(iter([*pairs, ("empty", b"")]))
    assert list(results) == ["a", "", "large", "text", "broken", "empty"]
    assert [type(results[key]) for key in ("", "text", "broken")] == [
        InvalidArgument,
        InvalidArgument,
        OSError,
    ]
    assert results["a"] == store.stat("a")

    found = store.get_many(["a", "large", "empty", "broken", "\0"])
    assert [found[key] for key in ("a", "large", "empty")] == [b"new", large, b""]
    assert [type(found[key]) for key in ("broken", "\0")] == [NotFound, InvalidArgument]
    deleted = store.delete_many(["a", "a", "broken"])
    assert deleted["a"] is None and isinstance(deleted["broken"], NotFound)
    with pytest.raises(InvalidArgument, match="not one key"):
        store.delete_many("large")


def test_put_many_reads_its_input_as_it_sends(store):
    def source():
        for number in range(12):
            if number == 10:
                assert store.stat("lazy/0").size
            yield f"lazy/{number}", bytes(200_000)

    assert len(put_all(store, source())) == 12


def test_when_everything_is_deleted_no_file_is_left(cluster, store):
    store.delete_many(info.key for info in store.list())
    store.pack()
    assert (file_count(cluster), journal_nodes(cluster)) == (0, [])
