"""Folders as a release leaves them: a local cluster's, a site of hosts, and Compose's volume `config`."""

import os
import re
import shlex
import shutil
import tarfile
import tempfile
from pathlib import Path

import yaml

from tests.compatibility.program import Program

SHAPE = ["--racks=2", "--nodes-per-rack=1", "--k=1"]
KEY, CONTENTS = "kept", "stored by the release"

_ARCHIVE = "folders.tar.xz"
# Stands for the folder that the archive is unpacked in, as an inventory holds whole paths.
_ROOT = b"@ROOT@"
_WITH_PATHS = ("inventory.json", "cluster.toml")
_SHIPPED = ("docker-compose.yml", "docker-compose.postgres.yml", "hosts/rackmsr.service")
_SITE = """\
driver = "hosts"
data_dir = "@ROOT@/disks"

[code]
racks = 2
nodes_per_rack = 1
k = 1

[coordinators]
coordinator0 = "127.0.0.1:7400"

[racks.rack0]
relayer = "127.0.0.1:7410"
[racks.rack0.nodes]
rack0-node0 = { address = "127.0.0.1:7411" }

[racks.rack1]
relayer = "127.0.0.1:7420"
[racks.rack1.nodes]
rack1-node0 = { address = "127.0.0.1:7421" }
"""


def record(checkout, snapshot):
    """Run the installed release. Its tokens and keys open nothing but these folders."""
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        _make_local(root)
        (root / "site").mkdir()
        (root / "site" / "cluster.toml").write_text(_SITE.replace(_ROOT.decode(), scratch))
        Program(root / "site").run("init")
        for name in _SHIPPED:
            shutil.copy(checkout / "deploy" / name, root)
        Program(root / "config").run(*compose_commands(root / "docker-compose.yml")["init"])
        _substitute(root, os.fsencode(root), _ROOT)
        with tarfile.open(snapshot / _ARCHIVE, "w:xz") as archive:
            for path in sorted(root.iterdir()):
                archive.add(path, path.name, filter=_anonymous)


def unpack(snapshot, root):
    shutil.unpack_archive(snapshot / _ARCHIVE, root)
    _substitute(root, _ROOT, os.fsencode(root))
    return root


def compose_commands(file):
    """By service, the arguments that it gives to `rackmsr` when no variable is set."""
    services = yaml.safe_load(re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", file.read_text()))["services"]
    return {
        name: shlex.split(service["command"]) for name, service in services.items() if "command" in service
    }


def _make_local(root):
    with Program(root / "local").running(*SHAPE, "--no-auto-repair", "--scrub-rate=0") as program:
        program.run("put", "-", KEY, input=CONTENTS)
        shutil.copytree(root / "local" / "run", root / "run-while-up")
    shutil.rmtree(root / "local" / "logs")


def _substitute(root, old, new):
    for path in (path for name in _WITH_PATHS for path in root.rglob(name)):
        path.write_bytes(path.read_bytes().replace(old, new))


def _anonymous(entry):
    entry.uid = entry.gid = 0
    entry.uname = entry.gname = ""
    return entry
