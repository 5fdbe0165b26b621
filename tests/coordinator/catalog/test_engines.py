"""The catalog on databases as people run them: old, full, pooled, and with other defaults."""

import os
import platform
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import quote

import psycopg
import pytest
from sqlalchemy import create_engine, exc, insert, select, text

from rackmsr_coordinator.background import HEARTBEAT_SECONDS
from rackmsr_coordinator.catalog.engines import free_bytes, is_full, open_engine, transact
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from rackmsr_coordinator.catalog.schema import facts
from rackmsr_deploy.config import catalog_url
from rackmsr_proto.errors import RackmsrError
from tests.harness import TINY, wait_until
from tests.support import MIB, content, fill, mounted, require


@contextmanager
def opened(url):
    engine = open_engine(url)
    try:
        yield engine
    finally:
        engine.dispose()


def add(engine, name):
    transact(engine, "write", lambda db: db.execute(insert(facts).values(name=name, value="")))


def names(engine):
    return transact(engine, "read", lambda db: set(db.scalars(select(facts.c.name))))


def show(engine, mode, setting):
    return transact(engine, mode, lambda db: db.scalar(text(f"SHOW {setting}")))


@pytest.fixture
def sqlite_3_34(tmp_path, monkeypatch):
    """New processes get the SQLite that is linked into an old wheel, which `make old-sqlite` fetches."""
    wheel = next(Path(__file__).parents[3].glob("build/old-sqlite/pysqlite3_binary-0.4.5-*.whl"), None)
    require(wheel and platform.machine() == "x86_64", "SQLite 3.34 (`make old-sqlite`)")
    shutil.unpack_archive(wheel, tmp_path, "zip")
    [library] = tmp_path.glob("pysqlite3/_sqlite3*.so")
    # Python links to these two, which came later and which the catalog does not call.
    later = "void sqlite3_serialize(void) {} void sqlite3_deserialize(void) {}"
    link = ["gcc", "-shared", "-o", tmp_path / "libsqlite3.so.0", "-Wl,--no-as-needed", library, "-xc", "-"]
    subprocess.run(link, input=later, text=True, check=True)
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path))
    version = subprocess.check_output([sys.executable, "-c", "import sqlite3; print(sqlite3.sqlite_version)"])
    require(version == b"3.34.0\n", "a Python that loads SQLite as a shared library")
    return library


def test_on_sqlite_3_34_a_wiped_node_is_noticed_and_refilled(sqlite_3_34, start_cluster):
    cluster = start_cluster(**TINY)
    assert str(sqlite_3_34) in Path(f"/proc/{cluster.pid('coordinator0')}/maps").read_text()
    cluster.client.put("large", content(MIB))
    cluster.fault("wipe", "rack0-node0")
    wait_until(lambda: cluster.client.stat("large").missing_shards)
    assert cluster.client.repair().rebuilt_shards
    cluster.client.put("small", b"small")
    cluster.client.pack()
    cluster.fault("kill", "rack1-node0")
    assert cluster.client.get_many(["large", "small"]) == {"large": content(MIB), "small": b"small"}


def test_a_sqlite_that_is_too_old_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 1))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.31.1")
    with pytest.raises(RackmsrError, match=r"needs SQLite 3\.32 or later, and this Python has 3\.31\.1"):
        open_engine(f"sqlite:///{tmp_path}/catalog")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", ["size=2m", "size=2m,nr_inodes=20"])
