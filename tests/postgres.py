"""A real PostgreSQL server of the tests' own, on loopback."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg


def binaries():
    found = [
        *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")),
        *filter(None, [shutil.which("initdb")]),
    ]
    return Path(found[0]).parent if found else None


class Server:
    def __init__(self, folder):
        self._data = folder / "data"
        self._names = (f"catalog{number}" for number in itertools.count())
        # PostgreSQL refuses to run as root.
        self._user = "postgres" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(folder, self._user)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._port = probe.getsockname()[1]
        self._run("initdb", "--no-sync", "--auth=trust", "--username=rackmsr", "--encoding=UTF8")

    def start(self):
        options = f"-p {self._port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        self._run("pg_ctl", "start", "--wait", "-l", self._data / "log", "-o", options)

    def crash(self):
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    def new_database(self):
        name = next(self._names)
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def _url(self, name):
        return f"postgresql://rackmsr@127.0.0.1:{self._port}/{name}"

    def _run(self, program, *arguments):
        # Not subprocess's own `user`, which takes a real fork, and that is unsafe once gRPC runs.
        become = ["setpriv", f"--reuid={self._user}", f"--regid={self._user}", "--clear-groups"]
        command = [*(become if self._user else []), binaries() / program, "-D", self._data, *arguments]
        subprocess.run(command, cwd=self._data.parent, check=True, stdout=subprocess.DEVNULL)


@contextmanager
def running_server():
    with tempfile.TemporaryDirectory(prefix="rackmsr-postgres-") as folder:
        server = Server(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.crash()
