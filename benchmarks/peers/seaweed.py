"""SeaweedFS as a peer: a master, one volume server and a filer, on loopback and with telemetry off.

A put is one plain copy, synced. Reed-Solomon 10 + 4 comes later, when an operator asks. Here all its shards
lie on the one server, since some releases refuse to copy them over loopback. It has no authentication.
"""

import http.client
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import psutil

from benchmarks.measuring import expect
from benchmarks.peers.servers import HOST, Servers, await_port, free_ports
from tests.harness import wait_until

COLLECTION = "bench"
_ROLES = ("master", "volume", "filer")
_SHELL_SECONDS = 300
_EMPTY_VOLUME_BYTES = 8
_WEED = shutil.which("weed")


class Seaweed(Servers):
    def __init__(self, root: Path) -> None:
        super().__init__(root)
        self._ports = free_ports([*_ROLES, *(f"{role}.grpc" for role in _ROLES)])
        # It looks for its configuration in the current folder and at home.
        self._options = {"cwd": root, "env": {"HOME": str(root)}}
        self.address = f"{HOST}:{self._ports['filer']}"

    def start(self) -> None:
        for folder in _ROLES:
            (self._root / folder).mkdir()
        quiet = ("-peers=none", "-telemetry=false", "-telemetry.url=")
        self._serve("master", *quiet, "-mdir=master", "-volumeSizeLimitMB=1024")
        self._serve_volumes()
        self._serve("filer", self._flag("master"), "-defaultStoreDir=filer", "-localSocket=filer/socket")
        wait_until(lambda: self._mounted_shards() == 0, 60, "SeaweedFS's volume server")
        self._shell(f"fs.configure -locationPrefix=/{COLLECTION}/ -collection={COLLECTION} -fsync -apply")
        # The first put makes the volumes. In 4.18 a large one fails meanwhile.
        wait_until(self._takes_a_put, 60, "SeaweedFS's first put")
        for process in self._processes.values():
            hosts = {each.laddr.ip for each in psutil.Process(process.pid).net_connections()}
            expect(hosts <= {HOST, f"::ffff:{HOST}"}, f"SeaweedFS keeps to loopback: {hosts}")

    def encode(self) -> None:
        def is_encoded() -> bool:
            """It passes over a volume until a heartbeat has told the master that there is something in it."""
            self._shell(
                f"lock; ec.encode -collection={COLLECTION} -fullPercent=0 -quietFor=0s -force; unlock"
            )
            return all(file.stat().st_size <= _EMPTY_VOLUME_BYTES for file in self._files("dat"))

        wait_until(is_encoded, 120, "SeaweedFS has only shards left")
        self._await_shards()

    def lost_files(self) -> list[Path]:
        """Those that `lose` removes: the first shard of every volume."""
        return self._files("ec00")

    def lose(self) -> None:
        self.stop("volume")
        for file in self.lost_files():
            file.unlink()
        self._serve_volumes()
        self._await_shards()

    def rebuild(self) -> None:
        self._shell(f"lock; ec.rebuild -collection={COLLECTION} -apply; unlock")

    def _takes_a_put(self) -> bool:
        with closing(http.client.HTTPConnection(self.address, timeout=60)) as connection:
            connection.request("PUT", f"/{COLLECTION}/first", b"first")
            return connection.getresponse().status == 201

    def _files(self, suffix: str) -> list[Path]:
        return sorted(self._root.glob(f"volume/{COLLECTION}_*.{suffix}"))

    def _await_shards(self) -> None:
        count = len(self._files("ec[0-9][0-9]"))
        wait_until(lambda: self._mounted_shards() == count, 60, "SeaweedFS's master knows the shards")

    def _mounted_shards(self) -> int | None:
        """As the master has it. None until it has heard from the volume server."""
        with closing(http.client.HTTPConnection(HOST, self._ports["master"], timeout=60)) as connection:
            connection.request("GET", "/dir/status")
            response = connection.getresponse()
            topology = json.load(response)["Topology"] if response.status == 200 else {}
        racks = [rack for center in topology.get("DataCenters") or () for rack in center["Racks"] or ()]
        return next((node["EcShards"] for rack in racks for node in rack["DataNodes"] or ()), None)

    def _flag(self, role: str) -> str:
        return f"-{role}={HOST}:{self._ports[role]}.{self._ports[f'{role}.grpc']}"

    def _serve_volumes(self) -> None:
        self._serve("volume", self._flag("master"), "-dir=volume", "-max=100")

    def _serve(self, role: str, *flags: str) -> None:
        ports = f"-port={self._ports[role]}", f"-port.grpc={self._ports[f'{role}.grpc']}"
        self._spawn(role, [_WEED, role, f"-ip={HOST}", f"-ip.bind={HOST}", *ports, *flags], **self._options)
        await_port(self._ports[role], f"SeaweedFS's {role}")

    def _shell(self, line: str) -> None:
        command = [_WEED, "shell", self._flag("master"), self._flag("filer")]
        done = subprocess.run(
            command,
            input=f"{line}\n",
            text=True,
            capture_output=True,
            timeout=_SHELL_SECONDS,
            **self._options,
        )
        expect(not done.returncode, f"{line} succeeds: {done.stderr[-500:]}")


@contextmanager
def running_seaweed() -> Iterator[Seaweed]:
    if not _WEED:
        sys.exit("SeaweedFS's `weed` is not on the PATH. conda-forge has it as seaweedfs")
    with tempfile.TemporaryDirectory(prefix="rackmsr-peer-") as root:
        seaweed = Seaweed(Path(root))
        try:
            seaweed.start()
            yield seaweed
        finally:
            seaweed.stop()