@pytest.mark.parametrize("stop", ["engine.dispose()", "os._exit(0)"])
def test_sqlite_opens_and_reads_on_a_full_disk_and_writes_once_there_is_room(tmp_path, options, stop):
    url = f"sqlite:///{tmp_path}/catalog"
    first_life = (
        "import os, sys; from rackmsr_coordinator.catalog.engines import open_engine, transact\n"
        "engine = open_engine(sys.argv[1])\n"
        "transact(engine, 'write', lambda db: db.exec_driver_sql(\"INSERT INTO facts VALUES ('old', '')\"))\n"
    )
    with mounted(tmp_path, options):
        subprocess.run([sys.executable, "-c", first_life + stop, url], check=True)
        (tmp_path / "catalog-shm").unlink(missing_ok=True)
        for number in range(3):
            for filler in fill(tmp_path):
                filler.rename(tmp_path / f"{number}-{filler.name}")
            with opened(url) as engine:
                assert transact(engine, "read", lambda _: names(engine)) == {"old"}
        fill(tmp_path)
        with opened(url) as engine:
            if "inodes" not in options:
                assert free_bytes(engine) == 0
                with pytest.raises(exc.OperationalError) as caught:
                    add(engine, "refused" * 100_000)
                assert is_full(caught.value)
            for filler in tmp_path.glob("*filler*"):
                filler.unlink()
            add(engine, "new")
            assert free_bytes(engine) > 0
        with opened(url) as engine:
            assert names(engine) == {"old", "new"}
            subprocess.run([sys.executable, "-c", first_life.replace("old", "beside"), url], check=True)


def test_only_a_file_has_free_bytes(postgres):
    with opened(postgres.new_database()) as engine:
        assert free_bytes(engine) is free_bytes(create_engine("sqlite://")) is None


@pytest.mark.parametrize(("default", "used"), [("off", "on"), ("remote_apply", "remote_apply")])
def test_isolation_and_durability_do_not_depend_on_defaults(postgres, default, used):
    url = postgres.new_database()
    with psycopg.connect(url, autocommit=True) as db:
        db.execute(f"ALTER DATABASE {db.info.dbname} SET synchronous_commit = {default}")
        db.execute(f"ALTER DATABASE {db.info.dbname} SET default_transaction_isolation = serializable")
    with opened(url) as engine:
        assert show(engine, "write", "synchronous_commit") == used
        assert show(engine, "jot", "synchronous_commit") == used
        assert show(engine, "write", "transaction_isolation") == "read committed"
        assert show(engine, "read", "transaction_isolation") == "repeatable read"


def test_through_pgbouncer(postgres):
    direct, wanted = postgres.new_database(), {str(number) for number in range(60)}
    with postgres.pooled(direct) as url, opened(url) as engine, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: (add(engine, name), names(engine)), wanted))
        assert names(engine) == wanted
        assert show(engine, "read", "jit") == "off"
        with psycopg.connect(url) as neighbour:
            assert neighbour.execute("SHOW idle_in_transaction_session_timeout").fetchone() == ("0",)
    with opened(direct) as engine:
        for _ in range(10):
            names(engine)
        assert transact(
            engine, "read", lambda db: db.scalar(text("SELECT count(*) FROM pg_prepared_statements"))
        )


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("rackmsr@127.0.0.1:{port}/{name}", {"connect_timeout": "5"}),
        (
            "rackmsr@127.0.0.1:{port}/{name}?connect_timeout=30&keepalives_idle=9&application_name=a+b%20c",
            {"connect_timeout": "30", "keepalives_idle": "9", "application_name": "a+b c"},
        ),
        (
            "rackmsr@[::ffff:127.0.0.1]:{closed},127.0.0.1:{port}/{name}?target_session_attrs=read-write",
            {"host": "127.0.0.1", "target_session_attrs": "read-write"},
        ),
        (
            "rack%6Dsr:p%40ss@[::ffff:127.0.0.1]:{port}/{name}",
            {"user": "rackmsr", "host": "::ffff:127.0.0.1"},
        ),
        ("rackmsr@{encoded}:{port}/{name}", {"host": "{folder}"}),
        ("/{name}?host={folder}&port={port}&user=rackmsr", {"host": "{folder}"}),
        (
            "rackmsr@/{name}?host=127.0.0.1:{closed}&host=127.0.0.1:{port}&options=-c+work_mem=8MB",
            {"options": "-c work_mem=8MB"},
        ),
    ],
)
def test_libpqs_urls(postgres, form, expected):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"postgres://{form}".format(
            port=postgres.port,
            closed=closed.getsockname()[1],
            name=postgres.new_database().rpartition("/")[2],
            folder=postgres.folder,
            encoded=quote(str(postgres.folder), safe=""),
        )
        for spelling in (url, catalog_url.split_password(url)[0]):
            with opened(spelling) as engine, engine.connect() as db:
                used = db.connection.driver_connection.info.get_parameters()
            assert {name: used[name] for name in expected} == {
                name: value.format(folder=postgres.folder) for name, value in expected.items()
            }


