"""Keeps the processes of a rack or a host running.

SIGTERM and SIGINT stop them all. SIGHUP reads the configuration again, and touches only what changed.
"""

import fcntl
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.processes.registry import Launch, Processes

_FIRST_DELAY_SECONDS = 0.25
_LONGEST_DELAY_SECONDS = 30.0
# A process that ran this long did not fail at start-up, so its delays begin again.
_STEADY_SECONDS = 10.0
_LOOK_SECONDS = 0.1
# SIGCHLD ends this wait early, except for processes left by an earlier supervisor.
_IDLE_SECONDS = 5.0


@dataclass
class _Child:
    launch: Launch
    started: float | None = None
    not_before: float = 0.0
    delay: float = _FIRST_DELAY_SECONDS


def supervise(run: Path, load: Callable[[], list[Launch]]) -> None:
    run.mkdir(parents=True, exist_ok=True)
    signals, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD):
        signal.signal(number, lambda *_: None)

    with ExitStack() as locks:
        supervisor = _Supervisor(run, locks)
        supervisor.follow(load())
        try:
            while True:
                timeout = _IDLE_SECONDS if supervisor.tend() else _LOOK_SECONDS
                received = os.read(signals, 256) if select.select([signals], [], [], timeout)[0] else b""
                if signal.SIGTERM in received or signal.SIGINT in received:
                    return
                if signal.SIGHUP in received:
                    try:
                        supervisor.follow(load())
                    except (DeployError, OSError) as error:
                        _say(f"keeping the old configuration: {error}")
        finally:
            supervisor.stop()


class _Supervisor:
    def __init__(self, run: Path, locks: ExitStack) -> None:
        self._run, self._locks = run, locks
        self._processes = Processes(run)
        self._children: dict[str, _Child] = {}
        self._claimed: set[str] = set()
        # A thread for each, since one on a hung disk may never end, and the others must not wait for it.
        self._ending: dict[str, threading.Thread] = {}

    def follow(self, launches: list[Launch]) -> None:
        """Begin to stop what is no longer wanted as it is. `tend` starts the rest."""
        wanted = {launch.name: launch for launch in launches}
        for name in sorted(wanted.keys() - self._claimed):
            self._claim(name)
        changed = [
            name
            for name in self._children | wanted
            if name not in wanted or self._processes.digest(name) != wanted[name].digest
        ]
        for name in changed:
            self._children.pop(name, None)
            if name in self._ending:
                continue
            if self._processes.find(name):
                self._ending[name] = threading.Thread(target=self._end, args=[name], daemon=True)
                self._ending[name].start()
            else:
                self._processes.forget(name)
        for name, launch in wanted.items():
            self._children.setdefault(name, _Child(launch)).launch = launch

    def tend(self) -> bool:
        """Start what is due. Returns whether everything runs."""
        for name in [name for name, thread in self._ending.items() if not thread.is_alive()]:
            del self._ending[name]
            self._processes.forget(name)
        now, whole = time.monotonic(), not self._ending
        for name, child in self._children.items():
            if name in self._ending or self._processes.find(name):
                continue
            whole = False
            if "kill" in self._processes.faults(name):
                child.started = None
            elif child.started is not None:
                if now - child.started >= _STEADY_SECONDS:
                    child.delay = _FIRST_DELAY_SECONDS
                _say(f"{name} ended; starting it again in {child.delay:g} s")
                child.started, child.not_before = None, now + child.delay
                child.delay = min(2 * child.delay, _LONGEST_DELAY_SECONDS)
            elif now >= child.not_before:
                self._processes.unmark(name)
                self._processes.start(child.launch, None)
                child.started = now
        return whole

    def stop(self) -> None:
        names = [*(self._children | self._ending)]
        self._processes.stop(names)
        for name in names:
            self._processes.forget(name)

    def _end(self, name: str) -> None:
        while True:
            try:
                return self._processes.stop([name])
            except DeployError as error:
                _say(str(error))

    def _claim(self, name: str) -> None:
        lock = self._locks.enter_context((self._run / f"{name}.lock").open("w"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DeployError(f"another `rackmsr serve` already looks after {name}") from None
        self._claimed.add(name)
        self._processes.unmark(name)


def _say(message: str) -> None:
    print(time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()), "WARNING supervisor", message, file=sys.stderr)
