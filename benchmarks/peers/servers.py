"""What the peers have in common: processes with logs, on free ports of loopback."""

import os
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.harness import wait_until

HOST = "127.0.0.1"


class Servers:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def stop(self, *names: str) -> None:
        for name in names or list(self._processes):
            process = self._processes.pop(name)
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()

    def _spawn(self, name: str, command: list, **options: object) -> subprocess.Popen[bytes]:
        with (self._root / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True, **options
            )
        self._processes[name] = process
        return process


def free_ports(names: list[str]) -> dict[str, int]:
    with ExitStack() as stack:
        return {name: stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for name in names}


def await_port(port: int, what: str) -> None:
    def is_open() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((HOST, port)) == 0

    wait_until(is_open, 120, what)
