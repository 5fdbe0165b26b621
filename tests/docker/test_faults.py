"""Faults on real containers. After each, every object reads back and the cluster heals by itself."""

import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from rackmsr_deploy.containers.driver import CLUSTER_LABEL
from tests.harness import SMALL, wait_until

OBJECTS = {"empty": b"", "small": os.urandom(1000), "large": os.urandom(16 << 20)}
HEAL_SECONDS = 90


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    # Slow links make a repair last long enough to be interrupted.
    cluster = start_module_cluster(
        **SMALL,
        docker=True,
        relayers=2,
        tls=True,
        rack_bandwidth="100mbit",
        auto_repair=True,
        repair_delay_seconds=1,
    )
    for key, data in OBJECTS.items():
        cluster.client.put(key, data)
    cluster.client.pack()
    cluster.client.put("another", OBJECTS["large"][: 1 << 20])
    return cluster


@pytest.fixture
def container(cluster, engine):
    return lambda name: engine.containers.get(cluster.launcher.folder.inventory().containers[name])


def down(cluster):
    return {node.name for node in cluster.client.status().nodes if node.state == "down"}


def assert_readable(cluster):
    assert {key: cluster.client.get(key) == data for key, data in OBJECTS.items()} == dict.fromkeys(
        OBJECTS, True
    )


def assert_heals(cluster):
    wait_until(
        lambda: not down(cluster) and cluster.client.status().health == "healthy", HEAL_SECONDS, "health"
    )
    assert_readable(cluster)


def qdiscs(container):
    return container.exec_run(["tc", "qdisc", "show"]).output.decode()


def test_the_containers_are_confined(cluster, container):
    assert [rack["container"] for rack in cluster.json("status")["racks"]] == [
        container(f"rack{n}").name for n in range(4)
    ]
    rack, coordinator = container("rack0"), container("coordinator0")
    assert rack.health == coordinator.health == "healthy"
    assert rack.exec_run(["id", "-u"]).output == b"10001\n"
    assert (rack.attrs["HostConfig"]["CapAdd"], coordinator.attrs["HostConfig"]["CapAdd"]) == (
        ["NET_ADMIN"],
        None,
    )
    assert not rack.ports and [binding["HostIp"] for binding in coordinator.ports["7400/tcp"]] == [
        "127.0.0.1"
    ]
    assert rack.exec_run(["ls", "/etc/rackmsr/secrets"]).output.split() == [
        b"ca.pem",
        b"cluster.token",
        b"tls",
    ]
    assert qdiscs(rack).count("rate 100Mbit") == 2
    token = (cluster.dir / "secrets/cluster.token").read_text().strip()
    assert token not in f"{rack.attrs}{rack.logs()}{coordinator.attrs}{coordinator.logs()}"


def test_every_log_is_bounded(cluster, engine):
    own = engine.containers.list(filters={"label": f"{CLUSTER_LABEL}={cluster.launcher.config().id}"})
    limits = [container.attrs["HostConfig"]["LogConfig"]["Config"] for container in own]
    assert limits == [{"max-size": "16m", "max-file": "2"}] * 5


def test_a_start_compiles_nothing(container):
    imports = "import rackmsr_cli.main, rackmsr_coordinator.__main__, rackmsr_server.node.service"
    said = container("rack0").exec_run(["python", "-v", "-c", imports])
    sources = re.findall(r"^# code object from '?(.*?)'?$", said.output.decode(), re.MULTILINE)
    assert said.exit_code == 0 and any("asyncio" in source for source in sources)
    assert [source for source in sources if not source.endswith(".pyc")] == []


def test_disk_faults_reach_their_nodes_until_restored(cluster, container):
    def marks():
        return container("rack0").exec_run(["ls", "/run/rackmsr/faults"]).output.decode().split()

    cluster.fault("hang", "rack0-node0")
    cluster.fault("read-only", "rack0")
    assert marks() == ["rack0-node0.hang", "rack0-node0.read-only", "rack0-node1.read-only"]
    cluster.fault("restore", "rack0-node0")
    assert marks() == ["rack0-node1.read-only"]
    cluster.fault("restore", "rack0")
    assert marks() == []
    assert_heals(cluster)


def test_a_killed_node_stays_dead_and_a_crashed_one_comes_back(cluster, container):
    cluster.fault("kill", "rack0-node0")
    crash = "import os; from pathlib import Path; from rackmsr_deploy.processes.registry import Processes;"
    crash += "Processes(Path(os.environ['RUNTIME_DIRECTORY'])).stop(['rack0-node1'], gently=False)"
    assert container("rack0").exec_run(["python", "-c", crash]).exit_code == 0
    wait_until(lambda: down(cluster) == {"rack0-node0"}, HEAL_SECONDS, "the crashed node's return")
    assert b"rack0-node1 ended; starting it again" in container("rack0").logs()
    assert container("rack0").exec_run(["python", "-m", "rackmsr_deploy.hosts.listening"]).exit_code == 1
    assert_readable(cluster)
    cluster.fault("restore", "rack0-node0")
    assert_heals(cluster)


