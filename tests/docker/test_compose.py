"""The Compose file as it is shipped, and the kernel's count of a repair on it."""

import itertools
import json
import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from rackmsr import Client
from rackmsr_deploy.config import addresses
from tests.harness import COMMAND_SECONDS, rackmsr, wait_until
from tests.support import require

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.fixture(scope="module")
def compose(engine):
    plugin = (
        shutil.which("docker") and not subprocess.run(["docker", "compose"], capture_output=True).returncode
    )
    require(plugin or shutil.which("docker-compose"), "Docker Compose")
    names = ("RACKMSR_PORT", "RACKMSR_S3_PORT", "RACKMSR_DASHBOARD_PORT")
    environment = dict(zip(names, map(str, addresses.free_ports()), strict=False))
    environment["COMPOSE_PROJECT_NAME"] = f"rackmsr-test-{os.urandom(3).hex()}"

    def run(*arguments, **options):
        command = [*(["docker", "compose"] if plugin else ["docker-compose"]), *arguments]
        options |= {"cwd": DEPLOY, "env": os.environ | environment, "timeout": COMMAND_SECONDS}
        result = subprocess.run(command, capture_output=True, **options)
        assert result.returncode == 0, result.stderr.decode()
        return result.stdout

    def containers():
        label = f"com.docker.compose.project={environment['COMPOSE_PROJECT_NAME']}"
        found = engine.containers.list(filters={"label": label})
        return {container.labels["com.docker.compose.service"]: container for container in found}

    run.address, run.containers = f"127.0.0.1:{environment['RACKMSR_PORT']}", containers
    try:
        run("up", "--detach")
        # With no wait of our own, as in the README.
        run("exec", "-T", "coordinator0", "rackmsr", "put", "-", "first", input=b"straight after up")
        wait_until(lambda: [c.health for c in containers().values()] == ["healthy"] * 8, 120, "health")
        yield run
    finally:
        run("down", "--volumes")


@pytest.fixture(scope="module")
def client(compose):
    token = compose.containers()["coordinator0"].exec_run(["cat", "/etc/rackmsr/secrets/client.token"]).output
    with Client(compose.address, token=token.decode().strip()) as client:
        wait_until(lambda: all(node.state == "up" for node in client.status().nodes), 60, "every node")
        yield client


def test_the_kernel_agrees_with_the_ledger(compose, client):
    containers = compose.containers()

    def received(name):
        return int(containers[name].exec_run(["cat", "/sys/class/net/eth0/statistics/rx_bytes"]).output)

    generator = random.Random(0)
    data = b"".join(generator.randbytes(1 << 20) for _ in range(256))
    client.put("large", data)
    containers["rack0"].exec_run(["sh", "-c", "rm -r /var/lib/rackmsr/disk0/*"])
    before = received("rack0"), received("coordinator0")
    report = client.repair()
    host, coordinator = received("rack0") - before[0], received("coordinator0") - before[1]
    print(f"ledger {report.cross_rack_wire_bytes}, host {host}, coordinator {coordinator}")
    assert report.cross_rack_payload_bytes == 2.5 * report.rebuilt_bytes > 50 << 20
    assert host == pytest.approx(report.cross_rack_wire_bytes, rel=0.05)
    assert coordinator < 0.01 * host

    def sent_by_racks():
        counter = ["cat", "/sys/class/net/eth0/statistics/tx_bytes"]
        return sum(int(each.exec_run(counter).output) for name, each in containers.items() if "rack" in name)

    # This client is outside Compose's network, and knows only the coordinator's published port.
    before = sent_by_racks(), received("coordinator0")
    assert client.get("large") == data
    racks, coordinator = sent_by_racks() - before[0], received("coordinator0") - before[1]
    ledger = sum(flow.wire_bytes for flow in client.traffic().flows if flow.destination == "client")
    print(f"direct: ledger {ledger}, racks {racks}, coordinator {coordinator}")
    assert racks == pytest.approx(ledger, rel=0.02) and ledger > len(data)
    assert coordinator < 0.01 * len(data)


def test_the_commands_of_the_guide(compose, client):
    inside = ("exec", "-T", "coordinator0", "rackmsr")
    compose(*inside, "put", "-", "guide", input=b"from the guide")
    compose(*inside, "pack")
    compose("exec", "-T", "rack1", "sh", "-c", "rm -r /var/lib/rackmsr/disk0/*")
    assert json.loads(compose(*inside, "repair", "--json"))["rebuilt_shards"]
    assert compose(*inside, "get", "guide", "-") == b"from the guide"


def test_ports_are_on_loopback_and_nothing_has_a_capability(compose):
    containers = compose.containers().values()
    bindings = list(itertools.chain(*(bound or [] for c in containers for bound in c.ports.values())))
    assert [binding["HostIp"] for binding in bindings] == ["127.0.0.1"] * 3
    assert not any(container.attrs["HostConfig"]["CapAdd"] for container in containers)
    assert sum(len(container.attrs["Mounts"]) - 1 for container in containers) == 18 + 1


@pytest.fixture(scope="module")
def merged(compose):
    return yaml.safe_load(compose("-f", "docker-compose.yml", "-f", "docker-compose.postgres.yml", "config"))


def test_the_postgresql_overlay_merges_and_configures_two_coordinators(merged, tmp_path):
    command = merged["services"]["init"]["command"]
    rackmsr(*(command.split() if isinstance(command, str) else command), "--dir", tmp_path)
    assert (tmp_path / "secrets/catalog.password").read_text().strip()
    hosts = [
        address.partition(":")[0]
        for address in json.loads((tmp_path / "client.json").read_text())["coordinators"]
    ]
    assert hosts == ["coordinator0", "coordinator1"]
    assert all("database" in merged["services"][host]["depends_on"] for host in hosts)


def test_the_database_is_in_its_volume_wherever_the_image_would_put_it(merged):
    database = merged["services"]["database"]
    # Compose 2 writes a mount as a table, and 1.29 as text.
    mounts = dict(
        mount.split(":")[:2] if isinstance(mount, str) else (mount["source"], mount["target"])
        for mount in database["volumes"]
    )
    # At the volume's top, as in every volume made so far, and clear of the image's own volumes and checks.
    assert database["environment"]["PGDATA"] == mounts["database"]
    assert not mounts["database"].startswith("/var/lib/postgresql")


def test_every_log_is_bounded(compose, merged):
    limits = {"max-size": "16m", "max-file": "2"}
    assert {name: entry.get("logging", {}).get("options") for name, entry in merged["services"].items()} == (
        dict.fromkeys(merged["services"], limits)
    )
    assert all(c.attrs["HostConfig"]["LogConfig"]["Config"] == limits for c in compose.containers().values())
