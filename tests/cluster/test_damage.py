"""Rot, mix-ups, silence and lies, each on real files under real servers."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from rackmsr import NoSpace, Unavailable
from tests.harness import SMALL, wait_until
from tests.support import MIB, content, digests, files_of, flip, plant, wait_healthy

DATA = content(5 * MIB + 3)


@pytest.fixture(scope="module")
def shared(start_module_cluster):
    return start_module_cluster(**SMALL, scrub_bytes_per_second=0)


@pytest.fixture
def cluster(shared):
    yield shared
    shared.up()
    for found in shared.client.list():
        shared.client.delete(found.key)
    wait_healthy(shared)


@pytest.fixture
def files(cluster):
    return files_of(cluster, lambda: cluster.client.put("file", DATA))


def contents(files):
    return {index: path.read_bytes() for index, (_, path) in files.items()}


def test_a_rotten_helper_is_marked_and_does_not_poison_the_repair(cluster, files):
    original = contents(files)
    files[0][1].unlink()
    flip(files[5][1], 0)
    report = cluster.client.repair()
    assert contents(files) == original
    assert report.rebuilt_shards == 2
    assert any(files[5][0] in fault and "checksum" in fault for fault in report.faults)


@pytest.mark.parametrize(
    ("bug", "verdict"), [("damaged_messages", "fails its checksum"), ("wrong_sums", "wrong results")]
)
def test_a_relayer_that_sends_wrong_bytes_is_named_and_left_out(start_cluster, monkeypatch, bug, verdict):
    plant(monkeypatch, bug, "rack2-relayer")
    cluster = start_cluster(**SMALL)
    cluster.client.put("file", DATA)
    before = digests(cluster)
    cluster.fault("wipe", "rack0-node0")
    report = cluster.client.repair()
    assert digests(cluster) == before
    assert any("rack2-relayer" in fault and verdict in fault for fault in report.faults)
    # The attempts that failed are in the count.
    assert report.cross_rack_payload_bytes > report.predicted_bytes


@pytest.mark.parametrize(
    ("index", "offset"),
    [(0, 0), (7, 1000), (3, 1_310_723), (2, 1_310_730), (1, -200), (6, -24), (4, -19), (5, -1)],
    ids=["data", "parity", "padding", "table", "descriptor", "length", "index", "magic"],
)
def test_scrub_finds_rot_anywhere_in_a_file(cluster, files, index, offset):
    original = contents(files)
    flip(files[index][1], offset)
    report = cluster.client.scrub()
    assert (report.checked_shards, report.corrupt_shards) == (8, 1)
    assert cluster.client.stat("file").missing_shards == 1
    cluster.client.repair()
    assert contents(files) == original


def test_a_read_goes_around_rot_and_marks_it(cluster, files):
    flip(files[1][1], 600_000)
    files[2][1].write_bytes(files[2][1].read_bytes()[:1000])
    assert cluster.client.get("file") == DATA
    assert cluster.client.stat("file").missing_shards == 2
    assert cluster.client.repair().rebuilt_shards == 2


def test_a_file_in_the_wrong_place_is_never_served(cluster, files):
    shutil.copyfile(files[1][1], files[0][1])
    assert cluster.client.get("file") == DATA
    [finding] = cluster.client.scrub().findings
    assert f"misplaced file: it holds shard {files[1][1].name}" in finding


def test_swapped_disks_are_refused_by_name_and_taken_back(cluster, files):
    one, other = cluster.data_dir("rack0-node0"), cluster.data_dir("rack1-node0")

    def swap():
        cluster.fault("kill", "rack0-node0", "rack1-node0")
        one.rename(one.with_name("aside"))
        other.rename(one)
        one.with_name("aside").rename(other)
        cluster.up()

    swap()
    details = {node.name: node.detail for node in cluster.client.status().nodes if node.state == "down"}
    assert details.keys() == {"rack0-node0", "rack1-node0"}
    assert "belongs to rack1-node0, not to rack0-node0" in details["rack0-node0"]
    assert cluster.client.get("file") == DATA
    swap()
    assert cluster.client.status().health == "healthy"


@pytest.mark.parametrize("running", [True, False])
def test_an_emptied_disk_is_noticed_and_refilled(cluster, files, running):
    original, node = contents(files), files[0][0]
    cluster.fault("pause" if running else "kill", node)
    shutil.rmtree(cluster.data_dir(node))
    cluster.fault("restore", node)
    assert cluster.client.status().missing_shards == 1
    cluster.client.repair()
    assert contents(files) == original


def test_a_disk_that_was_only_unmounted_needs_no_repair(cluster, files):
    folder = cluster.data_dir(files[0][0])
    folder.rename(folder.with_name("unmounted"))
    assert cluster.client.status().missing_shards == 1
    cluster.fault("pause", files[0][0])
    shutil.rmtree(folder)
    folder.with_name("unmounted").rename(folder)
    cluster.fault("restore", files[0][0])
    assert cluster.client.status().missing_shards == 0


def test_a_wipe_during_a_put_is_not_missed(cluster):
    def source():
        yield content(100 * MIB)
        wait_until(lambda: len(cluster.shard_files("rack0-node0")) > before)
        cluster.fault("wipe", "rack0-node0")
        cluster.client.status()
        yield b"end"

    cluster.fault("wipe", "rack0-node0")
    before = 0
    cluster.client.put("file", source())
    cluster.client.repair()
    report = cluster.client.scrub()
    assert (report.checked_shards, report.missing_shards) == (16, 0)


def test_one_lost_object_does_not_stop_the_repair_of_the_rest(cluster, files):
    other = files_of(cluster, lambda: cluster.client.put("other", DATA))
    for index in range(5):
        files[index][1].unlink()
    other[0][1].unlink()
    report = cluster.client.repair()
    assert (report.unrecoverable, report.rebuilt_shards) == (["file"], 1)
    assert cluster.client.status().health == "data-lost"
    assert cluster.cli("repair", check=False).returncode == 1


@pytest.mark.parametrize("fault", ["pause", "isolate"])
def test_a_silent_node_stalls_neither_a_get_nor_a_put(cluster, files, fault):
    cluster.fault(fault, files[0][0])
    with ThreadPoolExecutor() as pool:
        put = pool.submit(cluster.client.put, "meanwhile", DATA)
        assert cluster.client.get("file") == DATA
    assert put.result().missing_shards == 1
    cluster.fault("restore", files[0][0])
    cluster.client.repair()
    assert cluster.client.stat("meanwhile").missing_shards == 0


def test_a_node_that_dies_in_mid_read_is_read_around(cluster):
    data = content(64 * MIB)
    files = files_of(cluster, lambda: cluster.client.put("file", data))
    with cluster.client.read("file") as reader:
        cluster.fault("kill", files[0][0], files[3][0])
        assert b"".join(reader) == data


@pytest.mark.parametrize(
    ("fault", "racks"), [("kill", ["rack0"]), ("pause", ["rack2"]), ("kill", ["rack1", "rack2", "rack3"])]
)
def test_a_repair_goes_around_relayers_that_are_out(cluster, files, fault, racks):
    before = digests(cluster, ["rack0-node1"])
    relayers = [f"{rack}-relayer" for rack in racks]
    cluster.fault(fault, *relayers)
    [lost] = [path for node, path in files.values() if node == "rack0-node1"]
    lost.unlink()
    assert cluster.client.repair().rebuilt_shards == 1
    assert digests(cluster, ["rack0-node1"])["rack0-node1", lost.name] == before["rack0-node1", lost.name]
    cluster.fault("restore", *relayers)


def test_below_the_quorum_a_put_fails_and_the_old_version_stays(cluster, files):
    cluster.fault("kill", "rack0")
    assert cluster.client.put("other", DATA).missing_shards == 2
    cluster.fault("kill", "rack1-node0")
    with pytest.raises(Unavailable, match="only 5 of 8 shards can be written, and the write quorum is 6"):
        cluster.client.put("file", DATA[::-1])
    with pytest.raises(Unavailable, match="only 5 of 8 shards can be written, and the write quorum is 6"):
        cluster.client.put("file", b"new")
    assert cluster.client.get("file") == DATA
    cluster.fault("restore", "rack0", "rack1-node0")
    assert cluster.client.repair().rebuilt_shards == 2


def test_full_disks_refuse_puts_by_name_and_still_serve_gets_and_deletes(start_cluster):
    cluster = start_cluster(**SMALL, node_capacity_bytes=2 * MIB)
    cluster.client.put("file", DATA)
    before = digests(cluster)
    with pytest.raises(NoSpace, match=r"rack\d-node\d: the disk is full"):
        cluster.client.put("more", DATA)
    assert digests(cluster) == before
    wait_until(lambda: not list(cluster.dir.glob("**/incoming/*")))
    assert cluster.client.get("file") == DATA
    cluster.client.delete("file")
    wait_until(lambda: all(node.free_bytes > MIB * 1.9 for node in cluster.client.status().nodes))
    cluster.client.put("more", DATA)
