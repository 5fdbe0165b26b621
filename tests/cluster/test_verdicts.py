"""A verdict is final, and what was acknowledged stays: rare orders of events, on real processes.

Those that take an hour are in tests/simulator/test_stories.py.
"""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import grpc
import pytest

from rackmsr import Client, NoSpace, NotFound, PreconditionFailed, Unavailable
from rackmsr_proto.v1.store_pb2 import DeleteRequest
from tests.harness import SMALL, TINY, wait_until
from tests.support import (
    COLLECT_SECONDS,
    MIB,
    content,
    file_count,
    fill,
    lose_catalog,
    mounted,
    stripe_bytes,
)

SEGMENT = stripe_bytes(k=4, layers=4)


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    return start_module_cluster(**SMALL, segment_bytes=SEGMENT, scrub_bytes_per_second=0)


def put_slowly(cluster, key, meanwhile):
    """Two segments are on the nodes before `meanwhile`, and the rest comes after."""
    before = file_count(cluster)

    def source():
        yield content(3 * SEGMENT)
        wait_until(lambda: file_count(cluster) >= before + 16)
        meanwhile()
        yield b"end"

    with Client.open(cluster.dir) as store:
        return store.put(key, source())


def test_a_long_puts_segments_are_counted_and_healed_before_its_commit(cluster):
    def reimage_racks():
        for rack in ("rack0", "rack1", "rack2"):
            cluster.fault("wipe", rack)
            assert cluster.client.status().missing_shards >= 4
            cluster.client.repair()

    put_slowly(cluster, "healed", reimage_racks)
    assert cluster.client.get("healed") == content(3 * SEGMENT) + b"end"
    cluster.client.repair()
    cluster.client.delete("healed")


def test_a_long_put_that_has_lost_its_quorum_is_refused_and_the_old_version_stays(cluster):
    cluster.client.put("kept", old := content(MIB))
    before = {path for node in cluster.nodes for path in cluster.shard_files(node)}

    def lose_its_shards():
        for node in cluster.nodes[:3]:
            for path in set(cluster.shard_files(node)) - before:
                path.unlink()

    with pytest.raises(Unavailable, match="only 5 of 8 shards in reach"):
        put_slowly(cluster, "kept", lose_its_shards)
    assert cluster.client.get("kept") == old


def test_a_late_copy_of_a_refused_delete_gets_the_same_answer(cluster):
    request = DeleteRequest(key="precious", write_id=b"one id for both.").SerializeToString()
    token = cluster.launcher.folder.client_token.read_text().strip()
    with grpc.insecure_channel(cluster.address("coordinator0"), [("grpc.enable_http_proxy", 0)]) as channel:
        for _ in range(2):
            with pytest.raises(grpc.RpcError) as caught:
                delete = channel.unary_unary("/rackmsr.v1.Store/Delete")
                delete(request, metadata=[("authorization", f"Bearer {token}")], timeout=30)
            assert caught.value.code() == grpc.StatusCode.NOT_FOUND
            cluster.client.put("precious", b"precious")


def test_completing_closes_an_upload_and_only_an_identical_repeat_succeeds(cluster):
    uploads = cluster.client.uploads
    upload = uploads.create("hollow", metadata={"a": "b"}).upload_id
    parts = [(1, uploads.put_part("hollow", upload, 1, b"").etag)]
    first = uploads.complete("hollow", upload, parts)
    with pytest.raises(NotFound):
        uploads.put_part("hollow", upload, 2, b"late")
    with pytest.raises(NotFound):
        uploads.complete("hollow", upload, [*parts, (2, parts[0][1])])
    assert uploads.complete("hollow", upload, parts) == first == cluster.client.stat("hollow")


def test_a_refused_delete_does_not_win_a_recovery(cluster):
    store, slow = cluster.client, "rack0-node0"
    first, second = store.put("contested", b"one"), content(400_000)
    cluster.fault("pause", slow)
    before = file_count(cluster)
    with ThreadPoolExecutor() as pool:
        put = pool.submit(store.put, "contested", second)
        wait_until(lambda: file_count(cluster) >= before + 7)
        # While the put waits for the slow node, so that the two race. If it loses, it must leave no trace.
        with suppress(PreconditionFailed):
            store.delete("contested", if_etag=first.etag)
    put.result()
    with pytest.raises(PreconditionFailed):
        store.delete("contested", if_etag=first.etag)
    cluster.fault("restore", slow)
    time.sleep(1)  # It takes in what was sent to it meanwhile.
    cluster.fault("kill", slow)
    lose_catalog(cluster)
    cluster.up()
    cluster.client.recover_catalog()
    assert cluster.client.get("contested") == second


