"""Small things that tests of live clusters share."""

import hashlib
import os
import random
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from rackmsr_proto.geometry import Geometry
from tests.harness import wait_until

MIB = 1 << 20
# Longer than garbage is held for readers, with room for a busy machine.
COLLECT_SECONDS = 60
# strace can wait for ever to detach from a process that is dying. It has written its lines by then.
_DETACH_SECONDS = 10


def content(size, seed=0):
    return random.Random(f"{seed} {size}").randbytes(size)


def stripe_bytes(k, layers):
    return Geometry.for_code(k, layers).stripe_bytes


def digests(cluster, nodes=None):
    """The SHA-256 of every shard file, by node and name."""
    found = {}
    for node in nodes or cluster.nodes:
        for path in cluster.shard_files(node):
            with suppress(FileNotFoundError):  # The collector may be at work.
                found[node, path.name] = hashlib.sha256(path.read_bytes()).digest()
    return found


def journal_nodes(cluster):
    """Those whose journals hold entries."""
    return [node.name for node in cluster.client.status().nodes if node.journal_bytes]


def file_count(cluster):
    return sum(len(cluster.shard_files(node)) for node in cluster.nodes)


def files_of(cluster, put):
    """By shard index, (node, path) of the files that `put()` adds. It must write one segment."""
    before = {path for node in cluster.nodes for path in cluster.shard_files(node)}
    put()
    added = [
        (node, path) for node in cluster.nodes for path in cluster.shard_files(node) if path not in before
    ]
    assert len({path.stem for _, path in added}) == 1
    return {int(path.suffix[1:]): (node, path) for node, path in added}


def flip(path, offset):
    with path.open("r+b", buffering=0) as file:
        offset %= os.fstat(file.fileno()).st_size
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 0x40]), offset)


def wait_healthy(cluster, seconds=60):
    def healthy():
        status = cluster.client.status()
        return status.health == "healthy" and all(node.state == "up" for node in status.nodes)

    wait_until(healthy, seconds, "health")


def lose_catalog(cluster):
    """Stops the cluster."""
    cluster.down()
    shutil.rmtree(cluster.catalog_file.parent)


def require(available, what):
    """Skip a test whose tools are missing, except in CI, which must have them."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


@contextmanager
def mounted(folder, options):
    """A tmpfs of the test's own."""
    result = subprocess.run(["mount", "-t", "tmpfs", "-o", options, "tmpfs", folder], capture_output=True)
    require(result.returncode == 0, "permission to mount a small file system")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


class Ext4:
    """A small file system in a file of the test's own, which it mounts on one folder."""

    def __init__(self, image, folder):
        self.image, self.folder = image, folder
        self.is_mounted = False

    def format(self):
        require(shutil.which("mkfs.ext4"), "mkfs.ext4 (Debian's e2fsprogs)")
        self.image.unlink(missing_ok=True)
        subprocess.run(["mkfs.ext4", "-q", "-b", "4096", self.image, "128m"], check=True, capture_output=True)

    def mount(self, options="errors=continue"):
        result = subprocess.run(
            ["mount", "-o", f"loop,{options}", self.image, self.folder], capture_output=True
        )
        require(result.returncode == 0, "permission to mount a loop device")
        self.is_mounted = True

    def unmount(self, *options):
        if self.is_mounted:
            subprocess.run(["umount", *options, self.folder], check=True)
            self.is_mounted = False

    @contextmanager
    def frozen(self):
        """Every write to it waits."""
        assert self.is_mounted and self.folder.is_mount()
        subprocess.run(["fsfreeze", "--freeze", self.folder], check=True)
        try:
            yield
        finally:
            subprocess.run(["fsfreeze", "--unfreeze", self.folder], check=True)


def conditions(cluster):
    """By kind and subject, the note of each."""
    status = cluster.client.status()
    return {
        (each.kind, each.subject): note for each, note in zip(status.conditions, status.notes, strict=True)
    }


def fill(folder):
    """Use up a file system from `mounted`: its inodes if it has few, else its bytes. Returns the files."""
    system = os.statvfs(folder)
    sizes = [0] * system.f_favail if system.f_favail < 1000 else [system.f_bavail * system.f_frsize]
    paths = [Path(folder, f"filler{number}") for number in range(len(sizes))]
    for path, size in zip(paths, sizes, strict=True):
        with suppress(OSError):  # Somebody else may have taken the last of it.
            path.write_bytes(bytes(size))
    return paths


def plant(monkeypatch, bug, process):
    """Make a process that starts from now on run with one of the bugs in tests/plants."""
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("plants")))
    monkeypatch.setenv("PLANTED_BUG", f"{bug} {process}")


@contextmanager
def traced(pid, *options):
    """Runs strace on a live process. Yields a list that holds the lines of the trace after the block."""
    require(shutil.which("strace"), "strace")
    handle, name = tempfile.mkstemp(suffix=".trace")
    os.close(handle)
    command = ["strace", "-f", "-y", "-ttt", "-T", "-o", name, *options, "-p", str(pid)]
    lines = []
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as tracer:
        try:
            greeting = tracer.stderr.readline()
            require("attached" in greeting, f"permission to trace processes ({greeting.strip()})")
            yield lines
        finally:
            tracer.terminate()
            try:
                tracer.communicate(timeout=_DETACH_SECONDS)
            except subprocess.TimeoutExpired:
                tracer.kill()
            lines += Path(name).read_text().splitlines()
            Path(name).unlink()
