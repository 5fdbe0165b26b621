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

from rackmsr_deploy.config.addresses import is_listening
from tests.harness import wait_until
from tests.support import require


def binaries():
    found = [
        *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")),
        *filter(None, [shutil.which("initdb")]),
    ]
    return Path(found[0]).parent if found else None


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Server:
    def __init__(self, folder, fsync):
        self._fsync = fsync
        self._data = folder / "data"
        self._names = (f"catalog{number}" for number in itertools.count())
        # PostgreSQL refuses to run as root.
        self._user = "postgres" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(folder, self._user)
        self.folder, self.port = folder, _free_port()
        self._run("initdb", "--no-sync", "--auth=trust", "--username=rackmsr", "--encoding=UTF8")

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories={self.folder}"
        options += f" -c fsync={self._fsync}"
        self._run("pg_ctl", "start", "--wait", "-l", self._data / "log", "-o", options)

    def crash(self):
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    def new_database(self):
        name = next(self._names)
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def _url(self, name):
        return f"postgresql://rackmsr@127.0.0.1:{self.port}/{name}"

    @contextmanager
    def pooled(self, url):
        """The URL of the same database through PgBouncer, which hands out its sessions in turn."""
        program = shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")
        require(program, "PgBouncer (Debian's package pgbouncer)")
        port, settings = _free_port(), self.folder / "pgbouncer.ini"
        settings.write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port} user=rackmsr\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\nserver_round_robin = 1\n"
        )
        with subprocess.Popen(self._as_user(program, "--quiet", settings), cwd=self.folder) as pooler:
            try:
                wait_until(lambda: is_listening(f"127.0.0.1:{port}"))
                yield url.replace(f":{self.port}/", f":{port}/")
            finally:
                pooler.kill()

    def _run(self, program, *arguments):
        command = self._as_user(binaries() / program, "-D", self._data, *arguments)
        subprocess.run(command, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)

    def _as_user(self, *command):
        # Not subprocess's own `user`, which takes a real fork, and that is unsafe once gRPC runs.
        become = ["setpriv", f"--reuid={self._user}", f"--regid={self._user}", "--clear-groups"]
        return [*(become if self._user else []), *command]


@contextmanager
def running_server(*, fsync=True):
    """With `fsync`, a start after a crash first syncs every database, which is slow on a busy disk."""
    with tempfile.TemporaryDirectory(prefix="rackmsr-postgres-") as folder:
        server = Server(Path(folder), fsync)
        server.start()
        try:
            yield server
        finally:
            if is_listening(f"127.0.0.1:{server.port}"):
                server.crash()
