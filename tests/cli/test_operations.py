"""status, fault, repair, scrub and traffic, on one cluster that each test leaves whole."""

import json
import os
import urllib.request

import psutil
import pytest

from tests.harness import SMALL, rackmsr, refusal

KEY = "[red]file[/]"
DATA = os.urandom(1 << 20)
SHARD_BYTES = len(DATA) // 4


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    cluster = start_module_cluster(**SMALL, gateway=True, scrub_bytes_per_second=0)
    cluster.client.put(KEY, DATA)
    return cluster


def down(cluster):
    return [node.name for node in cluster.client.status().nodes if node.state == "down"]


def lines(result):
    return [" ".join(line.split()) for line in result.stdout.splitlines()]


def test_status_has_the_promised_fields(cluster):
    status = cluster.json("status")
    assert (status["health"], status["missing_shards"]) == ("healthy", 0)
    assert [(rack["name"], rack["container"]) for rack in status["racks"]] == [
        (f"rack{n}", None) for n in range(4)
    ]
    assert [(c["name"], c["address"]) for c in status["coordinators"]] == [
        ("coordinator0", cluster.address("coordinator0"))
    ]
    assert status["catalog"] == str(cluster.catalog_file) and cluster.catalog_file.is_file()
    assert len(status["nodes"]) == 8
    for node in status["nodes"]:
        assert node["state"] == "up" and node["name"].startswith(node["rack"])
        assert psutil.Process(node["pid"]).cmdline()[-1] == node["name"]
        assert node["data_dir"] == str(cluster.shard_files(node["name"])[0].parents[1])
    assert status["s3"].keys() == {"url", "access_key", "secret_key"}
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
    )
    assert opener.open(status["dashboard_url"], timeout=30).status == 200


def test_secrets_are_only_in_the_folders_json(cluster):
    token_file = cluster.dir / "secrets/client.token"
    secrets = [path.read_text().strip() for path in cluster.dir.glob("secrets/*.token")]
    secrets.append(cluster.json("status")["s3"]["secret_key"])
    remote = rackmsr(
        "status", "--json", "--coordinator", cluster.address("coordinator0"), "--token-file", token_file
    )
    assert {(node["pid"], node["data_dir"]) for node in json.loads(remote.stdout)["nodes"]} == {(None, None)}
    seen = [remote.stdout, cluster.cli("up").stdout, cluster.cli("status").stdout]
    for member in cluster.launcher.config().members():
        seen += [cluster.log(member.name), *psutil.Process(cluster.pid(member.name)).cmdline()]
    assert len(secrets) == 3 and not [secret for secret in secrets if secret in "\n".join(seen)]


def test_every_port_is_on_loopback(cluster):
    for member in cluster.launcher.config().members():
        sockets = psutil.Process(cluster.pid(member.name)).net_connections()
        hosts = {found.laddr.ip.removeprefix("::ffff:") for found in sockets if found.status == "LISTEN"}
        assert hosts == {"127.0.0.1"}


@pytest.mark.parametrize("kind", ["kill", "pause", "isolate"])
def test_a_fault_lasts_until_it_is_restored(cluster, kind):
    pid = cluster.pid("rack1-node1")
    cluster.cli("fault", kind, "rack1-node1")
    shown = lines(cluster.cli("status"))
    assert shown[0] == "degraded: 7 of 8 nodes up, 1 shard missing"
    assert f"rack1-node1 down: fault {kind}; 1 shard missing" in shown
    cluster.cli("fault", "restore", "rack1-node1")
    assert not down(cluster)
    assert (cluster.pid("rack1-node1") == pid) == (kind != "kill")


def test_dry_run_repair_and_traffic_agree(cluster):
    cluster.cli("fault", "wipe", "rack2")
    assert not down(cluster) and not cluster.shard_files("rack2-node0")
    planned = lines(cluster.cli("repair", "--dry-run"))
    assert planned[0] == "Would rebuild 2 shards, 512.0 KiB, with auto. Nothing was changed."
    assert any(line.startswith("Predicted 768.0 KiB 1.50") for line in planned)
    assert any("rack0" in line and "rack2" in line for line in planned), "the steps of the plan"
    assert cluster.client.status().missing_shards == 2

    report = cluster.json("repair")
    assert (report["rebuilt_shards"], report["rebuilt_bytes"]) == (2, 2 * SHARD_BYTES)
    assert report["cross_rack_payload_bytes"] == report["cut_set_bound_bytes"] == 3 * SHARD_BYTES
    assert report["cross_rack_wire_bytes"] > report["helper_read_bytes"] == 3 * SHARD_BYTES
    assert report["seconds"] > 0 and report["unrecoverable"] == []

    assert cluster.json("traffic")["cross_rack_payload_bytes"] == 3 * SHARD_BYTES
    [row] = [line for line in lines(cluster.cli("traffic")) if line.startswith("rack0 ")]
    assert row.startswith("rack0 · · 256.") and row.endswith(" KiB ·")
    assert lines(cluster.cli("repair")) == ["Nothing is missing."]


def test_scrub_finds_what_corrupt_did(cluster):
    assert "1 shard of rack3-node0" in cluster.cli("fault", "corrupt", "rack3-node0").stdout
    report = cluster.json("scrub")
    assert (report["checked_shards"], report["corrupt_shards"]) == (8, 1)
    assert any(
        line.startswith("Measured 768.0 KiB 3.00")
        for line in lines(cluster.cli("repair", "--strategy=plain"))
    )
    assert lines(cluster.cli("scrub")) == [
        "Checked 8 shards: 0 corrupt, 0 missing.",
        "The journals were checked too: 5 records.",
    ]


def test_past_what_the_code_survives(cluster, tmp_path):
    targets = ("rack0", "rack1", "rack2-node0")
    cluster.cli("fault", "kill", *targets[:2])
    assert "Waiting:" in cluster.cli("repair").stdout
    cluster.fault("kill", targets[2])
    try:
        status = cluster.json("status")
        assert status["health"] == "data-lost"
        assert [bool(node["pid"]) for node in status["nodes"]] == [False] * 5 + [True] * 3
        said = refusal(cluster.cli("get", KEY, tmp_path / "out", check=False))
        assert "3" in said and "4" in said and not list(tmp_path.iterdir())
        repair = cluster.cli("repair", check=False)
        assert "1 object" in refusal(repair) and f"  {KEY}\n" in repair.stdout
        assert cluster.json("repair", check=False)["unrecoverable"] == [KEY]
    finally:
        cluster.fault("restore", *targets)
    assert cluster.client.get(KEY) == DATA


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["fault", "kill", "rack0-node0", "rack9"], 1, "nothing named 'rack9'"),
        (["fault", "wipe", "rack0-relayer"], 1, "keeps no shards"),
        (["fault", "melt", "rack0"], 2, "'melt'"),
        (["repair", "--strategy", "best"], 2, "'best'"),
        (["node", "add", "rack9"], 1, "no rack 'rack9'"),
        (["up", "--racks", "5"], 1, "made with --racks 4"),
        (["move-catalog", "sqlite"], 1, "only to PostgreSQL"),
    ],
)
def test_a_mistake_changes_nothing(cluster, arguments, status, said):
    assert said in refusal(cluster.cli(*arguments, check=False), status)
    assert not down(cluster)
