"""Starting, stopping and finding the processes of a local cluster."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from rackmsr_deploy.config import addresses
from rackmsr_deploy.errors import DeployError
from tests.harness import TINY, RunningCluster, rackmsr, refusal


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    cluster = start_module_cluster(**TINY)
    cluster.client.put("kept", b"through it all")
    return cluster


def pids(cluster):
    return {member.name: cluster.pid(member.name) for member in cluster.launcher.config().members()}


def restarted(cluster, before):
    return {name for name, pid in pids(cluster).items() if pid != before.get(name)}


def test_up_starts_only_what_is_not_running_or_is_out_of_date(cluster):
    before = pids(cluster)
    cluster.fault("kill", "rack0-node0")
    assert not cluster.up().down
    assert restarted(cluster, before) == {"rack0-node0"}

    before = pids(cluster)
    cluster.up(repair_delay_seconds=3)
    assert restarted(cluster, before) == {"coordinator0"}


def test_data_survives_down_and_ports_that_were_taken_meanwhile(cluster):
    processes = [psutil.Process(pid) for pid in pids(cluster).values()]
    taken = {name: cluster.address(name) for name in ("coordinator0", "rack1-node0")}
    cluster.fault("pause", "rack0-node0")
    cluster.down()
    assert not any(process.is_running() for process in processes)
    assert "`rackmsr up`" in refusal(cluster.cli("ls", check=False))

    first, second = map(addresses.split, taken.values())
    with socket.create_server(first), socket.create_server(second):
        result = cluster.cli("up")
    assert "the port of rack1-node0 was taken" in result.stderr
    assert all(cluster.address(name) != address for name, address in taken.items())
    assert cluster.client.status().health == "healthy"
    assert cluster.client.get("kept") == b"through it all"


def test_restore_tells_the_coordinator_of_a_new_port(cluster):
    cluster.fault("kill", "rack0-node0")
    with socket.create_server(addresses.split(cluster.address("rack0-node0"))):
        cluster.fault("restore", "rack0-node0")
        assert [node.state for node in cluster.client.status().nodes] == ["up", "up"]


def test_up_succeeds_and_says_so_when_one_node_cannot_serve(cluster):
    cluster.fault("kill", "rack0-node0")
    folder = cluster.data_dir("rack0-node0")
    aside = folder.rename(folder.with_name("aside"))
    folder.write_text("a file where the folder should be")
    try:
        result = cluster.cli("up")
    finally:
        cluster.fault("kill", "rack0-node0")
        folder.unlink()
        aside.rename(folder)
        cluster.fault("restore", "rack0-node0")
    assert "rack0-node0 is down: " in result.stderr
    assert "1 of 2 nodes" in result.stdout


def test_a_lost_catalog_is_said_and_recovered(cluster):
    shards = cluster.shard_files("rack0-node0")
    cluster.fault("wipe", "coordinator0")
    said = refusal(cluster.cli("up", check=False))
    assert "catalog is lost" in said and "rackmsr recover-catalog" in said
    assert cluster.shard_files("rack0-node0") == shards
    assert "Recovered 1 object" in cluster.cli("recover-catalog").stdout
    assert cluster.client.get("kept") == b"through it all"


def test_a_pid_that_another_process_now_has_is_left_alone(cluster):
    cluster.fault("kill", "rack1-relayer")
    record = cluster.dir / "run" / "rack1-relayer.pid"
    stranger = subprocess.Popen([sys.executable, "-c", "input()", "rack1-relayer"], stdin=subprocess.PIPE)
    try:
        record.write_text(json.dumps(json.loads(record.read_text()) | {"pid": stranger.pid}))
        cluster.fault("kill", "rack1-relayer")
        cluster.fault("restore", "rack1-relayer")
        assert stranger.poll() is None
        assert cluster.pid("rack1-relayer") not in (None, stranger.pid)
    finally:
        stranger.communicate(b"\n")


def test_nodes_and_racks_come_and_go(start_cluster):
    cluster = start_cluster(**TINY)
    cluster.client.put("a", b"moved twice" * 1000)
    cluster.client.pack()
    cluster.client.put("b", b"in the journals")
    assert "room" in refusal(cluster.cli("node", "drain", "rack0-node0", check=False))

    assert cluster.json("node", "add", "rack0") == {"nodes": ["rack0-node1"]}
    retired = psutil.Process(cluster.pid("rack0-node0"))
    report = cluster.json("node", "drain", "rack0-node0")
    assert (report["moved_shards"], report["cross_rack_payload_bytes"]) == (1, 0)
    assert not retired.is_running() or retired.status() == psutil.STATUS_ZOMBIE

    assert "rack2-node0" in cluster.cli("rack", "add").stdout
    assert "retired rack1" in cluster.cli("rack", "drain", "rack1").stdout
    assert cluster.pid("rack1-relayer") is None

    before = pids(cluster)
    assert not cluster.up().down
    assert not restarted(cluster, before)
    status = cluster.json("status")
    assert [node["name"] for node in status["nodes"]] == ["rack0-node1", "rack2-node0"]
    assert status["health"] == "healthy"
    assert cluster.client.get_many(["a", "b"]) == {"a": b"moved twice" * 1000, "b": b"in the journals"}
    with pytest.raises(DeployError, match="rack0 is not a node"):
        cluster.launcher.drain("rack0", rack=False)


def test_two_clusters_that_chose_the_same_ports_start_at_once(tmp_path):
    first, second = clusters = [RunningCluster(tmp_path / name) for name in ("first", "second")]
    rackmsr("init", "--dir", first.dir, "--no-gateway", "--racks=2", "--nodes-per-rack=1", "--k=1")
    second.dir.mkdir()
    text = (first.dir / "cluster.toml").read_text()
    (second.dir / "cluster.toml").write_text(text.replace(first.launcher.config().id, "second"))
    try:
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda cluster: cluster.cli("up"), clusters))
        for cluster in clusters:
            cluster.client.put("name", cluster.dir.name.encode())
        assert [cluster.client.get("name") for cluster in clusters] == [b"first", b"second"]
        assert [cluster.client.status().health for cluster in clusters] == ["healthy", "healthy"]
    finally:
        for cluster in clusters:
            cluster.destroy()


def test_a_new_cluster_that_cannot_start_leaves_nothing(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"postgresql://me:hush-hush@127.0.0.1:{closed.getsockname()[1]}/none"
        flags = ("--racks=2", "--nodes-per-rack=1", "--k=1", "--no-gateway", "--catalog", url)
        said = refusal(rackmsr("up", "--dir", tmp_path / "new", *flags, check=False))
    assert "coordinator0" in said and "catalog" in said and "hush-hush" not in said
    assert not list(tmp_path.iterdir())
    assert not [p for p in psutil.process_iter(["cwd"]) if str(tmp_path) in (p.info["cwd"] or "")]


def test_a_database_that_another_cluster_uses_is_refused(start_cluster, postgres, tmp_path):
    url = postgres.new_database()
    owner = start_cluster(**TINY, catalog=url.replace("rackmsr@", "rackmsr:hush-hush@"))
    owner.client.put("a", b"mine")
    assert owner.json("status")["catalog"] == url
    flags = ("--racks=2", "--nodes-per-rack=1", "--k=1", "--no-gateway", "--catalog", url)
    said = refusal(rackmsr("up", "--dir", tmp_path / "second", *flags, check=False))
    assert owner.launcher.config().id in said
    assert owner.client.get("a") == b"mine"
