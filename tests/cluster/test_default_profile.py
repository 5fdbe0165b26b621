"""The headline claims, on the default code: 6 racks of 3 nodes, 12 + 6."""

import os
import random

import psutil
import pytest

from rackmsr import Unavailable
from tests.support import MIB, content, digests, require

DATA = content(16 * MIB + 1)


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    cluster = start_module_cluster(scrub_bytes_per_second=0)
    cluster.client.put("file", DATA)
    return cluster


def cross_rack_total(cluster):
    return sum(flow.payload_bytes for flow in cluster.client.traffic().flows if flow.crosses_racks)


def wipe_and_repair(cluster, nodes, strategy):
    before, ledger = digests(cluster, nodes), cross_rack_total(cluster)
    cluster.fault("wipe", *nodes)
    assert cluster.client.status().missing_shards == cluster.client.stat("file").missing_shards == len(nodes)
    predicted = cluster.client.repair(strategy, dry_run=True)
    assert not digests(cluster, nodes)
    report = cluster.client.repair(strategy)
    assert digests(cluster, nodes) == before
    assert report.rebuilt_shards == predicted.rebuilt_shards == len(nodes)
    assert report.cross_rack_payload_bytes == predicted.predicted_bytes == cross_rack_total(cluster) - ledger
    assert report.helper_read_bytes == predicted.helper_read_bytes
    assert (
        report.cross_rack_payload_bytes
        < report.cross_rack_wire_bytes
        < 1.01 * report.cross_rack_payload_bytes
    )
    assert cluster.client.status().health == "healthy"
    return report, report.cross_rack_payload_bytes * len(nodes) / report.rebuilt_bytes


@pytest.mark.parametrize("rack", range(6))
@pytest.mark.parametrize("lost", [1, 2, 3])
def test_any_rack_is_repaired_at_the_cut_set_bound(cluster, rack, lost):
    nodes = [f"rack{rack}-node{(rack + offset) % 3}" for offset in range(lost)]
    report, shards = wipe_and_repair(cluster, nodes, "auto")
    assert shards == 2.5 * lost
    assert report.cross_rack_payload_bytes == report.cut_set_bound_bytes
    assert report.helper_read_bytes * lost == 7.5 * report.rebuilt_bytes


@pytest.mark.parametrize(
    ("strategy", "nodes", "expected"),
    [
        ("rack", ["rack2-node0"], 4),
        ("rack", ["rack2-node0", "rack2-node1"], 8),
        ("rack", ["rack2-node0", "rack2-node1", "rack2-node2"], 12),
        ("plain", ["rack4-node1"], 10),
        ("plain", ["rack4-node1", "rack4-node2"], 11),
        ("plain", ["rack4-node0", "rack4-node1", "rack4-node2"], 12),
        ("auto", ["rack0-node0", "rack3-node1"], 5),
        ("rack", ["rack0-node0", "rack3-node1"], 8),
        ("plain", ["rack0-node0", "rack3-node1"], 11),
        ("auto", [f"rack{rack}-node1" for rack in range(6)], 15),
    ],
)
def test_other_losses_and_the_baselines(cluster, strategy, nodes, expected):
    assert wipe_and_repair(cluster, nodes, strategy)[1] == expected


def test_repair_data_does_not_pass_through_the_coordinator(cluster):
    wipe_and_repair(cluster, ["rack1-node1"], "auto")
    repairs = [flow for flow in cluster.client.traffic().flows if flow.operation == "repair"]
    assert repairs
    assert not [flow for flow in repairs if "coordinator" in (flow.source, flow.destination)]


def test_the_kernel_reads_only_half_of_a_helpers_shard(cluster):
    helpers = [node for node in cluster.nodes if not node.startswith("rack0")]
    cluster.client.put("large", content(96 * MIB))
    try:
        for node in helpers:
            for path in cluster.shard_files(node):
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        cluster.fault("wipe", "rack0-node0")

        def disk_reads():
            return [psutil.Process(cluster.pid(node)).io_counters().read_bytes for node in helpers]

        before = disk_reads()
        report = cluster.client.repair()
        read = [after - earlier for after, earlier in zip(disk_reads(), before, strict=True)]
    finally:
        cluster.client.delete("large")
    require(any(read), "a temporary folder on a real disk")
    assert all(0.85 < each / (report.rebuilt_bytes / 2) < 1.15 for each in read)


def test_six_dead_nodes_are_read_around_and_seven_are_reported(cluster, tmp_path):
    victims = random.Random(7).sample(cluster.nodes, 7)
    cluster.fault("kill", *victims[:6])
    assert cluster.client.get("file") == DATA
    assert cluster.client.get("file", 5_000_000, 3_000_000) == DATA[5_000_000:8_000_000]
    assert cluster.client.status().health == "degraded"

    cluster.fault("kill", victims[6])
    with pytest.raises(Unavailable, match="found 11 shards and need 12"):
        cluster.client.download("file", tmp_path / "copy")
    assert not list(tmp_path.iterdir())
    assert cluster.client.status().health == "data-lost"

    cluster.fault("restore", *victims)
    assert cluster.client.get("file") == DATA
    assert cluster.client.status().health == "healthy"


def test_data_and_ledger_outlast_a_restart(cluster):
    ledger = cluster.client.traffic()
    cluster.down()
    cluster.up()
    assert cluster.client.traffic() == ledger
    assert cluster.client.get("file") == DATA
