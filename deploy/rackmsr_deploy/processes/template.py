"""A template: a process that loads a role's modules once, and forks each process of that role.

Loading is nine tenths of a start. `forking.py` is the other end of the socket on standard input, and
the template ends when that closes. It must never start gRPC or a thread, which a fork would not survive.
"""

import gc
import importlib
import json
import os
import runpy
import signal
import socket
import sys
from pathlib import Path

# Of /proc/PID/stat, counted from the field after the name: where the arguments start and end in memory.
_ARGUMENTS = slice(45, 47)


def _load(modules: list[str]) -> None:
    gc.disable()
    for name in modules:
        importlib.import_module(name)
        if name.endswith(".__main__"):
            del sys.modules[name]  # Each fork runs it afresh, and only what it imports is wanted here.
    gc.freeze()  # A collection writes to every object, so each fork would copy them all.
    gc.enable()
    if len(list(Path("/proc/self/task").iterdir())) > 1:
        sys.exit("a module started a thread")


def _fork_on_request() -> list[int]:
    """Returns only in a fork, with the two descriptors that its request carried."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel reaps the forks.
    with socket.socket(fileno=os.dup(0)) as requests:
        while descriptors := socket.recv_fds(requests, 1, 2)[1]:
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return descriptors
            for descriptor in descriptors:
                os.close(descriptor)
    os._exit(0)


def _become(line: int, log: int) -> str:
    """Take on all that a process started by the order's command would have. Returns the module to run."""
    with socket.socket(fileno=line) as starter, starter.makefile("rb") as orders:
        order = json.loads(orders.readline())
        os.setsid()
        os.chdir(order["folder"])
        os.environ.clear()
        os.environ.update(order["environment"])
        _show(command := order["command"])
        starter.sendall(b"%d\n" % os.getpid())
        if not orders.readline():
            os._exit(1)  # The starter has not recorded this process, so nothing would ever stop it.
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.close(log)
    sys.orig_argv, sys.argv = command, command[command.index("-m") + 1 :]
    return str(sys.argv[0])


def _show(command: list[str]) -> None:
    """Overwrite the arguments that `ps` shows, by which the registry also knows a process.

    Spaces after the program take up the slack. setproctitle would leave empty arguments at the end instead.
    """
    start, end = map(int, Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[_ARGUMENTS])
    program, *arguments = map(os.fsencode, command)
    tail = b"\0".join([b"", *arguments, b""])
    if len(program + tail) > end - start:
        sys.exit("the command is longer than the template's")
    with Path("/proc/self/mem").open("r+b", buffering=0) as memory:
        os.pwrite(memory.fileno(), program.ljust(end - start - len(tail)) + tail, start)


if __name__ == "__main__":
    _load(sys.argv[1:])
    runpy.run_module(_become(*_fork_on_request()), run_name="__main__", alter_sys=True)
