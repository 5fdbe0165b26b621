"""Real clusters for tests and benchmarks.

    with running_cluster(**SMALL, tls=True) as cluster:
        cluster.client.put("a", b"...")
        cluster.fault("kill", "rack0-node0")

Keywords are the fields of `rackmsr_deploy.config.options.Options`: racks, nodes_per_rack, k, helpers, family,
spare_racks, spare_nodes, relayers, gateways, tls, catalog, coordinators, docker, rack_bandwidth,
write_quorum, segment_bytes, auto_repair, repair_delay_seconds, repair_bytes_per_second,
scrub_bytes_per_second, scrub_interval_seconds, node_capacity_bytes and gateway. Unlike `rackmsr up`,
auto_repair and gateway are off unless asked for.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from rackmsr import Client
from rackmsr_deploy.config.options import Options
from rackmsr_deploy.lifecycle.launcher import Cluster, Ready
from rackmsr_deploy.processes.registry import Processes
from rackmsr_deploy.waiting import wait_for

T = TypeVar("T")

# The smallest MSR code with racks of two: 4+4 in 13 processes, and 1.5 bytes cross racks for each rebuilt.
SMALL = {"racks": 4, "nodes_per_rack": 2, "k": 4}
# Reed-Solomon 1+1 in 5 processes, for tests in which the code does not matter.
TINY = {"racks": 2, "nodes_per_rack": 1, "k": 1}

COMMAND = [sys.executable, "-m", "rackmsr_cli"]
COMMAND_SECONDS = 240

# A developer's own settings must never point a test at a cluster that they care about.
_TARGETING = {
    f"RACKMSR_{name}" for name in ("DIR", "COORDINATOR", "CATALOG", "TOKEN", "TOKEN_FILE", "CA_FILE")
}


def wait_until(condition: Callable[[], T], seconds: float = 30, what: str = "") -> T:
    """The first true value of `condition`. Fails if there is none in time."""
    values: list[T] = []

    def holds() -> T:
        values[:] = [condition()]
        return values[0]

    if not wait_for(holds, seconds):
        raise AssertionError(f"{what or 'the condition'} did not hold within {seconds} s")
    return values[0]


def refusal(result: subprocess.CompletedProcess, status: int = 1) -> str:
    """What a failed command said, having checked that it is one or two plain lines."""
    assert result.returncode == status, result.stdout + result.stderr
    assert result.stderr.startswith("rackmsr: ") and "unexpected" not in result.stderr[:20], result.stderr
    assert len(result.stderr.splitlines()) <= 2, result.stderr
    return result.stderr


def rackmsr(
    *arguments: object, check: bool = True, env: dict[str, str] | None = None, **options: Any
) -> subprocess.CompletedProcess:
    """Run the command. `options` go to subprocess.run: input, cwd, text=False and so on."""
    inherited = {name: value for name, value in os.environ.items() if name not in _TARGETING}
    options = {"text": not isinstance(options.get("input"), bytes), "timeout": COMMAND_SECONDS, **options}
    command = [*COMMAND, *map(str, arguments)]
    result = subprocess.run(command, env=inherited | (env or {}), capture_output=True, **options)
    if check and result.returncode:
        raise AssertionError(f"rackmsr {command[3:]} exited {result.returncode}:\n{result.stderr}")
    return result


class RunningCluster:
    def __init__(self, folder: Path) -> None:
        self.dir = folder
        self.launcher = Cluster(folder)
        self._client: Client | None = None
        self._client_file = b""

    @property
    def client(self) -> Client:
        """Opened again if `up` changed the addresses."""
        current = self.launcher.folder.client.read_bytes()
        if self._client is None or current != self._client_file:
            self._close_client()
            self._client, self._client_file = Client.open(self.dir), current
        return self._client

    @property
    def nodes(self) -> list[str]:
        return [member.name for member in self.launcher.config().members("node")]

    def up(self, **options: Any) -> Ready:
        """Start what is not running. Unlike the command, it does not fail on a lost catalog."""
        return self.launcher.up(Options(**options))

    def down(self) -> None:
        self.launcher.down()

    def destroy(self) -> None:
        self._close_client()
        if self.launcher.folder.config.exists():
            self.launcher.down(destroy=True)

    def cli(self, *arguments: object, check: bool = True, **options: Any) -> subprocess.CompletedProcess:
        env = {"RACKMSR_DIR": str(self.dir), **options.pop("env", {})}
        return rackmsr(*arguments, check=check, env=env, **options)

    def json(self, *arguments: object, check: bool = True) -> Any:
        return json.loads(self.cli(*arguments, "--json", check=check).stdout)

    def fault(self, kind: str, *targets: str) -> int:
        """As `rackmsr fault`, in this process. Returns how many shards "corrupt" damaged."""
        return self.launcher.fault(kind, *targets)

    def data_dir(self, node: str) -> Path:
        return Path(self.launcher.folder.inventory().data_dirs[node])

    @property
    def catalog_file(self) -> Path:
        return Path(self.launcher.folder.inventory().catalog)

    def shard_files(self, node: str) -> list[Path]:
        return sorted(self.data_dir(node).glob("shards/*"))

    def pid(self, name: str) -> int | None:
        process = Processes(self.launcher.folder.run).find(name)
        return process.pid if process else None

    def address(self, name: str) -> str:
        """HOST:PORT of a node, relayer or coordinator; of S3 for "gateway"."""
        [member] = self.launcher.config().select(name)
        return self.launcher.folder.inventory().coordinators.get(name, member.address)

    def log(self, name: str) -> str:
        return self.launcher.folder.log(name).read_text(errors="replace")

    def _close_client(self) -> None:
        if self._client:
            self._client.close()
            self._client = None


@contextmanager
def running_cluster(folder: Path | None = None, **options: Any) -> Iterator[RunningCluster]:
    """A cluster with every member up, destroyed when the block ends."""
    with tempfile.TemporaryDirectory(prefix="rackmsr-test-") as scratch:
        cluster = RunningCluster(folder or Path(scratch, "cluster"))
        options = {"auto_repair": False, **options, "gateway": None if options.get("gateway") else False}
        try:
            ready = cluster.up(**options)
            assert not ready.down, f"not started: {ready.down}"
            yield cluster
        finally:
            cluster.destroy()
