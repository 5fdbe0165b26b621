"""Disks that are neither sound nor dead. One node has a real ext4 file system of its own."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.harness import SMALL, refusal, wait_until
from tests.support import COLLECT_SECONDS, MIB, Ext4, conditions, content, files_of, traced, wait_healthy

SICK = "rack0-node0"
DATA = content(3 * MIB)


@pytest.fixture(scope="module")
def shared(start_module_cluster, tmp_path_factory):
    cluster = start_module_cluster(**SMALL, scrub_bytes_per_second=0)
    cluster.ext4 = Ext4(tmp_path_factory.mktemp("ext4") / "image", cluster.data_dir(SICK))
    cluster.fault("kill", SICK)
    shutil.rmtree(cluster.data_dir(SICK))
    cluster.data_dir(SICK).mkdir()
    cluster.ext4.format()
    cluster.ext4.mount()
    try:
        cluster.fault("restore", SICK)
        yield cluster
    finally:
        cluster.down()
        cluster.ext4.unmount("--lazy")


@pytest.fixture
def cluster(shared):
    yield shared
    shared.client.repair()
    wait_healthy(shared)
    wait_until(lambda: not conditions(shared), COLLECT_SECONDS)


@pytest.fixture
def files(cluster, request):
    """By node, the files of an object whose key is the test's name."""
    return dict(files_of(cluster, lambda: cluster.client.put(request.node.name, DATA)).values())


def sick_node(cluster):
    return next(node for node in cluster.client.status().nodes if node.name == SICK)


def put_and_get(store):
    for key, data in (("large", DATA), ("small", b"small")):
        store.put(key, data)
        assert store.get(key) == data


def test_a_frozen_file_system_is_found_out_with_no_traffic_and_holds_nobody_up(cluster, files, request):
    with cluster.ext4.frozen():
        note = wait_until(lambda: conditions(cluster).get(("disk-hung", SICK)), 40)
        assert "the disk hangs" in note and (sick_node(cluster).state, sick_node(cluster).disk) == (
            "down",
            "hung",
        )
        put_and_get(cluster.client)
        assert cluster.client.get(request.node.name) == DATA
        assert "the disk hangs" in refusal(cluster.cli("node", "eject", SICK, check=False))


def test_a_put_leaves_a_straggler_behind_once_its_quorum_is_durable(cluster):
    with cluster.ext4.frozen():
        assert cluster.client.put("straggled", DATA).missing_shards == 1
        assert re.search(f"the disk of {SICK} gave no answer for [23] s", cluster.log("coordinator0"))


@pytest.mark.parametrize(("fault", "state"), [("hang", "down"), ("read-only", "up")])
def test_the_acted_faults_last_until_they_are_restored(cluster, files, request, fault, state):
    cluster.cli("fault", fault, SICK)
    assert cluster.client.get(request.node.name) == DATA
    put_and_get(cluster.client)
    assert sick_node(cluster).state == state
    assert ("disk-hung" if fault == "hang" else "disk-read-only", SICK) in conditions(cluster)
    cluster.cli("fault", "restore", SICK)
    assert (sick_node(cluster).state, sick_node(cluster).disk) == ("up", "sound")


def test_a_slow_disk_is_named(cluster):
    with traced(cluster.pid(SICK), "-e", "trace=fsync", "-e", "inject=fsync:delay_enter=1100000"):
        assert "a small write takes" in wait_until(lambda: conditions(cluster).get(("disk-slow", SICK)), 40)
        assert sick_node(cluster).state == "up"


def test_an_error_on_one_file_marks_that_shard_alone(cluster, files, request):
    cluster.client.put("after", DATA)
    cluster.fault("kill", SICK)
    cluster.ext4.unmount()
    # Its inode then fails ext4's checksum, even for a stat.
    order = f"set_inode_field shards/{files[SICK].name} checksum 1"
    subprocess.run(["debugfs", "-nw", "-R", order, cluster.ext4.image], check=True, capture_output=True)
    cluster.ext4.mount()
    with pytest.raises(OSError, match=r"Bad message|needs cleaning"):
        files[SICK].stat()
    cluster.fault("restore", SICK)
    scrub = cluster.client.scrub()
    assert (scrub.skipped_nodes, scrub.corrupt_shards + scrub.missing_shards) == ([], 1)
    assert (sick_node(cluster).state, sick_node(cluster).missing_shards) == ("up", 1)
    assert cluster.client.get(request.node.name) == DATA
    assert any(files[SICK].name in fault for fault in cluster.client.repair().faults)
    assert sick_node(cluster).disk == "sound"
    swap(cluster)


