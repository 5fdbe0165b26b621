"""What the cluster does with no operator: repair, scrub and collection."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from rackmsr import NotFound
from tests.harness import SMALL, wait_until
from tests.support import COLLECT_SECONDS, MIB, content, digests, file_count, files_of, flip, wait_healthy

DATA = content(5 * MIB)


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    return start_module_cluster(**SMALL, auto_repair=True, repair_delay_seconds=1, scrub_interval_seconds=2)


def test_a_wiped_rack_is_refilled_in_one_repair(cluster):
    for number in range(20):
        cluster.client.put(f"object{number}", DATA[: 270_000 + 1000 * number])
    before = digests(cluster)
    cluster.fault("wipe", "rack1")
    # Only files are watched, so that no call of the test's does the noticing.
    wait_until(lambda: digests(cluster) == before, 60)
    [report] = wait_until(lambda: cluster.client.traffic().repairs)
    assert (report.automatic, report.rebuilt_shards) == (True, 40)
    assert report.cross_rack_payload_bytes == report.cut_set_bound_bytes


def test_the_background_scrub_finds_rot_that_nobody_reads(cluster):
    _, path = files_of(cluster, lambda: cluster.client.put("rotting", DATA))[7]
    original = path.read_bytes()
    flip(path, 12345)
    wait_until(lambda: path.read_bytes() == original, 60)


def test_what_changed_during_an_outage_is_settled_and_the_space_comes_back(cluster):
    store = cluster.client
    store.put("overwritten", DATA)
    store.put("deleted", DATA)
    cluster.fault("kill", "rack3")
    store.put("overwritten", DATA[::-1])
    for found in store.list():
        if found.key != "overwritten":
            store.delete(found.key)
    cluster.fault("restore", "rack3")
    assert store.get("overwritten") == DATA[::-1]
    wait_until(lambda: file_count(cluster) == 8 and store.status().health == "healthy", COLLECT_SECONDS)
    with pytest.raises(NotFound):
        store.get("deleted")


def test_nothing_is_collected_from_under_a_reader(cluster):
    store, data = cluster.client, content(150 * MIB)
    store.put("slow", data)
    with store.read("slow") as reader:
        store.put("slow", b"new")
        # Garbage that is younger than the reader's is collected, so the reader's would have been.
        witness = files_of(cluster, lambda: store.put("witness", DATA))
        store.delete("witness")
        wait_until(lambda: not any(path.exists() for _, path in witness.values()), COLLECT_SECONDS)
        assert b"".join(reader) == data
    assert store.get("slow") == b"new"


def test_overwrites_reads_deletes_and_repairs_of_one_key_give_whole_versions(cluster):
    store, done = cluster.client, threading.Event()

    def write(number):
        for round_ in range(12):
            store.put("hot", bytes([number * 16 + round_]) * (MIB + number))

    def read():
        while not done.is_set():
            body = store.get("hot")
            assert body == body[:1] * (MIB + body[0] // 16)

    store.put("hot", bytes(MIB))
    with ThreadPoolExecutor(6) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        writers = [pool.submit(write, number) for number in range(3)]
        try:
            for node in ("rack0-node0", "rack2-node1"):
                cluster.fault("wipe", node)
                store.repair()
            for writer in writers:
                writer.result()
        finally:
            done.set()
    for reader in readers:
        reader.result()
    assert store.get("hot")[0] % 16 == 11
    wait_healthy(cluster)


def test_the_queue_waits_out_the_delay_goes_by_danger_keeps_to_its_rate_and_resumes(start_cluster):
    cluster = start_cluster(
        **SMALL, auto_repair=True, repair_delay_seconds=3600, repair_bytes_per_second=2 * MIB
    )
    files = {
        key: files_of(cluster, lambda key=key: cluster.client.put(key, content(8 * MIB))) for key in "abc"
    }
    lost = {
        key: [files[key][index][1] for index in range(count)] for key, count in (("a", 1), ("b", 2), ("c", 1))
    }
    for path in (path for paths in lost.values() for path in paths):
        path.unlink()
    status = cluster.client.status()
    assert (status.missing_shards, status.queued_segments) == (4, 0)

    cluster.up(repair_delay_seconds=0)
    wait_until(lambda: all(path.exists() for path in lost["b"]))
    cluster.fault("kill", "coordinator0")
    assert not (lost["a"][0].exists() or lost["c"][0].exists())
    cluster.fault("restore", "coordinator0")
    wait_healthy(cluster)
    report = wait_until(lambda: cluster.client.traffic().repairs)[0]
    # A limit can only make a repair slower, so this holds on any machine. Each order may start with a burst.
    assert report.seconds > report.cross_rack_payload_bytes / (2 * MIB) - 1
