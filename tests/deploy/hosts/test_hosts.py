"""The guide to real hosts, followed on network namespaces with the example topology and unit."""

import json
import os
import shutil
import signal
import subprocess
from contextlib import ExitStack

import psutil
import pytest

from rackmsr_deploy.processes.registry import Processes
from tests.deploy.hosts.unit import EXAMPLES, command_line
from tests.harness import COMMAND, COMMAND_SECONDS, rackmsr, refusal, wait_until
from tests.support import require

OPERATOR = "10.77.0.2"


class Site:
    """Hosts on one switch, which has no link to anything else."""

    def __init__(self, root, stack):
        self.root, self.admin, self.services, self._stack = root, root / "admin", {}, stack
        self._prefix = f"rackmsr-{os.urandom(3).hex()}"
        self._switch = self._namespace("switch")
        self._ip(f"-n {self._switch} link add switch up type bridge")
        self.plug_in(OPERATOR)

    def plug_in(self, host):
        namespace, port = self._namespace(host), f"port{host.rpartition('.')[2]}"
        self._ip(f"-n {self._switch} link add {port} up master switch type veth peer eth0 netns {namespace}")
        for step in (f"address add {host}/24 dev eth0", "link set eth0 up", "link set lo up"):
            self._ip(f"-n {namespace} {step}")

    def copy_folder(self, host):
        shutil.copytree(self.admin / "hosts" / host, self.root / host / "etc", dirs_exist_ok=True)

    def start_unit(self, host):
        """What systemd would run."""
        command = self._on(host, command_line(self.root / host / "etc"))
        environment = os.environ | {"RUNTIME_DIRECTORY": str(self.root / host / "run")}
        service = self.services[host] = subprocess.Popen(command, env=environment)
        self._stack.callback(service.wait, COMMAND_SECONDS)
        self._stack.callback(service.terminate)

    def process(self, host, name):
        return Processes(self.root / host / "run").find(name)

    def run(self, *arguments, check=True, **options):
        command = self._on(OPERATOR, [*COMMAND, "--dir", self.admin, *arguments])
        result = subprocess.run(command, capture_output=True, timeout=COMMAND_SECONDS, **options)
        assert not (check and result.returncode), result.stderr
        return result.stdout

    def nodes_up(self):
        status = json.loads(self.run("status", "--json", check=False) or "{}")
        ready = status.get("catalog_state") == "ready" and all(
            r["relayer_state"] == "up" for r in status["racks"]
        )
        return sum(node["state"] == "up" for node in status["nodes"]) if ready else 0

    def ports(self, host):
        listed = subprocess.run(self._on(host, ["ss", "-Hltn"]), capture_output=True, text=True, check=True)
        return {int(line.split()[3].rpartition(":")[2]) for line in listed.stdout.splitlines()}

    def lose_packets_to(self, hosts):
        """From the operator's machine, with no word of it, as a firewall does."""
        for host in hosts:
            self._ip(
                f"-n {self._prefix}-{OPERATOR} neighbour replace {host} lladdr 02:00:00:00:00:01 dev eth0"
            )

    def _on(self, host, command):
        return ["ip", "netns", "exec", f"{self._prefix}-{host}", *command]

    def _namespace(self, name):
        self._ip(f"netns add {self._prefix}-{name}")
        self._stack.callback(self._ip, f"netns delete {self._prefix}-{name}")
        return f"{self._prefix}-{name}"

    def _ip(self, arguments):
        subprocess.run(["ip", *arguments.split()], check=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    allowed = shutil.which("ip") and subprocess.run(["unshare", "--net", "true"]).returncode == 0
    require(allowed, "root and iproute2, for network namespaces")
    with ExitStack() as stack:
        site = Site(tmp_path_factory.mktemp("site"), stack)
        site.admin.mkdir()
        topology = (
            (EXAMPLES / "cluster.toml").read_text().replace("/var/lib/rackmsr", str(site.root / "disks"))
        )
        (site.admin / "cluster.toml").write_text(topology)
        site.run("init")
        for host in sorted(path.name for path in (site.admin / "hosts").iterdir()):
            site.plug_in(host)
            site.copy_folder(host)
            site.start_unit(host)
        wait_until(lambda: site.nodes_up() == 8, 120, "eight nodes up")
        yield site


def test_put_lose_a_disk_repair_and_get(site):
    data = os.urandom(3 << 20)
    site.run("put", "-", "file", input=data)
    shutil.rmtree(site.root / "disks" / "rack1-node0" / "shards")
    report = json.loads(site.run("repair", "--json"))
    assert report["cross_rack_payload_bytes"] == 1.5 * report["rebuilt_bytes"] > 0
    assert site.run("get", "file", "-") == data


def test_a_client_reads_from_the_nodes_or_does_without_them(site):
    def read_from():
        assert site.run("get", "direct", "-") == data
        flows = json.loads(site.run("traffic", "--json"))["flows"]
        return sum(flow["payload_bytes"] for flow in flows if flow["destination"] == "client")

    data = os.urandom(8 << 20)
    site.run("put", "-", "direct", input=data)
    assert read_from() == len(data)
    assert 7501 in site.ports("10.77.0.20")
    site.lose_packets_to([f"10.77.0.{number}" for number in range(20, 24)])
    assert read_from() == len(data)


def test_a_host_holds_only_its_own_secrets(site):
    def held(host):
        return {path.name for path in (site.root / host / "etc" / "secrets").rglob("*") if path.is_file()}

    assert held("10.77.0.21") == {"cluster.token", "ca.pem", "10.77.0.21.pem", "10.77.0.21.key"}
    assert "ca.key" not in held("10.77.0.10")


def test_a_crashed_node_is_started_again(site):
    crashed = site.process("10.77.0.22", "rack2-node1")
    crashed.kill()
    wait_until(lambda: site.process("10.77.0.22", "rack2-node1") not in (None, crashed), 30, "a new process")
    wait_until(lambda: site.nodes_up() == 8, 60, "eight nodes up")


def test_a_node_is_added_with_a_reload(site):
    host, neighbour = "10.77.0.23", site.process("10.77.0.23", "rack3-node0")
    with (site.admin / "cluster.toml").open("a") as file:
        file.write(f'rack3-node2 = {{ address = "{host}:7403" }}\n')
    site.run("init")
    site.copy_folder(host)
    site.services[host].send_signal(signal.SIGHUP)
    wait_until(lambda: (site.root / "disks" / "rack3-node2" / "node.json").exists(), 60, "the new node")
    assert b"rack3-node2" in site.run("node", "add", "rack3")
    assert site.nodes_up() == 9
    assert site.process(host, "rack3-node0") == neighbour


def test_a_relayer_is_added_with_a_reload(site):
    config, first = site.admin / "cluster.toml", 'relayer = "10.77.0.21:7400"\n'
    config.write_text(config.read_text().replace(first, f'{first}more_relayers = ["10.77.0.21:7600"]\n'))
    site.run("init")
    for host in ("10.77.0.21", "10.77.0.10"):
        site.copy_folder(host)
        site.services[host].send_signal(signal.SIGHUP)

    def relayers():
        status = json.loads(site.run("status", "--json", check=False) or "{}")
        return [each["name"] for each in status.get("relayers", []) if each["state"] == "up"]

    wait_until(lambda: "rack1-relayer1" in relayers(), 60, "the new relayer")


def test_a_service_stops_with_all_its_processes(site):
    service = site.services["10.77.0.20"]
    children = psutil.Process(service.pid).children()
    service.terminate()
    assert service.wait(COMMAND_SECONDS) == 0
    assert len(children) == 3 and not any(child.is_running() for child in children)


def test_what_belongs_on_the_hosts_is_refused_elsewhere(tmp_path):
    shutil.copy(EXAMPLES / "cluster.toml", tmp_path)
    assert "rackmsr init" in refusal(rackmsr("serve", "rack", "rack0", "--dir", tmp_path, check=False))
    assert "rackmsr serve" in refusal(rackmsr("up", "--dir", tmp_path, check=False))
    assert "no node 'x'" in refusal(rackmsr("serve", "node", "x", "--dir", tmp_path, check=False))