def test_a_dead_node_and_orphans_do_not_wait_for_each_other(cluster):
    cluster.client.uploads.put_part("open", cluster.client.uploads.create("open").upload_id, 1, b"part")
    lose_catalog(cluster)
    cluster.up()
    cluster.fault("kill", "rack1-node1")
    assert cluster.client.recover_catalog().orphan_segments
    cluster.launcher.add_node("rack1")
    cluster.launcher.drain("rack1-node1", rack=False)
    cluster.client.recover_catalog(discard_orphans=True)
    cluster.client.repair()
    assert (cluster.client.status().health, cluster.client.status().notes) == ("healthy", [])


def test_what_a_broken_repair_order_wrote_counts_and_all_space_comes_back(start_cluster):
    cluster = start_cluster(**SMALL, spare_nodes=1, node_capacity_bytes=10 * MIB)
    keys = [f"key{number}" for number in range(46)]
    for key in keys:
        cluster.client.put(key, content(MIB))
    cluster.fault("kill", "rack0-node0")
    before = file_count(cluster)
    report = cluster.client.repair()
    assert any("the disk is full" in fault for fault in report.faults)
    assert report.rebuilt_shards == file_count(cluster) - before > 0
    cluster.fault("restore", "rack0-node0")
    for key in keys:
        cluster.client.delete(key)
    wait_until(lambda: not file_count(cluster), COLLECT_SECONDS)


@pytest.fixture
def on_small_disks(start_cluster, tmp_path):
    """Starts a cluster, with a file system of its own for each of the folders named."""
    with ExitStack() as stack:

        def start(names, options):
            folders = [tmp_path / "cluster" / "data" / name for name in names]
            cluster = start_cluster(folder=tmp_path / "cluster", **TINY)
            cluster.down()
            for folder in folders:
                copy = shutil.copytree(folder, tmp_path / folder.name)
                stack.enter_context(mounted(folder, options))
                shutil.copytree(copy, folder, dirs_exist_ok=True)
            stack.callback(cluster.down)
            cluster.up()
            return cluster, folders

        yield start


def test_a_delete_that_a_full_catalog_refuses_never_takes_effect(on_small_disks):
    cluster, [folder] = on_small_disks(["catalog"], "size=16m")
    store, keys = cluster.client, [f"key{number}" for number in range(24)]
    for key in keys:
        store.put(key, b"data")
    refused = []
    # From no room at all to enough for the whole delete, a page at a time.
    for pages, key in enumerate(keys):
        [filler] = fill(folder)
        with filler.open("r+b") as file:
            file.truncate(max(0, filler.stat().st_size - pages * 4096))
        try:
            store.delete(key)
        except NoSpace as error:
            assert "catalog's disk is full" in str(error)
            refused.append(key)
        filler.unlink()
    assert 0 < len(refused) < len(keys)
    lose_catalog_in_place(cluster, folder)
    cluster.client.recover_catalog()
    assert sorted(found.key for found in cluster.client.list()) == sorted(refused)


def lose_catalog_in_place(cluster, folder):
    cluster.down()
    for path in folder.iterdir():
        path.unlink()
    cluster.up()


@pytest.mark.parametrize("options", ["size=8m,nr_inodes=64", "size=8m"], ids=["no inodes", "no bytes"])
def test_deletes_work_on_any_full_disk(on_small_disks, options):
    cluster, folders = on_small_disks(["rack0-node0", "rack1-node0"], options)
    store, keys = cluster.client, [f"key{number}" for number in range(20)]
    for key in keys:
        store.put(key, b"data")
    for folder in folders:
        fill(folder)
    for key in keys:
        store.delete(key)
    assert not list(store.list())
    assert any(note.startswith("the disk of rack0-node0 is full") for note in store.status().notes)
    with pytest.raises(NoSpace, match="the disk is full"):
        store.put("more", b"data")
