"""Clusters larger than their code: spares, additions and drains."""

import statistics
import subprocess
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

import pytest

from rackmsr import NotFound, PreconditionFailed
from tests.harness import COMMAND, SMALL, wait_until
from tests.support import COLLECT_SECONDS, MIB, content, file_count, lose_catalog, wait_healthy

OBJECTS = {f"object{number}": content(270_000 + number, number) for number in range(40)}


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    cluster = start_module_cluster(
        **SMALL, spare_racks=1, spare_nodes=1, auto_repair=True, repair_delay_seconds=1
    )
    for key, body in OBJECTS.items():
        cluster.client.put(key, body)
    return cluster


def check(cluster):
    """Once the collector is done, each segment has two nodes in each of four racks and reads back."""
    wait_until(lambda: file_count(cluster) == 8 * len(OBJECTS), COLLECT_SECONDS)
    holders = defaultdict(dict)
    for node in cluster.nodes:
        for path in cluster.shard_files(node):
            holders[path.stem][int(path.suffix[1:])] = node
    for nodes in holders.values():
        racks = [nodes[index].split("-")[0] for index in range(8)]
        assert len(set(nodes.values())) == 8 and racks[::2] == racks[1::2] and len(set(racks)) == 4
    assert all(cluster.client.get(key) == body for key, body in OBJECTS.items())
    assert cluster.client.status().missing_shards == 0


def cross_rack(cluster):
    return Counter(
        {
            (f.source, f.destination): f.payload_bytes
            for f in cluster.client.traffic().flows
            if f.crosses_racks
        }
    )


def test_a_dead_node_is_rebuilt_in_its_rack_from_every_other_rack(cluster):
    shards = len(cluster.shard_files("rack0-node0"))
    cluster.fault("kill", "rack0-node0")
    [report] = wait_until(lambda: cluster.client.traffic().repairs, 60)
    assert (report.rebuilt_shards, report.cross_rack_payload_bytes) == (shards, 1.5 * report.rebuilt_bytes)
    assert (+cross_rack(cluster)).keys() == {(f"rack{helper}", "rack0") for helper in range(1, 5)}
    assert cluster.client.status().health == "healthy"
    assert cluster.client.put("avoiding", content(300_000)).missing_shards == 0
    cluster.client.delete("avoiding")


def test_without_a_spare_status_says_what_it_waits_for(cluster):
    cluster.fault("kill", "rack0-node1")
    [note] = cluster.client.status().notes
    assert note.startswith("rack0-node1 is down and rack0 has no spare node")
    assert cluster.client.repair().waiting == [note]


def test_a_dead_rack_is_rebuilt_on_the_spare_and_its_return_confuses_nothing(cluster):
    cluster.fault("kill", "rack0")
    wait_until(lambda: cluster.client.status().health == "healthy", 60)
    # A catalog lost now must be rebuilt from two copies of some shards.
    lose_catalog(cluster)
    cluster.up()
    assert cluster.client.recover_catalog().objects == len(OBJECTS)
    check(cluster)


def test_a_drain_within_a_rack_moves_nothing_across_racks(cluster):
    before, folder = cross_rack(cluster), cluster.data_dir("rack1-node0")
    with ThreadPoolExecutor() as pool:
        drain = pool.submit(cluster.cli, "node", "drain", "rack1-node0")
        while not drain.done():
            assert cluster.client.status(cached=True).missing_shards == 0
            assert cluster.client.get("object7") == OBJECTS["object7"]
    drain.result()
    assert cross_rack(cluster) == before
    assert "rack1-node0" not in [node.name for node in cluster.client.status().nodes]
    assert not [path for path in folder.glob("shards/*") if path.stat().st_size > 5000]
    check(cluster)


def test_a_drain_with_no_room_is_refused(cluster):
    with pytest.raises(PreconditionFailed, match=r"no room to drain rack1-node1.*node add rack1"):
        cluster.client.drain("rack1-node1")
    with pytest.raises(NotFound, match="rack9"):
        cluster.client.drain("rack9")
    assert {node.membership for node in cluster.client.status().nodes} == {"active"}


def test_a_rack_drain_resumes_after_a_crash(start_cluster):
    cluster = start_cluster(**SMALL, repair_bytes_per_second=2 * MIB)
    for key, body in OBJECTS.items():
        cluster.client.put(key, body)
    with pytest.raises(PreconditionFailed, match="rack add"):
        cluster.client.drain("rack2")
    cluster.cli("rack", "add")
    with ThreadPoolExecutor() as pool:
        pool.submit(cluster.client.drain, "rack2")
        wait_until(lambda: cluster.client.status(cached=True).queued_segments)
        cluster.fault("kill", "coordinator0")
    assert len(cluster.shard_files("rack2-node0")) == len(OBJECTS)
    cluster.fault("restore", "coordinator0")

    def drained():
        status = cluster.client.status()
        assert status.missing_shards == 0
        return "rack2" not in [rack.name for rack in status.racks]

    wait_until(drained, 90)
    wait_healthy(cluster)
    check(cluster)


def test_a_rebalance_evens_out_each_rack_at_its_rate_and_is_safe_to_kill(start_cluster):
    cluster = start_cluster(**SMALL, scrub_bytes_per_second=0)
    objects = {f"key{number}": content(300_000 + 9000 * number) for number in range(30)}
    cluster.client.put_many(objects)
    added = [node for rack in range(4) for node in cluster.launcher.add_node(f"rack{rack}")]

    started = time.monotonic()
    with subprocess.Popen([*COMMAND, "rebalance", "--rate", "200KiB", "--dir", cluster.dir]) as slow:
        wait_until(lambda: cluster.shard_files(added[0]))
        # One message may bring a whole batch. A slow machine only makes this easier to meet.
        moved = sum(file.stat().st_size for node in added for file in cluster.shard_files(node))
        assert moved <= (time.monotonic() - started + 0.5) * (200 << 10) and slow.poll() is None
        cluster.fault("kill", "coordinator0")
        slow.kill()
    cluster.fault("restore", "coordinator0")
    assert cluster.client.status().health == "healthy"
    wait_until(lambda: not cluster.client.status().queued_segments)

    assert cluster.json("rebalance")["moved_bytes"] > 0
    for rack in range(4):
        loads = [node.stored_bytes for node in cluster.client.status().nodes if node.rack == f"rack{rack}"]
        assert all(abs(load / statistics.mean(loads) - 1) < 0.1 for load in loads), loads
    flows = cluster.client.traffic().flows
    assert not any(flow.crosses_racks for flow in flows) and "rebalance" in {flow.operation for flow in flows}
    assert cluster.json("rebalance")["moved_bytes"] == 0
    assert cluster.client.scrub().missing_shards == 0 and cluster.client.get_many(objects) == objects
