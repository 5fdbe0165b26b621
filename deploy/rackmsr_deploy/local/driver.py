"""The driver for a cluster of processes on this machine."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

from rackmsr_deploy.config import addresses, builder
from rackmsr_deploy.config.model import Config, Member
from rackmsr_deploy.driver import Started
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.folder import Folder
from rackmsr_deploy.processes import disks, forking, launch
from rackmsr_deploy.processes.registry import Held, Launch, Processes
from rackmsr_deploy.waiting import wait_for
from rackmsr_proto.runtime import log_file

MOVER = "rackmsr_coordinator.catalog.move"

# Generous: every process starts at once, perhaps on a small and busy machine.
_START_SECONDS = 60.0
_START_SECONDS_EACH = 3.0
_ISOLATE_SECONDS = 10.0
_PORT_ATTEMPTS = 5
_LAST_WORDS_BYTES = 4096


class LocalDriver:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._processes = Processes(folder.run)

    def start(self, config: Config, members: list[Member]) -> Started:
        started, wanted = Started(), {member.name for member in members}
        self._end(set(self._processes.names()) - {member.name for member in config.members()})
        for _ in range(_PORT_ATTEMPTS):
            if not (due := self._due(config, wanted - started.failures.keys())):
                break
            self._end({member.name for member in due})
            clashes = [member for member in due if _is_taken(member)]
            if not clashes:
                started.names |= {member.name for member in due}
                failed = self._launch(config, due)
                # Another cluster may have taken the port between the look and the bind.
                clashes = [member for member in failed if _is_taken(member)]
                started.failures |= {m.name: why for m, why in failed.items() if m not in clashes}
            if not clashes:
                break
            for member in clashes:
                builder.move(config, member)
                started.moved.add(member.name)
                if member.role == "coordinator":
                    wanted.update(filter(self._processes.find, config.gateways))
        else:
            started.failures |= {member.name: "other programs keep taking its port" for member in clashes}
        return started

    def stop(self, members: list[Member] | None = None) -> None:
        self._end(set(self._processes.names()) if members is None else {member.name for member in members})

    def destroy(self) -> None:
        """All that is a local cluster's to remove lies in its folder."""

    def hold(self, config: Config, fault: Held, target: str) -> None:
        members = config.select(target)
        self._processes.hold(fault, [member.name for member in members])
        if fault == "isolate":
            awake = [member for member in members if "pause" not in self._processes.faults(member.name)]
            if not wait_for(lambda: not any(map(self._serves, awake)), _ISOLATE_SECONDS):
                raise DeployError(f"{target} still listens {_ISOLATE_SECONDS:.0f} s after it was cut off")

    def release(self, config: Config, target: str) -> None:
        for member in config.select(target):
            self._processes.release(member.name)

    def wipe(self, config: Config, members: list[Member]) -> None:
        for member in members:
            disks.wipe(launch.data_dir(self._folder, config, member))

    def corrupt(self, config: Config, nodes: list[Member]) -> int:
        return sum(disks.corrupt(launch.data_dir(self._folder, config, node)) for node in nodes)

    def move_catalog(self, config: Config, environment: dict[str, str]) -> None:
        mover = subprocess.run(launch.python(MOVER), env=os.environ | environment, capture_output=True)
        if mover.returncode:
            raise DeployError(last_line(mover.stderr))

    def received_bytes(self, hosts: list[str]) -> list[int]:
        return []

    def _prepare(self, config: Config, member: Member) -> Launch:
        prepared = launch.prepare(self._folder, config, member, self._folder.from_run)
        prepared.environment[log_file.VARIABLE] = self._folder.from_run(self._folder.log(member.name))
        return prepared

    def _due(self, config: Config, names: set[str]) -> list[Member]:
        return [
            member
            for member in config.members()
            if member.name in names
            and not (
                self._processes.find(member.name)
                and self._processes.digest(member.name) == self._prepare(config, member).digest
            )
        ]

    def _end(self, names: set[str]) -> None:
        self._processes.stop(names)
        for name in names:
            self._processes.forget(name)

    def _launch(self, config: Config, members: list[Member]) -> dict[Member, str]:
        """Start them all at once. Returns why some did not come to serve."""
        launches = {member: self._prepare(config, member) for member in members}
        for each in launches.values():
            forking.prepare(each.modules, each.full_environment())
        # Racks first: they load sooner, and a coordinator then finds them at its first look.
        for member in sorted(members, key=lambda member: not member.rack):
            with _open_log(self._folder.log(member.name)) as log:
                self._processes.fork(launches[member], log)

        pending, failed = list(members), {}

        def settled() -> bool:
            # In order, stopping at the first that is still starting: looking costs time that they need.
            while pending:
                if not self._processes.find(pending[0].name):
                    failed[pending[0]] = self._last_words(pending[0].name)
                elif not self._serves(pending[0]):
                    return False
                pending.pop(0)
            return True

        seconds = _START_SECONDS + _START_SECONDS_EACH * len(members)
        if not wait_for(settled, seconds):
            for member in pending:
                if not self._serves(member):
                    failed[member] = f"it does not listen after {seconds:.0f} s; see {self._folder.logs}"
            self._end({member.name for member in failed})
        return failed

    def _serves(self, member: Member) -> bool:
        """Whether its ports are open, and its own rather than another cluster's."""
        process = self._processes.find(member.name)
        if not process or not all(map(addresses.is_listening, member.addresses)):
            return False
        try:
            own = {c.laddr[1] for c in process.net_connections("tcp") if c.status == psutil.CONN_LISTEN}
        except psutil.Error:
            return False
        return all(addresses.split(address)[1] in own for address in member.addresses)

    def _last_words(self, name: str) -> str:
        with suppress(OSError), self._folder.log(name).open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - _LAST_WORDS_BYTES))
            return last_line(log.read())
        return f"it ended, and could write no log in {self._folder.logs}"


def last_line(output: bytes) -> str:
    lines = output.decode(errors="replace").strip().splitlines()
    return lines[-1].strip() if lines else "it ended without a word"


def _open_log(path: Path) -> IO[bytes]:
    """A full disk must not keep a process from starting. It opens the file itself once there is room."""
    try:
        path.parent.mkdir(exist_ok=True)
        return path.open("ab")
    except OSError:
        return Path(os.devnull).open("ab")


def _is_taken(member: Member) -> bool:
    """Only ports on 127.0.0.1 are the launcher's to change: any other address was a person's choice."""
    pairs = map(addresses.split, member.addresses)
    return any(host == addresses.LOOPBACK and not addresses.is_free(port) for host, port in pairs)
