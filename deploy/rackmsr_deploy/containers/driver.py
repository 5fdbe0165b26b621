"""The driver for a cluster of containers. It touches only what carries the cluster's label."""

import hashlib
import io
import json
import tarfile
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any, TypeVar

from docker.errors import APIError, NotFound
from docker.models.containers import Container
from docker.models.networks import Network
from docker.types import LogConfig

from rackmsr_deploy.config import addresses, builder, units
from rackmsr_deploy.config.model import Config, Member
from rackmsr_deploy.containers import compose, engine, image, shaping
from rackmsr_deploy.containers.compose import Service
from rackmsr_deploy.containers.engine import plain_errors
from rackmsr_deploy.driver import Started
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.folder import Folder
from rackmsr_deploy.local.driver import MOVER, last_line
from rackmsr_deploy.processes import launch
from rackmsr_deploy.processes.registry import Held
from rackmsr_deploy.secrets import credentials
from rackmsr_deploy.waiting import wait_for

T = TypeVar("T")

CLUSTER_LABEL = "rackmsr.cluster"
_SERVICE_LABEL = "rackmsr.service"
_DIGEST_LABEL = "rackmsr.digest"
_AT_ONCE = 12
_HEALTHY_SECONDS = 60.0
_PORT_ATTEMPTS = 5
_LOG_LINES = 50
# Containers keep their image until `down`, and in the first release's the agent has another name.
RUN_AGENT = """\
import importlib.util, runpy
first = "rackmsr_deploy.inside"
name = first if importlib.util.find_spec(first) else "rackmsr_deploy.containers.agent"
runpy.run_module(name, run_name="__main__")
"""


