"""Starts processes as forks of templates (`template.py`), which last as long as this process does.

A fork has the limits and the user that this process had when it made the template.
"""

import json
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

_TEMPLATE = "rackmsr_deploy.processes.template"
# Variables that act while modules load. A template serves only the processes that agree with it on these.
_READ_EARLY = ("PYTHON", "LD_", "MALLOC_", "GLIBC_", "GRPC_", "PROTOCOL_BUFFERS_", "OPENBLAS_", "RACKMSR_")
_READ_LATE = ("RACKMSR_SETTINGS", "RACKMSR_LOG_FILE", "PGPASSWORD")
# Generous: a template may still be loading, on a small and busy machine.
_ANSWER_SECONDS = 60.0


@dataclass(frozen=True)
class _Template:
    process: subprocess.Popen[bytes]
    requests: socket.socket
    variables: dict[str, str]


_templates: dict[tuple[str, ...], _Template] = {}
_lock = threading.RLock()


def prepare(modules: tuple[str, ...], environment: dict[str, str]) -> None:
    """See that a template of these modules is there, or is loading them."""
    if sys.platform != "linux":
        return
    common = {name: value for name, value in environment.items() if name not in _READ_LATE}
    variables = {name: value for name, value in common.items() if name.startswith(_READ_EARLY)}
    with _lock:
        if old := _templates.get(modules):
            if old.variables == variables and old.process.poll() is None:
                return
            old.requests.close()
            old.process.kill()
            old.process.wait()
        ours, theirs = socket.socketpair()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", _TEMPLATE, *modules],
                env=common,
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
            )
        _templates[modules] = _Template(process, ours, variables)


def fork(
    modules: tuple[str, ...],
    command: list[str],
    environment: dict[str, str],
    folder: Path,
    log: IO[bytes],
    record: Callable[[int], None],
) -> bool:
    """Start `command`, a `python -m`, in a session of its own. It runs once `record` has taken its pid.

    Returns False if no template can do it. A plain start then works, or says in the log what is wrong.
    """
    order = {"command": command, "environment": environment, "folder": str(folder.absolute())}
    ours, theirs = socket.socketpair()
    ours.settimeout(_ANSWER_SECONDS)
    with ours, ours.makefile("rb") as answers:
        try:
            with theirs, _lock:
                prepare(modules, environment)
                if modules not in _templates:
                    return False
                socket.send_fds(_templates[modules].requests, [b"f"], [theirs.fileno(), log.fileno()])
            ours.sendall(json.dumps(order).encode() + b"\n")
            pid = int(answers.readline())
        except (OSError, ValueError):
            return False
        record(pid)
        with suppress(OSError):  # It was killed meanwhile, which its record will show.
            ours.sendall(b"\n")
    return True
