"""Starts processes that outlive the command, and finds them again by pid and start time, never by name."""

import json
import os
import signal
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, get_args

import psutil

from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.processes import forking
from rackmsr_deploy.processes.signals import uninterrupted
from rackmsr_deploy.waiting import wait_for

# The faults that last until they are undone.
Held = Literal["kill", "pause", "isolate", "hang", "read-only"]
HELD: dict[str, Held] = {fault: fault for fault in get_args(Held)}
# On SIGURG a node looks at its marks, and acts these out.
DISK_FAULTS = ("hang", "read-only")

_OPERATORS_SECRETS = ("RACKMSR_TOKEN", "RACKMSR_CATALOG")
_STOP_SECONDS = 8.0
# A process that is flushing to a slow disk outlives even SIGKILL for a while.
_KILL_SECONDS = 60.0
# Start times come in clock ticks, through floating point.
_SAME_START_SECONDS = 0.005

# Kept so that they are reaped, and leave no zombies in a caller that lives long.
_children: list[subprocess.Popen[bytes]] = []


@dataclass(frozen=True)
class Launch:
    """`digest` changes when the process would have to restart to follow its configuration."""

    name: str
    command: list[str]
    environment: dict[str, str] = field(repr=False)
    digest: str
    # What the command will import, and a template can load ahead of it.
    modules: tuple[str, ...]

    def full_environment(self) -> dict[str, str]:
        inherited = {name: value for name, value in os.environ.items() if name not in _OPERATORS_SECRETS}
        return inherited | self.environment


class Processes:
    """The processes recorded in one folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def names(self) -> list[str]:
        return sorted(path.stem for path in self._folder.glob("*.pid"))

    @uninterrupted()
    def start(self, launch: Launch, log: IO[bytes] | None) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        child = subprocess.Popen(
            launch.command,
            env=launch.full_environment(),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd=self._folder,
            start_new_session=True,
        )
        try:
            self._note(launch, child.pid)
        except BaseException:
            child.kill()  # with no record, nothing would ever stop it
            raise
        finally:
            _children.append(child)

    @uninterrupted()
    def fork(self, launch: Launch, log: IO[bytes]) -> None:
        """As `start`, but quicker from a role's second process on. The process is no child of this one."""
        self._folder.mkdir(parents=True, exist_ok=True)
        note = partial(self._note, launch)
        if not forking.fork(
            launch.modules, launch.command, launch.full_environment(), self._folder, log, note
        ):
            self.start(launch, log)

    def find(self, name: str) -> psutil.Process | None:
        record = self._record(name)
        try:
            process = psutil.Process(record["pid"])
            # The name guards against the same pid at the same moment of another boot.
            if abs(_started(process) - record["started"]) > _SAME_START_SECONDS or _has_ended(process):
                return None
            is_named = process.cmdline()[-1:] in ([name], [])
            return process if is_named and not self._is_anothers(name, process) else None
        except (KeyError, psutil.Error):
            return None

    def digest(self, name: str) -> str | None:
        return self._record(name).get("digest")

    def stop(self, names: Iterable[str], *, gently: bool = True) -> None:
        """Returns when they are all gone."""
        running = {name: process for name in names if (process := self.find(name))}
        stages = [([signal.SIGTERM, signal.SIGCONT], _STOP_SECONDS), ([signal.SIGKILL], _KILL_SECONDS)]
        for signals, seconds in stages if gently else stages[1:]:
            for process in running.values():
                for number in signals:
                    with suppress(psutil.NoSuchProcess):
                        process.send_signal(number)
            if wait_for(lambda: all(map(_has_ended, running.values())), seconds):
                _reap()
                return
        stuck = ", ".join(name for name, process in running.items() if not _has_ended(process))
        raise DeployError(f"{stuck} did not end after SIGKILL: is a disk hanging?")

    def forget(self, name: str) -> None:
        (self._folder / f"{name}.pid").unlink(missing_ok=True)
        self.unmark(name)

    def faults(self, name: str) -> set[str]:
        return {path.suffix[1:] for path in self._folder.glob(f"faults/{name}.*")}

    def hold(self, fault: Held, names: list[str]) -> None:
        """Bring about a fault that lasts. A supervisor leaves killed processes dead."""
        found = {name: process for name in names if (process := self.find(name))}
        if fault != "kill" and not found:
            raise DeployError(f"{', '.join(names)} is not running. `rackmsr fault restore` starts it")
        (self._folder / "faults").mkdir(parents=True, exist_ok=True)
        for name in names if fault == "kill" else found:
            (self._folder / "faults" / f"{name}.{fault}").touch()
        if fault == "kill":
            self.stop(names, gently=False)
            return
        number = {"pause": signal.SIGSTOP, "isolate": signal.SIGUSR1}.get(fault, signal.SIGURG)
        for process in found.values():
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def release(self, name: str) -> None:
        """Undo `hold`, short of starting the process."""
        if process := self.find(name):
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGCONT)
                if "isolate" in self.faults(name):
                    process.send_signal(signal.SIGUSR2)
        was_sick = self.faults(name).intersection(DISK_FAULTS)
        self.unmark(name)
        if process and was_sick:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGURG)

    def unmark(self, name: str) -> None:
        for path in self._folder.glob(f"faults/{name}.*"):
            path.unlink(missing_ok=True)

    def _is_anothers(self, name: str, process: psutil.Process) -> bool:
        """Whether its record was copied here from the folder that it works in, wherever that is by now."""
        try:
            home = Path(process.cwd())
            return not home.samefile(self._folder) and Processes(home)._record(name).get("pid") == process.pid
        except (OSError, psutil.Error):
            return False

    def _note(self, launch: Launch, pid: int) -> None:
        record = {"pid": pid, "started": _started(psutil.Process(pid)), "digest": launch.digest}
        temporary = self._folder / f"{launch.name}.new"
        temporary.write_text(json.dumps(record))
        temporary.replace(self._folder / f"{launch.name}.pid")

    def _record(self, name: str) -> dict[str, Any]:
        _reap()
        try:
            return dict(json.loads((self._folder / f"{name}.pid").read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return {}


def _started(process: psutil.Process) -> float:
    """Since boot, which setting the clock does not change."""
    return process.create_time() - psutil.boot_time()


def _has_ended(process: psutil.Process) -> bool:
    """A zombie's other threads may hold its ports and locks a moment longer."""
    try:
        return not process.is_running() or (
            process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1
        )
    except psutil.NoSuchProcess:
        return True


def _reap() -> None:
    for child in list(_children):
        if child.poll() is not None:
            with suppress(ValueError):  # another thread was first
                _children.remove(child)
