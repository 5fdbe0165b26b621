"""Opening the catalog, and beginning a transaction, on SQLite or on PostgreSQL."""

import logging
import shutil  # noqa: TID251 (for SQLite's folder)
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path  # noqa: TID251
from typing import Any, TypeVar
from urllib.parse import quote

from sqlalchemy import Connection, Engine, create_engine, event, exc, inspect, make_url, text

from rackmsr_coordinator.catalog import postgresql, schema
from rackmsr_proto.errors import InvalidArgument, RackmsrError
from rackmsr_proto.runtime.clock import SYSTEM_CLOCK, Clock  # noqa: TID251 (for tools and migrations)

T = TypeVar("T")

log = logging.getLogger(__name__)

_CONNECTIONS = 8
_SQLITE = "sqlite:///"
# Before it, a statement could have only 999 parameters.
_OLDEST_SQLITE = (3, 32)
_BUSY_SECONDS = 10
# Even a read needs the index of the log, which is a file of its own.
_NO_ROOM_FOR_INDEX = ("SQLITE_IOERR_SHMSIZE", "SQLITE_IOERR_SHMOPEN", "SQLITE_CANTOPEN")


def transact(engine: Engine, mode: str, work: Callable[[Connection], T], clock: Clock = SYSTEM_CLOCK) -> T:
    """A transaction that may write takes the write lock first, so none has to reckon with another."""
    with engine.connect() as db:
        db.info["clock"] = clock
        if db.dialect.name == "sqlite":
            _begin_sqlite(db, mode)
        else:
            postgresql.begin(db, writing=mode != "read")
        with db.get_transaction() or db.begin():
            return work(db)


def open_engine(url: str) -> Engine:
    """Connect, and bring the schema up to date. If it is, this needs no room on the disk."""
    engine = _create_engine(url)
    try:
        try:
            found = transact(engine, "read", _revision)
        except exc.OperationalError as error:
            if getattr(error.orig, "sqlite_errorname", None) not in _NO_ROOM_FOR_INDEX:
                raise
            engine.dispose()
            engine = _create_engine(url, alone=True)
            found = transact(engine, "read", _revision)
            log.warning("the catalog's disk is full. No other program can open the catalog until a restart")
        if found != schema.REVISION:
            # Loaded first, or the lock's holder would be silent for long enough to be taken for frozen.
            import alembic.command  # noqa: F401

            transact(engine, "write", migrate)
    except exc.DBAPIError as error:
        engine.dispose()
        damaged = engine.dialect.name == "sqlite" and not isinstance(error, exc.OperationalError)
        advice = ". Move it away, start again and run `rackmsr recover-catalog`" if damaged else ""
        where = url if engine.dialect.name == "sqlite" else f"on PostgreSQL ({postgresql.describe(url)})"
        raise RackmsrError(f"cannot open the catalog {where}: {cause(error)}{advice}") from None
    return engine


def free_bytes(engine: Engine) -> int | None:
    """The room on a SQLite file's disk. None for any other catalog, or if the disk cannot say. May block."""
    if engine.dialect.name == "sqlite" and (file := engine.url.database) and file != ":memory:":
        with suppress(OSError):
            return shutil.disk_usage(file).free
    return None


def cause(error: exc.DBAPIError) -> str:
    """The driver's first line, without the statement and its values."""
    return str(error.orig).partition("\n")[0]


def is_full(error: exc.DBAPIError) -> bool:
    return "disk is full" in cause(error) or getattr(error.orig, "sqlstate", None) == "53100"


def is_damaged(error: exc.DBAPIError) -> bool:
    code: str = getattr(error.orig, "sqlite_errorname", None) or getattr(error.orig, "sqlstate", None) or ""
    return code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "XX001", "XX002"))


def _create_engine(url: str, *, alone: bool = False) -> Engine:
    """`alone` shuts other processes out of a SQLite file, and so keeps the index of its log in memory."""
    options: dict[str, Any] = {"pool_size": _CONNECTIONS, "hide_parameters": True}
    if url.startswith(tuple(f"{scheme}://" for scheme in postgresql.SCHEMES)):
        return postgresql.create(url, **options)
    if not url.startswith(_SQLITE):
        raise InvalidArgument("the catalog's URL must start with sqlite:/// or postgresql://")
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise RackmsrError(
            f"the catalog needs SQLite {'.'.join(map(str, _OLDEST_SQLITE))} or later, and this Python has "
            f"{sqlite3.sqlite_version}. Use another Python, or PostgreSQL"
        )
    path = Path(url.removeprefix(_SQLITE))  # Taken as it is: a folder's name may hold "?" or "%".
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    # A relative path stays so, since the folder may be renamed while this runs.
    uri = f"file:{quote(bytes(path))}" + ("?vfs=unix-excl" if alone else "")
    location = make_url("sqlite://").set(database=str(path))
    engine = create_engine(location, creator=lambda: _connect_sqlite(uri), **options)

    @event.listens_for(engine, "engine_disposed")
    def keep_an_inode(_: Engine) -> None:
        """SQLite deletes its log on closing, and cannot read without making another."""
        with suppress(OSError):
            Path(f"{path}-wal").touch(path.stat().st_mode & 0o777, exist_ok=False)

    return engine


def _connect_sqlite(uri: str) -> sqlite3.Connection:
    driver = sqlite3.connect(uri, _BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True)
    try:
        driver.execute("PRAGMA journal_mode = WAL")
    except sqlite3.Error:
        driver.close()
        raise
    return driver


def _begin_sqlite(db: Connection, mode: str) -> None:
    driver: Any = db.connection.driver_connection
    try:
        if mode != "read":
            driver.execute(f"PRAGMA synchronous = {'FULL' if mode == 'write' else 'NORMAL'}")
        driver.execute("BEGIN" if mode == "read" else "BEGIN IMMEDIATE")
    except sqlite3.OperationalError as error:
        raise exc.OperationalError("BEGIN", None, error) from None


def _revision(db: Connection) -> str | None:
    known = inspect(db).has_table("alembic_version")
    return db.scalar(text("SELECT version_num FROM alembic_version")) if known else None


def migrate(db: Connection) -> None:
    if (found := _revision(db)) == schema.REVISION:
        return
    # Imported here because it doubles the start-up time.
    from alembic import command, config, util

    settings = config.Config(attributes={"connection": db})
    settings.set_main_option("script_location", "rackmsr_coordinator.catalog:migrations")
    try:
        command.upgrade(settings, "head")
    except util.CommandError:
        raise RackmsrError(
            f"the catalog is at revision {found}, which needs a newer rackmsr than this"
        ) from None
