"""The demo: a throw-away cluster stores a file, loses nodes, and repairs them with each strategy."""

import hashlib
import sysconfig
import tarfile
import tempfile
import time
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from rackmsr import Client, DataLoss
from rackmsr.reports import Profile, RepairReport
from rackmsr_deploy.config.options import Options
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.lifecycle.launcher import Cluster
from rackmsr_deploy.processes.signals import uninterrupted
from rackmsr_proto.limits import SMALL_OBJECT_BYTES

STRATEGIES = ("auto", "rack", "plain")

_KEY = "demo"
_SAMPLE_BYTES = 48 << 20
_CHUNK_BYTES = 1 << 20
# As many as the default code repairs at the cost of lone losses, wherever they are.
_SCATTERED_NODES = 3


@dataclass(frozen=True)
class Up:
    profile: Profile
    seconds: float


@dataclass(frozen=True)
class Stored:
    name: str
    size: int
    sha256: str


@dataclass(frozen=True)
class Run:
    """Under Docker, with the bytes that the kernel saw enter the damaged racks and a coordinator."""

    report: RepairReport
    host_received: int | None = None
    coordinator_received: int | None = None


@dataclass(frozen=True)
class Loss:
    """`rack` is the first of the `racks` that lost nodes."""

    rack: str
    nodes: list[str]
    whole_rack: bool
    runs: list[Run]
    racks: list[str]


# Text says what is being done next.
Event = str | Up | Stored | Loss


def play(file: Path | None, options: Options) -> Generator[Event, None, None]:
    """Raises DataLoss if any read differs from the file. Closing the generator cleans up."""
    with ExitStack() as stack:
        source = stack.enter_context(file.open("rb") if file else _standard_library())
        if not (head := source.read(_CHUNK_BYTES)):
            raise DeployError(f"{file} is empty, so there would be nothing to repair")
        yield "Starting a cluster" + (", building its image if need be" if options.docker else "")
        cluster, began = stack.enter_context(throw_away()), time.monotonic()
        ready = cluster.up(replace(options, auto_repair=False, gateway=False, scrub_bytes_per_second=0))
        for name, why in ready.down.items():
            raise DeployError(f"{name} did not start: {why}")
        yield Up(ready.status.profile, time.monotonic() - began)

        yield "Storing the file"
        client, digest = stack.enter_context(Client.open(cluster.folder.root)), hashlib.sha256()

        def chunks(chunk: bytes = head) -> Iterator[bytes]:
            while chunk:
                digest.update(chunk)
                yield chunk
                chunk = source.read(_CHUNK_BYTES)

        size = client.put(_KEY, chunks()).size
        if size <= SMALL_OBJECT_BYTES:
            client.pack()  # Until then it has no shards to lose.
        _verify(client, digest.hexdigest())
        yield Stored(file.name if file else "Python's standard library as a tar", size, digest.hexdigest())

        for racks, nodes, whole_rack in _losses(cluster, client, ready.status.profile):
            runs: list[Run] = []
            for strategy in STRATEGIES:
                yield f"Wiping {', '.join(nodes)} and repairing with {strategy}"
                cluster.fault("wipe", *nodes)
                if not runs:
                    _verify(client, digest.hexdigest())
                runs.append(measure_repair(cluster, client, racks, strategy))
                _verify(client, digest.hexdigest())
            yield Loss(racks[0], nodes, whole_rack, runs, racks)
        yield "Cleaning up"


def _losses(
    cluster: Cluster, client: Client, profile: Profile
) -> Iterator[tuple[list[str], list[str], bool]]:
    """Racks, nodes, and whether they are a whole rack: more and more of one rack, then a node in several."""
    racks, config = _racks_by_reads(client), cluster.config()
    nodes = list(config.racks[racks[0]].nodes)
    for count in sorted({1, min(2, len(nodes)), len(nodes)}):
        yield racks[:1], nodes[:count], count == len(nodes)
    scattered = racks[: min(_SCATTERED_NODES, profile.racks * profile.nodes_per_rack - profile.k)]
    if len(scattered) > 1:
        yield scattered, [next(iter(config.racks[rack].nodes)) for rack in scattered], False


def measure_repair(cluster: Cluster, client: Client, racks: Sequence[str], strategy: str) -> Run:
    """Repair what `racks` lost, all of it or raise."""
    watched = [*racks, next(iter(cluster.config().coordinators))]
    before = cluster.received_bytes(watched)
    report = client.repair(strategy)
    grown = [after - earlier for earlier, after in zip(before, cluster.received_bytes(watched), strict=True)]
    if not report.rebuilt_shards or client.status().missing_shards:
        causes = "; ".join(report.faults + report.waiting) or "it gave no reason"
        raise DeployError(f"the repair with {strategy} left shards missing: {causes}")
    return Run(report, sum(grown[:-1]), grown[-1]) if grown else Run(report)


@contextmanager
def throw_away() -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory(prefix="rackmsr-demo-") as root:
        cluster = Cluster(Path(root, "cluster"))
        try:
            yield cluster
        finally:
            # A second Ctrl-C must not leave half of it running.
            with uninterrupted():
                if cluster.folder.config.exists():
                    cluster.down(destroy=True)


def _verify(client: Client, sha256: str) -> None:
    digest = hashlib.sha256()
    with client.read(_KEY) as reader:
        for chunk in reader:
            digest.update(chunk)
    if digest.hexdigest() != sha256:
        raise DataLoss(f"the file came back with SHA-256 {digest.hexdigest()}, not {sha256}")


def _racks_by_reads(client: Client) -> list[str]:
    """Those with data shards before those with parity, so that reading without them really has to decode."""
    read = Counter(dict.fromkeys((rack.name for rack in client.status(cached=True).racks), 0))
    for flow in client.traffic().flows:
        if flow.operation == "get" and flow.source in read:
            read[flow.source] += flow.payload_bytes
    return [rack for rack, _ in read.most_common()]


@contextmanager
def _standard_library() -> Iterator[IO[bytes]]:
    root = Path(sysconfig.get_path("stdlib"))

    def files(folder: Path) -> Iterator[Path]:
        for path in sorted(folder.iterdir()):
            if path.is_symlink() or path.name in ("site-packages", "dist-packages", "__pycache__"):
                continue
            yield from files(path) if path.is_dir() else [path]

    with tempfile.TemporaryFile() as sample:
        with tarfile.open(fileobj=sample, mode="w", format=tarfile.GNU_FORMAT) as archive:
            for path in files(root):
                if sample.tell() + path.stat().st_size <= _SAMPLE_BYTES:
                    archive.add(path, str(path.relative_to(root)))
        sample.seek(0)
        yield sample
