"""The folder that a cluster lives in. Light enough for everyday commands to import."""

import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.waiting import wait_for
from rackmsr_proto.runtime import origin

# Another command may be building an image.
_LOCK_SECONDS = 900.0


@dataclass(frozen=True)
class Inventory:
    """What the last `up` made, for commands that must work even when cluster.toml does not parse."""

    id: str
    driver: str
    code: dict[str, Any]
    catalog: str
    tls: bool
    data_dirs: dict[str, str]
    # By rack, coordinator or gateway.
    containers: dict[str, str]
    coordinators: dict[str, str]
    s3_url: str | None
    dashboard_url: str | None
    # The same two URLs of each gateway after the first, by name.
    more_gateways: dict[str, list[str]] = field(default_factory=dict)

    @property
    def gateways(self) -> dict[str, list[str]]:
        first = {"gateway": [self.s3_url, self.dashboard_url]} if self.s3_url and self.dashboard_url else {}
        return first | self.more_gateways


class Folder:
    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.root = Path(root).absolute()
        self.config = self.root / "cluster.toml"
        self.client = self.root / "client.json"
        self.logs = self.root / "logs"
        self.run = self.root / "run"
        self.data = self.root / "data"
        self.hosts = self.root / "hosts"
        self.secrets = self.root / "secrets"
        self.cluster_token = self.secrets / "cluster.token"
        self.client_token = self.secrets / "client.token"
        self.s3_credentials = self.secrets / "s3.json"
        self.catalog_password = self.secrets / "catalog.password"
        self.ca = self.secrets / "ca.pem"
        self.ca_key = self.secrets / "ca.key"
        self.copy_note = self.root / "COPY.txt"
        self._inventory = self.root / origin.INVENTORY
        self._stamp = self.root / origin.STAMP

    def certificate(self, host: str) -> Path:
        return self.secrets / "tls" / f"{host}.pem"

    def key(self, host: str) -> Path:
        return self.secrets / "tls" / f"{host}.key"

    def log(self, name: str) -> Path:
        return self.logs / f"{name}.log"

    def from_run(self, path: Path) -> str:
        """`path` for a process that works in `run`, in a form that stays true if this folder is renamed."""
        if self.run.is_symlink() or not path.is_relative_to(self.root):
            return str(path)
        return str(".." / path.relative_to(self.root))

    def inventory(self) -> Inventory | None:
        try:
            return Inventory(**json.loads(self._inventory.read_bytes()))
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return None

    def record(self, inventory: Inventory) -> None:
        write_private(self._inventory, json.dumps(asdict(inventory), indent=2).encode())

    def stamp(self) -> None:
        """Note that the cluster is this very folder's, so that a copy can tell that it is one."""
        write_private(self._stamp, origin.stamp(self.root))

    def check_unused(self) -> None:
        """A new cluster must not adopt files that `destroy` would later take for its own."""
        if taken := [path for path in self._own() if path.exists()]:
            raise DeployError(
                f"{self.root} holds {taken[0].name} but no cluster.toml. "
                "Put that file back, or choose another folder with --dir"
            )

    def destroy(self) -> None:
        """Remove what a cluster keeps here, and the folder too if nothing else is in it."""
        for path in self._own():
            remove(path)
        with suppress(OSError):
            self.root.rmdir()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps two commands from changing the cluster at once."""
        try:
            descriptor = os.open(self.root, os.O_RDONLY | os.O_DIRECTORY)
        except FileNotFoundError:
            raise DeployError(f"there is no cluster in {self.root}. `rackmsr up` starts one") from None
        try:
            if not wait_for(lambda: _try_lock(descriptor), _LOCK_SECONDS):
                raise DeployError(f"another rackmsr command is still at work in {self.root}")
            yield
        finally:
            os.close(descriptor)

    def _own(self) -> list[Path]:
        # The configuration goes last, so that a destroy that is cut short can be run again.
        folders = [self.data, self.logs, self.run, self.hosts, self.secrets]
        return [*folders, self.client, self._inventory, self._stamp, self.config]


def write_private(path: Path, contents: bytes) -> None:
    """Replace `path` durably with a file that only its owner can read, unless it holds this already."""
    with suppress(FileNotFoundError):
        if path.read_bytes() == contents:
            return
    for parent in reversed([parent for parent in path.parents if not parent.exists()]):
        parent.mkdir(mode=0o700, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    with os.fdopen(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())
    temporary.replace(path)
    descriptor = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove(path: Path) -> None:
    """Remove a file or a tree, never following a link."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