class DockerDriver:
    def __init__(self, folder: Folder, cluster_id: str) -> None:
        self._folder, self._id = folder, cluster_id
        self._docker = engine.connect()
        self._labels = {CLUSTER_LABEL: cluster_id}
        self._own: dict[str, Any] = {"label": f"{CLUSTER_LABEL}={cluster_id}"}
        self._network_name = builder.docker_name(cluster_id, "network")
        self._publishing = threading.Lock()

    @plain_errors()
    def start(self, config: Config, members: list[Member]) -> Started:
        services, existing, started = compose.services(config), self._containers(), Started()
        self._network()
        # New containers join the others on their image, so an upgrade is `down` and `up`.
        image_name = next((c.attrs["Image"] for c in existing.values()), None) or image.ensure(self._docker)
        _each(self._remove, [c for name, c in existing.items() if name not in config.hosts()])
        wanted = [service for service in services if set(service.members) & set(members)]
        _each(
            lambda service: self._start(
                config, service, existing.get(service.name), image_name, members, started
            ),
            wanted,
        )
        return started

    @plain_errors()
    def stop(self, members: list[Member] | None = None) -> None:
        hosts = {member.host for member in members or []}
        _each(self._remove, [c for name, c in self._containers().items() if members is None or name in hosts])
        if members is None:
            for network in self._docker.networks.list(filters=self._own):
                network.remove()

    @plain_errors()
    def destroy(self) -> None:
        for volume in self._docker.volumes.list(filters=self._own):
            volume.remove()

    @plain_errors()
    def hold(self, config: Config, fault: Held, target: str) -> None:
        host = config.select(target)[0].host
        container = self._containers().get(host)
        if not container or container.status not in ("running", "paused", "restarting"):
            if fault == "kill" and host == target:
                return
            raise DeployError(f"{host} is not running. `rackmsr fault restore {host}` starts it")
        if host != target:
            self._ask_agent(container, fault, [target])
        elif fault == "kill":
            container.kill()
            container.wait()
        elif fault == "pause" and container.status != "paused":
            container.pause()
        elif fault == "isolate" and self._is_connected(container):
            self._network().disconnect(container)

    @plain_errors()
    def release(self, config: Config, target: str) -> None:
        members = config.select(target)
        if not (container := self._containers().get(members[0].host)):
            return
        if container.status == "paused":
            container.unpause()
        if not self._is_connected(container):
            self._network().connect(container, aliases=[members[0].host])
            if members[0].rack and container.status in ("running", "paused"):
                self._shape(config, container)
        if members[0].rack and container.status in ("running", "paused"):
            self._ask_agent(container, "release", [member.name for member in members])

    @plain_errors()
    def wipe(self, config: Config, members: list[Member]) -> None:
        containers = self._containers()
        for service in compose.services(config):
            names = [
                member.name if member.rack else "catalog" for member in members if member in service.members
            ]
            container = containers.get(service.name)
            if names and container and container.status == "running":
                self._ask_agent(container, "wipe", [service.volumes[name] for name in names])
            elif names:
                if container:
                    self._remove(container)
                for name in names:
                    with suppress(NotFound):
                        self._docker.volumes.get(builder.docker_name(self._id, name)).remove()

    @plain_errors()
    def corrupt(self, config: Config, nodes: list[Member]) -> int:
        containers, flipped = self._containers(), 0
        for rack in {node.rack for node in nodes}:
            paths = [str(config.node(node).data_dir) for node in nodes if node.rack == rack]
            if rack not in containers or containers[rack].status != "running":
                raise DeployError(f"{rack} is not running. `rackmsr fault restore {rack}` starts it")
            flipped += self._ask_agent(containers[rack], "corrupt", paths)
        return flipped

    @plain_errors()
    def move_catalog(self, config: Config, environment: dict[str, str]) -> None:
        container = self._docker.containers.create(
            image.ensure(self._docker),
            ["-m", MOVER],
            entrypoint="python",
            environment=environment,
            network=self._network().name,
            volumes=self._volumes(compose.services(config)[0]),
            labels=self._labels | {_SERVICE_LABEL: "move-catalog"},
            cap_drop=["ALL"],
        )
        try:
            container.start()
            if container.wait()["StatusCode"]:
                raise DeployError(last_line(container.logs()))
        finally:
            container.remove(force=True)

    @plain_errors()
    def received_bytes(self, hosts: list[str]) -> list[int]:
        containers = self._containers()
        command = ["sh", "-c", "cat /sys/class/net/eth*/statistics/rx_bytes"]
        return [sum(map(int, _execute(containers[host], command).split())) for host in hosts]

    def _start(
        self,
        config: Config,
        service: Service,
        container: Container | None,
        image_name: str,
        members: list[Member],
        started: Started,
    ) -> None:
        """Runs in a thread of its own for each service."""
        if container and container.labels[_DIGEST_LABEL] != self._digest(config, service):
            self._remove(container)
            container = None
        if container and (container.status == "paused" or not self._is_connected(container)):
            if container.status in ("paused", "running"):
                return
            self._network().connect(container, aliases=[service.name])
        is_fresh = not container or container.status != "running"
        names = [member.name for member in service.members if is_fresh or member in members]
        if is_fresh or not container:
            container = self._run(config, service, container, image_name, started)
            started.names.update(names)
        else:
            self._copy_files(config, service, container)
        if service.shaped and len(names) == len(service.members):
            self._shape(config, container)

        try:
            serving: dict[str, bool] = self._ask_agent(container, "start", names)
        except (DeployError, APIError):
            serving = dict.fromkeys(names, False)  # its only process ended, and the container with it
        started.names.update(serving)
        log = container.logs(tail=_LOG_LINES).splitlines() if not all(serving.values()) else []
        for name in (name for name, serves in serving.items() if not serves):
            said = [
                line for line in log if not service.is_rack or line.startswith((name.encode(), b"rackmsr"))
            ]
            started.failures[name] = last_line(b"\n".join(said))
        if (
            is_fresh
            and all(serving.values())
            and not wait_for(lambda: _is_healthy(container), _HEALTHY_SECONDS)
        ):
            started.failures |= dict.fromkeys(names, f"the container {container.name} is not healthy")

    def _run(
        self, config: Config, service: Service, container: Container | None, image_name: str, started: Started
    ) -> Container:
        for _ in range(_PORT_ATTEMPTS):
            container = container or self._create(config, service, image_name)
            self._copy_files(config, service, container)
            try:
                container.start()
            except APIError as error:
                if not service.ports or "already" not in str(error.explanation):
                    raise
            else:
                return container
            self._remove(container)
            container = None
            with self._publishing:
                for name in service.ports:
                    builder.publish(config, name)
            started.moved.add(service.name)
        raise DeployError(f"other programs keep taking the ports of {service.name}")

    def _create(self, config: Config, service: Service, image_name: str) -> Container:
        ports = {
            f"{port}/tcp": (addresses.LOOPBACK, config.published[name])
            for name, port in service.ports.items()
        }
        endpoint = self._docker.api.create_endpoint_config(aliases=[service.name])
        return self._docker.containers.create(
            image_name,
            service.command,
            name=builder.docker_name(self._id, service.name),
            labels=self._labels
            | {_SERVICE_LABEL: service.name, _DIGEST_LABEL: self._digest(config, service)},
            network=self._network_name,
            networking_config={self._network_name: endpoint},
            # A rack's own name means loopback, so that its nodes' traffic to its relayer never leaves it.
            extra_hosts={service.name: addresses.LOOPBACK} if service.is_rack else None,
            dns=[addresses.LOOPBACK] if service.closed else None,
            dns_search=["."] if service.closed else None,
            ports=ports,
            volumes=self._volumes(service),
            cap_drop=["ALL"],
            cap_add=["NET_ADMIN"] if service.shaped else None,
            # With this option, older engines deny that capability even to the root user who runs tc.
            security_opt=None if service.shaped else ["no-new-privileges"],
            restart_policy={"Name": "unless-stopped"},  # type: ignore[arg-type]  # its stub lacks this policy
            log_config=LogConfig(type="json-file", config=compose.LOG_OPTIONS),
        )

    def _digest(self, config: Config, service: Service) -> str:
        """Changes when the container has to be made anew."""
        settings = [launch.prepare(self._folder, config, member).digest for member in service.members]
        ports = [config.published[name] for name in service.ports]
        rate = service.shaped and config.rack_bandwidth
        return hashlib.sha256(json.dumps([settings, service.volumes, ports, rate]).encode()).hexdigest()

    def _volumes(self, service: Service) -> list[str]:
        mounts = []
        for name, path in service.volumes.items():
            volume = self._docker.volumes.create(builder.docker_name(self._id, name), labels=self._labels)
            mounts.append(f"{volume.name}:{path}")
        return mounts

    def _copy_files(self, config: Config, service: Service, container: Container) -> None:
        """Each container gets only the secrets of its own roles, and gets them by no image or variable."""
        files = credentials.bundle(self._folder, config, service.members)
        folders = {str(parent) for path in files for parent in PurePosixPath(path).parents[:-1]}
        buffer = io.BytesIO()
        with tarfile.open(fileobj=buffer, mode="w") as archive:
            for path in sorted([*folders, *files]):
                entry = tarfile.TarInfo(path)
                entry.uid = entry.gid = compose.USER_ID
                entry.type, entry.mode = (
                    (tarfile.DIRTYPE, 0o700) if path in folders else (tarfile.REGTYPE, 0o600)
                )
                entry.size = len(files.get(path, b""))
                archive.addfile(entry, io.BytesIO(files.get(path, b"")))
        container.put_archive(compose.FOLDER, buffer.getvalue())

    def _shape(self, config: Config, container: Container) -> None:
        if config.rack_bandwidth:
            script = shaping.script(units.parse_rate(config.rack_bandwidth))
            try:
                _execute(container, ["sh", "-c", script], user="root")
            except DeployError as error:
                raise DeployError(
                    f"cannot limit the link, which needs the kernel's tbf and ifb: {error}"
                ) from None

    def _ask_agent(self, container: Container, verb: str, arguments: list[str]) -> Any:
        return json.loads(_execute(container, ["python", "-c", RUN_AGENT, verb, *arguments]))

    def _containers(self) -> dict[str, Container]:
        found = self._docker.containers.list(all=True, filters=self._own, ignore_removed=True)
        return {container.labels[_SERVICE_LABEL]: container for container in found}

    def _network(self) -> Network:
        for network in self._docker.networks.list(filters=self._own):
            return network
        return self._docker.networks.create(self._network_name, labels=self._labels)

    def _is_connected(self, container: Container) -> bool:
        return self._network_name in container.attrs["NetworkSettings"]["Networks"]

    def _remove(self, container: Container) -> None:
        with suppress(NotFound):
            if container.status == "paused":
                container.unpause()
            container.stop(timeout=compose.STOP_SECONDS)
            container.remove(force=True)


def _execute(container: Container, command: list[str], user: str = "") -> bytes:
    result: Any = container.exec_run(command, user=user, demux=True)
    printed, complaints = result.output
    if result.exit_code:
        raise DeployError(last_line(complaints or printed or b""))
    return bytes(printed or b"")


def _is_healthy(container: Container) -> bool:
    container.reload()
    return container.health in ("healthy", "unknown")


def _each(action: Callable[[T], None], items: Iterable[T]) -> None:
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(action, items))