@pytest.mark.parametrize(("kind", "state"), [("kill", "exited"), ("pause", "paused")])
def test_a_rack_is_killed_or_paused(cluster, container, kind, state):
    cluster.fault(kind, "rack1")
    assert container("rack1").status == state
    assert down(cluster) == {"rack1-node0", "rack1-node1"}
    assert_readable(cluster)
    cluster.client.put(kind, b"written without rack1")
    cluster.fault("restore", "rack1")
    assert_heals(cluster)
    assert qdiscs(container("rack1")).count("rate 100Mbit") == 2


def test_two_racks_are_disconnected_and_come_back_at_other_addresses(cluster, container):
    def address(rack):
        [network] = container(rack).attrs["NetworkSettings"]["Networks"].values()
        return tuple(map(int, network["IPAddress"].split(".")))

    before = {rack: address(rack) for rack in ("rack2", "rack3")}
    cluster.fault("isolate", *before)
    assert len(down(cluster)) == 4
    assert_readable(cluster)
    # Docker gives out the lowest free address, so in this order they swap.
    for rack in sorted(before, key=before.get, reverse=True):
        cluster.fault("restore", rack)
    assert all(address(rack) != before[rack] for rack in before)
    cluster.fault("wipe", "rack2-node0")
    assert_heals(cluster)
    assert qdiscs(container("rack2")).count("rate 100Mbit") == 2


def test_a_volume_is_replaced(cluster, container, engine):
    shards = {node.name: node.shards for node in cluster.client.status().nodes}
    rack = container("rack3")
    rack.remove(force=True)
    engine.volumes.get(f"{rack.name}-node1").remove()
    repairs = cluster.client.traffic().repairs[:1]
    assert not cluster.up().down
    assert_heals(cluster)
    assert cluster.client.traffic().repairs[:1] != repairs
    assert {node.name: node.shards for node in cluster.client.status().nodes} == shards


def test_rot_is_found_and_mended(cluster):
    assert cluster.fault("corrupt", "rack0-node1") == 3
    cluster.client.scrub()
    assert_heals(cluster)
    assert cluster.client.scrub().corrupt_shards == 0


def test_the_coordinator_restarts(cluster, container):
    cluster.fault("kill", "coordinator0")
    assert container("coordinator0").status == "exited"
    cluster.fault("restore", "coordinator0")
    assert_heals(cluster)


def test_a_helper_rack_dies_in_mid_repair(cluster, container):
    cluster.up(auto_repair=False)
    cluster.client.put("long", long := os.urandom(48 << 20))
    cluster.fault("wipe", "rack0")
    [before] = cluster.launcher.received_bytes(["rack0"])
    helper = container("rack1")
    with ThreadPoolExecutor() as pool:
        repair = pool.submit(cluster.client.repair)
        wait_until(
            lambda: cluster.launcher.received_bytes(["rack0"])[0] > before + (2 << 20), 60, "sums arriving"
        )
        helper.kill()
    report = repair.result()
    assert any("rack1" in fault for fault in report.faults), "the kill came too late to matter"
    assert not report.unrecoverable
    assert [node.missing_shards for node in cluster.client.status().nodes if node.rack == "rack0"] == [0, 0]
    cluster.fault("restore", "rack1")
    assert_heals(cluster)
    assert cluster.client.get("long") == long


def test_a_node_is_added_and_another_drained(cluster, container):
    assert cluster.launcher.add_node("rack2") == ["rack2-node2"]
    report = cluster.launcher.drain("rack2-node0", rack=False)
    assert report.moved_shards and not report.cross_rack_payload_bytes
    assert not any(mount["Name"].endswith("node0") for mount in container("rack2").attrs["Mounts"])
    assert cluster.client.status().health == "healthy"
    assert_readable(cluster)


def test_down_keeps_only_volumes_and_destroy_nothing(cluster, engine):
    own = {"label": f"{CLUSTER_LABEL}={cluster.launcher.config().id}"}
    cluster.fault("pause", "rack3")
    cluster.cli("down")
    assert not engine.containers.list(all=True, filters=own) and not engine.networks.list(filters=own)
    cluster.cli("up", "--rack-bandwidth", "none")
    assert {c.attrs["HostConfig"]["CapAdd"] for c in engine.containers.list(filters=own)} == {None}
    assert_readable(cluster)
    assert engine.volumes.list(filters=own)
    cluster.cli("down", "--destroy")
    assert not engine.volumes.list(filters=own) and not engine.containers.list(all=True, filters=own)