def test_unreadable_files_count_as_lost_until_they_can_be_read_again(cluster, files, request):
    hidden = {path: path.with_name("hidden") for path in list(files.values())[:5]}
    for path, elsewhere in hidden.items():
        path.rename(elsewhere)
        path.mkdir()  # Even root cannot read that.
    assert cluster.client.scrub().corrupt_shards == 5
    assert cluster.client.status().health == "data-lost"
    for path, elsewhere in hidden.items():
        path.rmdir()
        elsewhere.rename(path)
    assert cluster.client.repair().unrecoverable == []
    assert cluster.client.status().health == "healthy" and cluster.client.get(request.node.name) == DATA


def test_a_file_that_cannot_be_deleted_is_named_and_holds_up_no_other(cluster, files, request):
    other = dict(files_of(cluster, lambda: cluster.client.put("other", DATA)).values())[SICK]
    subprocess.run(["chattr", "+i", files[SICK]], check=True)
    try:
        cluster.client.delete_many([request.node.name, "other"])
        cluster.client.pack()
        assert not other.exists() and files[SICK].name in conditions(cluster)["disk-undeletable", SICK]
        assert (sick_node(cluster).state, sick_node(cluster).disk) == ("up", "sound")
    finally:
        subprocess.run(["chattr", "-i", files[SICK]], check=True)
    wait_until(lambda: not files[SICK].exists(), COLLECT_SECONDS)


def test_a_disk_that_turns_read_only_serves_reads_and_takes_no_writes(cluster, files, request):
    subprocess.run(["mount", "-o", "remount,errors=remount-ro", cluster.ext4.folder], check=True)
    device = subprocess.check_output(
        ["findmnt", "-no", "SOURCE", "--mountpoint", cluster.ext4.folder], text=True
    )
    Path("/sys/fs/ext4", Path(device.strip()).name, "trigger_fs_error").write_text("test")
    assert "Read-only file system" in wait_until(lambda: conditions(cluster).get(("disk-read-only", SICK)))
    before = cluster.shard_files(SICK)
    put_and_get(cluster.client)
    assert cluster.shard_files(SICK) == before and "refuses writes" in sick_node(cluster).detail
    cluster.fault("kill", "rack1", "rack2")
    assert cluster.client.get(request.node.name) == DATA
    cluster.fault("restore", "rack1", "rack2")
    swap(cluster)


def swap(cluster):
    """As the runbook says, with the node running all the while."""
    pid = cluster.pid(SICK)
    cluster.cli("node", "eject", SICK)
    assert ("disk-ejected", SICK) in conditions(cluster)
    cluster.ext4.unmount()
    assert "is not mounted" in refusal(cluster.cli("node", "replace", SICK, check=False))
    cluster.ext4.format()
    cluster.ext4.mount()
    assert cluster.json("node", "replace", SICK)["rebuilt_shards"] == len(cluster.shard_files(SICK)) > 0
    assert (cluster.pid(SICK), cluster.client.status().health) == (pid, "healthy")


def test_a_folder_that_is_touched_is_counted_while_the_node_stays_up(cluster):
    folder = cluster.data_dir("rack3-node1") / "shards"
    with traced(
        cluster.pid("rack3-node1"), "-e", "trace=getdents64", "-e", "inject=getdents64:delay_enter=3000000"
    ):
        folder.touch()
        assert {node.state for node in cluster.client.status().nodes} == {"up"}


@pytest.mark.parametrize("running", [False, True], ids=["at boot", "pulled out"])
def test_the_file_system_below_is_refused_until_the_operator_says_so(cluster, files, running):
    if not running:
        cluster.fault("kill", SICK)
    cluster.ext4.unmount("--lazy")
    assert "is not mounted" in cluster.up().down[SICK]
    assert f"rackmsr node replace {SICK}" in conditions(cluster)["disk-unmounted", SICK]
    put_and_get(cluster.client)
    cluster.client.repair()
    assert not list(cluster.data_dir(SICK).iterdir())
    if running:
        cluster.cli("node", "replace", SICK)
        cluster.fault("kill", SICK)
        cluster.fault("restore", SICK)
    else:
        cluster.ext4.mount()
    assert sick_node(cluster).state == "up" and files[SICK].exists()
