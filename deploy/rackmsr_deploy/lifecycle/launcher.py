"""Up, down, faults, growing and shrinking: what the commands do to a cluster, through its driver."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from rackmsr import Client
from rackmsr.reports import DrainReport, Status
from rackmsr_deploy.config import addresses, builder, catalog_url, toml_file
from rackmsr_deploy.config.model import Config, Member
from rackmsr_deploy.config.options import Options
from rackmsr_deploy.driver import Driver, Started
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.folder import Folder, Inventory
from rackmsr_deploy.lifecycle import copies, readiness, saving
from rackmsr_deploy.local.driver import LocalDriver
from rackmsr_deploy.processes import launch
from rackmsr_deploy.processes.registry import DISK_FAULTS, HELD
from rackmsr_deploy.secrets import credentials
from rackmsr_proto.rpc import tls
from rackmsr_proto.runtime import origin

_ON_HOSTS = "this cluster runs on its own hosts: there, `rackmsr serve` or its systemd unit runs each role"
# By then, processes that run on have looked at their new certificates.
_RENEWAL_SECONDS = 1.5 * tls.LOOK_SECONDS


@dataclass(frozen=True)
class Ready:
    status: Status
    inventory: Inventory
    # Why each member that does not serve does not, by name.
    down: dict[str, str]
    # New addresses of members whose ports were taken.
    moved: dict[str, str]
    # The folder of which this one was a copy until now.
    copied_from: Path | None = None


class Cluster:
    """A method that fails raises DeployError, or the client's error, and leaves the data as it was."""

    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.folder = Folder(root)

    def config(self) -> Config:
        return toml_file.read(self.folder.config)

    def init(self, options: Options, *, new_catalog_password: bool = False, renew: bool = False) -> Config:
        """Write the configuration and the secrets, and for real hosts a folder for each; start nothing."""
        self.folder.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        with self.folder.locked():
            config = saving.configure(self.folder, options)
            if renew:
                saving.check_renewable(config)
            copies.separate(self.folder, config)
            if new_catalog_password:
                credentials.generate(self.folder.catalog_password)
            saving.save(self.folder, config, options.catalog, for_compose=True, renew=renew)
            return config

    def up(self, options: Options, *, renew: bool = False) -> Ready:
        """Start what is not running, and return when the coordinator sees it. `renew` is of certificates."""
        had_folder = self.folder.root.exists()
        self.folder.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        with self.folder.locked():
            is_new = not self.folder.config.exists()
            try:
                config = saving.configure(self.folder, options)
                if renew:
                    saving.check_renewable(config)
                copied_from = copies.separate(self.folder, config)
                driver = self._driver(config.driver, config.id)
            except BaseException:
                if not had_folder:
                    with suppress(OSError):
                        self.folder.root.rmdir()
                raise
            started, certificates = Started(), self._certificates()
            try:
                saving.save(self.folder, config, options.catalog, renew=renew)
                self.folder.stamp()
                started = self._start(driver, config, config.members())
                if config.coordinators.keys() <= started.failures.keys():
                    started.check(config.coordinators)
            except DeployError:
                # A cluster that never served holds nothing, and would only stand in the way of better flags.
                if is_new:
                    driver.stop()
                    driver.destroy()
                    self.folder.destroy()
                else:
                    driver.stop([member for member in config.members() if member.name in started.names])
                raise
            if certificates and certificates != self._certificates():
                time.sleep(_RENEWAL_SECONDS)
            return replace(self._ready(driver, config, started), copied_from=copied_from)

    def down(self, *, destroy: bool = False) -> list[str]:
        """Stop everything. Returns the places outside the folder where a destroyed cluster left data."""
        with self.folder.locked():
            if origin.original(self.folder.root):  # All that its records name is the original's.
                if destroy:
                    self.folder.destroy()
                return []
            inventory = self.folder.inventory() or saving.inventory(self.folder, self.config())
            driver = self._driver(inventory.driver, inventory.id)
            driver.stop()
            if not destroy:
                return []
            driver.destroy()
            self.folder.destroy()
        places = [*inventory.data_dirs.values(), inventory.catalog]
        left = [place for place in places if inventory.driver == "local" and Path(place).exists()]
        return left + [inventory.catalog] * inventory.catalog.startswith("postgresql:")

    def fault(self, kind: str, *targets: str) -> int:
        """Inject or undo a fault. Returns how many shards `corrupt` damaged."""
        with self._changing():
            config = self.config()
            driver = self._driver(config.driver, config.id)
            members = list(dict.fromkeys(member for target in targets for member in config.select(target)))
            if kind in DISK_FAULTS:
                targets = tuple(node.name for node in _with_disks(config, targets, catalog=False))
            if kind in HELD:
                for target in targets:
                    driver.hold(config, HELD[kind], target)
                return 0
            if kind == "corrupt":
                if not (flipped := driver.corrupt(config, _with_disks(config, targets, catalog=False))):
                    raise DeployError(f"{', '.join(targets)} holds no shard to corrupt. Put something first")
                return flipped
            if kind == "wipe":
                wiped = _with_disks(config, targets, catalog=True)
                driver.stop([member for member in wiped if member.role == "coordinator"])
                driver.wipe(config, wiped)
            elif kind != "restore":
                raise DeployError(f"there is no fault {kind!r}")
            for target in targets:
                driver.release(config, target)
            self._revive(driver, config, members)
            return 0

    def add_node(self, rack: str) -> list[str]:
        """Returns the names of the new nodes."""
        with self._changing():
            config = self.config()
            if rack not in config.racks:
                raise DeployError(f"there is no rack {rack!r}. The cluster has {', '.join(config.racks)}")
            return self._grow(config, rack)

    def add_rack(self) -> list[str]:
        with self._changing():
            return self._grow(self.config(), None)

    def received_bytes(self, hosts: list[str]) -> list[int]:
        """What the kernel counted at these containers' interfaces. Empty where there are none."""
        config = self.config()
        return self._driver(config.driver, config.id).received_bytes(hosts)

    def drain(self, target: str, *, rack: bool) -> DrainReport:
        config = self.config()
        members = config.select(target)
        if not (target in config.racks if rack else [m.role for m in members] == ["node"]):
            raise DeployError(f"{target} is not a {'rack' if rack else 'node'}")
        with Client.open(self.folder.root) as client:
            report = client.drain(target)
        with self._changing():
            config = self.config()
            if target not in config.retired:
                builder.retire(config, target)
                saving.save(self.folder, config)
            if config.driver != "hosts":
                # Under Docker the rack's container is made anew, without the drained node.
                relayers = [member for member in config.members("relayer") if member.rack == members[0].rack]
                self._revive(self._driver(config.driver, config.id), config, relayers)
        return report

    def move_catalog(self, url: str) -> None:
        """Copy the SQLite catalog to PostgreSQL with the coordinator stopped, and use it from then on."""
        with self._changing():
            config = self.config()
            try:
                bare, password = catalog_url.split_password(url)
            except ValueError as error:
                raise DeployError(str(error)) from None
            if config.catalog != catalog_url.SQLITE or bare == catalog_url.SQLITE:
                raise DeployError(
                    f"only SQLite moves, and only to PostgreSQL. The catalog is {config.catalog}"
                )
            was_running = any(
                map(addresses.is_listening, saving.inventory(self.folder, config).coordinators.values())
            )
            if was_running and config.driver == "hosts":
                raise DeployError("the coordinator is running. Stop it, then run this on its host")
            driver = self._driver("local" if config.driver == "hosts" else config.driver, config.id)
            coordinators = config.members("coordinator")
            environment = {
                "RACKMSR_CATALOG_FROM": launch.catalog(self.folder, config),
                "RACKMSR_CATALOG_TO": bare,
            }
            driver.stop(coordinators)
            try:
                driver.move_catalog(config, environment | ({"PGPASSWORD": password} if password else {}))
                config.catalog = bare
                saving.save(self.folder, config, url)
            finally:
                if was_running:
                    self._revive(driver, config, coordinators)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """The lock, for a change to a cluster that has to be this folder's own."""
        with self.folder.locked():
            if objection := origin.objection(self.folder.root):
                raise DeployError(objection)
            yield

    def _certificates(self) -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in self.folder.secrets.rglob("*.pem")}

    def _driver(self, kind: str, cluster_id: str) -> Driver:
        if kind == "hosts":
            raise DeployError(_ON_HOSTS)
        if kind == "local":
            return LocalDriver(self.folder)
        from rackmsr_deploy.containers.driver import DockerDriver  # the SDK is slow to load

        return DockerDriver(self.folder, cluster_id)

    def _start(self, driver: Driver, config: Config, members: list[Member]) -> Started:
        started = driver.start(config, members)
        if started.moved:
            saving.save(self.folder, config)
        return started

    def _ready(self, driver: Driver, config: Config, started: Started) -> Ready:
        expected = started.names - started.failures.keys()
        status = readiness.wait(self.folder, config, expected, whole=not started.failures)
        if readiness.is_outdated(status, config):
            coordinators = config.members("coordinator")
            driver.stop(coordinators)
            self._start(driver, config, coordinators)
            status = readiness.wait(self.folder, config, expected, whole=not started.failures)
        moved = {member.name: member.address for member in config.members() if member.name in started.moved}
        down = readiness.down(status) | {name: started.reason(name) for name in started.failures}
        return Ready(status, saving.inventory(self.folder, config), down, moved)

    def _revive(self, driver: Driver, config: Config, members: list[Member]) -> None:
        started = self._start(driver, config, members)
        started.check(started.failures)
        started.names |= {member.name for member in members}
        if not any(member.role == "coordinator" for member in members) and not readiness.answers(self.folder):
            return
        down = self._ready(driver, config, started).down
        for member in members:
            if member.name in down:
                raise DeployError(
                    f"{member.name} runs, but the coordinator sees it down: {down[member.name]}"
                )

    def _grow(self, config: Config, rack: str | None) -> list[str]:
        with Client.open(self.folder.root) as client:
            known = {node.name for node in client.status(cached=True).nodes}
            # What an earlier attempt left half added is finished, and not added again.
            unknown = [node for node in config.members("node") if node.name not in known]
            whole = [m.rack for m in unknown if not known & config.racks[m.rack].nodes.keys()]
            if rack is None:
                width = min(len(other.nodes) for other in config.racks.values())
                rack = whole[0] if whole else builder.add_rack(config, max(width, config.code.nodes_per_rack))
            elif all(member.rack != rack for member in unknown):
                builder.add_node(config, rack)
            saving.save(self.folder, config)
            fresh = [name for name in config.racks[rack].nodes if name not in known]
            started = Started()
            if config.driver != "hosts":
                wanted = [m for m in config.select(rack) if m.name in fresh or m.role == "relayer"]
                started = self._start(self._driver(config.driver, config.id), config, wanted)
                started.check(started.failures)
            entry = config.racks[rack]
            client.add_nodes(rack, {name: entry.nodes[name].address for name in fresh}, *entry.relayers)
        readiness.wait(self.folder, config, [*fresh, *started.names])
        return fresh


def _with_disks(config: Config, targets: tuple[str, ...], *, catalog: bool) -> list[Member]:
    roles = ("node", "coordinator") if catalog and config.catalog == catalog_url.SQLITE else ("node",)
    found: list[Member] = []
    for target in targets:
        if not (members := [member for member in config.select(target) if member.role in roles]):
            raise DeployError(f"{target} keeps no shards. Name a node or a rack")
        found += [member for member in members if member not in found]
    return found
