"""OpenStack Swift as a peer: 12 + 6 with ISA-L, six object servers of three devices, on loopback.

It runs at its best: no authentication, no request logs, and none of its auditors or replicators.
"""

import configparser
import os
import pwd
import shutil
import socket
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.peers.servers import HOST, Servers, await_port, free_ports

_SERVERS, _DEVICES = 6, 3
_PARTITION_POWER = 6
_PASS_SECONDS = 1800
# Swift reads its main file from a fixed path unless it is told otherwise before anything else is imported.
_LAUNCHER = """
import importlib, sys
from swift.common.utils import set_swift_dir
set_swift_dir(sys.argv.pop(1))
sys.exit(importlib.import_module(sys.argv.pop(1)).main())
"""


class Swift(Servers):
    def __init__(self, root: Path, log_port: int) -> None:
        super().__init__(root)
        self._log_port = log_port
        self._user = pwd.getpwuid(os.getuid()).pw_name
        self._objects = [f"object{number}" for number in range(_SERVERS)]
        self._ports = free_ports([*self._objects, "account", "container", "proxy", "memcached"])
        self.address = f"{HOST}:{self._ports['proxy']}"
        self.device = root / "object0" / "disk0"

    def start(self) -> None:
        policy = {
            "name": "ec",
            "default": "yes",
            "policy_type": "erasure_coding",
            "ec_type": "isa_l_rs_cauchy",
        }
        policy |= {"ec_num_data_fragments": "12", "ec_num_parity_fragments": "6"}
        self._write("swift", {"swift-hash": {"swift_hash_path_suffix": "peer"}, "storage-policy:0": policy})
        self._build_ring("object", self._objects, _DEVICES)
        for kind in ("account", "container"):
            self._build_ring(kind, [kind], 1)
            self._serve(kind, kind, f"swift.{kind}.server")
        for name in self._objects:
            self._serve(name, "object", "swift.obj.server")
        self._serve("proxy", "proxy", "swift.proxy.server")
        port = str(self._ports["memcached"])
        self._spawn("memcached", ["memcached", "-u", self._user, "-l", HOST, "-p", port, "-U", "0"])
        for name, number in self._ports.items():
            await_port(number, f"Swift's {name}")

    def reconstruct(self) -> None:
        """One pass of every server's reconstructor."""
        passes = [
            self._swift(f"{name} pass", name, "swift.obj.reconstructor", "--once") for name in self._objects
        ]
        if any(process.wait(_PASS_SECONDS) for process in passes):
            raise RuntimeError("a reconstructor failed")

    def fragments(self) -> list[Path]:
        return sorted(self.device.glob("objects/**/*.data"))

    def wipe_device(self) -> None:
        shutil.rmtree(self.device)
        self.device.mkdir()

    def _build_ring(self, kind: str, servers: list[str], devices: int) -> None:
        with warnings.catch_warnings(action="ignore"):  # Its dependencies warn of their own age.
            from swift.common.ring import RingBuilder

        builder = RingBuilder(_PARTITION_POWER, len(servers) * devices, 1)
        for zone, server in enumerate(servers):
            place = {"ip": HOST, "port": self._ports[server]}
            place |= {f"replication_{name}": value for name, value in place.items()}
            for number in range(devices):
                (self._root / server / f"disk{number}").mkdir(parents=True)
                builder.add_dev({"region": 1, "zone": zone, "device": f"disk{number}", "weight": 1, **place})
        builder.rebalance(seed=0)
        builder.get_ring().save(str(self._root / f"{kind}.ring.gz"))

    def _serve(self, name: str, kind: str, module: str) -> None:
        folder, proxy = self._root / name, kind == "proxy"
        defaults = {
            "bind_ip": HOST,
            "bind_port": self._ports[name],
            "workers": os.cpu_count() if proxy else 1,
            "user": self._user,
            "swift_dir": self._root,
            "devices": folder,
            "recon_cache_path": folder,
            "mount_check": False,
            "log_level": "WARNING",
            "log_udp_host": HOST,
            "log_udp_port": self._log_port,
        }
        sections = {
            "DEFAULT": defaults,
            "pipeline:main": {"pipeline": f"{'cache ' * proxy}{kind}-server"},
            f"app:{kind}-server": {
                "use": f"egg:swift#{kind}",
                "log_requests": False,
                "account_autocreate": True,
            },
            "filter:cache": {
                "use": "egg:swift#memcache",
                "memcache_servers": f"{HOST}:{self._ports['memcached']}",
            },
            "object-reconstructor": {},
        }
        self._write(name, sections)
        self._swift(name, name, module)

    def _write(self, name: str, sections: dict) -> None:
        parser = configparser.ConfigParser()
        parser.read_dict(sections)
        with (self._root / f"{name}.conf").open("w") as file:
            parser.write(file)

    def _swift(self, name: str, configuration: str, module: str, *flags: str) -> subprocess.Popen[bytes]:
        arguments = [self._root, module, self._root / f"{configuration}.conf", "--verbose", *flags]
        return self._spawn(name, [sys.executable, "-P", "-W", "ignore", "-c", _LAUNCHER, *arguments])


@contextmanager
def running_swift() -> Iterator[Swift]:
    if not shutil.which("memcached"):
        sys.exit("Swift needs memcached: apt-get install memcached")
    with (
        tempfile.TemporaryDirectory(prefix="rackmsr-peer-") as root,
        socket.socket(type=socket.SOCK_DGRAM) as sink,
    ):
        sink.bind((HOST, 0))  # Stands in for syslog.
        swift = Swift(Path(root), sink.getsockname()[1])
        try:
            swift.start()
            yield swift
        finally:
            swift.stop()