@pytest.mark.parametrize(
    ("hosts", "here"),
    [("a:1,b/d", False), ("a,[::1]:2/d", True), ("%2Frun/d", True), ("/d", True), ("/d?host=a", False)],
)
def test_which_urls_name_this_machine(hosts, here):
    assert catalog_url.is_on_this_machine(f"postgresql://u@{hosts}") == here


@pytest.mark.parametrize(
    "form",
    [
        "u:hunter2@{}/d",
        "u:a@hunter2@{}/d",
        "u:hunter2%zz@{}/d",
        "u:hunter2/x@{}/d",
        "u:hunter2?x@{}/d",
        "u:1?hunter2@{}/d",
        "u@{}/d?password=hunter2&sslpassword=hunter2",
        "u:hunter2@{}/d?no_such_parameter=1",
    ],
)
def test_no_error_holds_the_password(postgres, form):
    with pytest.raises(RackmsrError, match="catalog") as caught:
        open_engine("postgresql://" + form.format(f"127.0.0.1:{postgres.port}"))
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


HOLDER = """
import os, signal, sys
from rackmsr_coordinator.catalog.engines import open_engine, transact

def work(db):
    db.exec_driver_sql("INSERT INTO facts VALUES ('contested', 'frozen')")
    wire = db.connection.driver_connection.pgconn
    if sys.argv[2] == "in a batch":
        wire.enter_pipeline_mode()
        wire.send_query_params(b"SELECT 1", None)
        wire.send_flush_request()
    elif sys.argv[2] == "in a result":
        wire.send_query(b"SELECT repeat('x', 1000) FROM generate_series(1, 100000)")
    wire.flush()
    os.kill(os.getpid(), signal.SIGSTOP)

transact(open_engine(sys.argv[1]), "write", work)
"""


@pytest.mark.parametrize("when", ["between statements", "in a batch", "in a result"])
def test_a_frozen_writer_loses_the_lock_before_the_others_lose_their_leases(postgres, when):
    url = postgres.new_database()
    with opened(url) as engine, ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        command = [sys.executable, "-c", HOLDER, url, when]
        holder = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(holder.kill)
        assert os.WIFSTOPPED(os.waitpid(holder.pid, os.WUNTRACED)[1])
        # The last beat may be one interval old, and the lease should have another to spare.
        pool.submit(add, engine, "contested").result(LEASE_SECONDS - 2 * HEARTBEAT_SECONDS)
        holder.send_signal(signal.SIGCONT)
        assert holder.wait() == 1
        assert transact(engine, "read", lambda db: db.execute(select(facts)).all()) == [("contested", "")]


def test_a_writer_that_is_only_slow_keeps_the_lock(postgres):
    def slowly(db):
        other = pool.submit(add, engine, "other")
        wait_until(lambda: db.scalar(text("SELECT count(*) FROM pg_locks WHERE NOT granted")))
        db.execute(text("SELECT pg_sleep(3.2)"))
        assert not other.done()
        return other

    with opened(postgres.new_database()) as engine, ThreadPoolExecutor(1) as pool:
        transact(engine, "write", slowly).result()
        assert names(engine) == {"other"}
