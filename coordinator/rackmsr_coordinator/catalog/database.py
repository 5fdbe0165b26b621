"""Connections and transactions: all that differs between SQLite and PostgreSQL."""

import asyncio
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path  # noqa: TID251 (for SQLite's folder)
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import (
    ColumnElement,
    Connection,
    Double,
    Engine,
    Table,
    bindparam,
    create_engine,
    event,
    exc,
    inspect,
    make_url,
    text,
)
from sqlalchemy.dialects import sqlite

from rackmsr_coordinator.catalog import schema
from rackmsr_proto.errors import InvalidArgument, NoSpace, RackmsrError, Unreachable
from rackmsr_proto.runtime.clock import SYSTEM_CLOCK, Clock  # noqa: TID251 (for tools and migrations)

P = ParamSpec("P")
T = TypeVar("T")
Work = Callable[Concatenate[Connection, P], T]

# Long enough to ride out a restart of the database.
_RETRY_SECONDS = 15.0
_RETRY_PAUSE_SECONDS = 0.2
_THREADS = 4
# Every query is a few index look-ups, which take less time than compiling them would.
_POSTGRESQL_SETTINGS = "-c idle_in_transaction_session_timeout=6s -c jit=off"
# Any number would do, as long as every release takes the same.
_WRITE_LOCK = 0x7261636B6D7372
# Well under both databases' limits on the parameters of one statement.
_VALUES_PER_STATEMENT = 1000


class Database:
    """Runs functions of a connection on its own threads, each as one transaction."""

    def __init__(self, engine: Engine, clock: Clock) -> None:
        self.engine = engine
        self._clock = clock
        self.kind = self.engine.dialect.name
        self._readers = ThreadPoolExecutor(_THREADS, "catalog-read")
        # There is one writer at a time, and a queue is fairer than a lock.
        self._writers = ThreadPoolExecutor(1, "catalog-write")

    async def read(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """`work` sees one snapshot."""
        return await self._submit(self._readers, "read", lambda db: work(db, *args, **kwargs))

    async def look_up(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """A `read` of a few rows by their index.

        SQLite's runs on the event loop. It waits for no lock, and a thread would spend longer queueing for
        the GIL, which SQLite gives up at every row.
        """
        threads = None if self.kind == "sqlite" else self._readers
        return await self._submit(threads, "read", lambda db: work(db, *args, **kwargs))

    async def write(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Returns once the change is durable. Any error but Unreachable means that it was not made."""
        return await self._submit(self._writers, "write", lambda db: work(db, *args, **kwargs))

    async def jot(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """A write that SQLite may lose in a power cut, until the next `write`.

        That cut ends this process too. PostgreSQL can crash alone, so there a jot is a `write`.
        """
        return await self._submit(self._writers, "jot", lambda db: work(db, *args, **kwargs))

    def close(self) -> None:
        self._readers.shutdown(cancel_futures=True)
        self._writers.shutdown()
        self.engine.dispose()

    def _transact(self, mode: str, work: Callable[[Connection], T]) -> T:
        return transact(self.engine, mode, work, self._clock)

    async def _submit(
        self, threads: ThreadPoolExecutor | None, mode: str, work: Callable[[Connection], T]
    ) -> T:
        deadline = self._clock.monotonic() + _RETRY_SECONDS
        in_doubt = False
        while True:
            try:
                job = partial(self._transact, mode, work)
                return await asyncio.get_running_loop().run_in_executor(threads, job) if threads else job()
            except exc.DBAPIError as error:
                if not (
                    error.connection_invalidated
                    or isinstance(error, exc.OperationalError | exc.InterfaceError)
                ):
                    raise
                if _is_full(error):
                    raise (Unreachable if in_doubt else NoSpace)("the catalog's disk is full") from None
                in_doubt = True  # It may have been the answer to the commit that was lost.
                if self._clock.monotonic() > deadline:
                    raise Unreachable(f"the catalog does not answer ({cause(error)})") from None
            await asyncio.sleep(_RETRY_PAUSE_SECONDS)


def transact(engine: Engine, mode: str, work: Callable[[Connection], T], clock: Clock = SYSTEM_CLOCK) -> T:
    """A transaction that may write takes the write lock first, so none has to reckon with another."""
    with engine.connect() as db, db.begin():
        db.info["clock"] = clock
        if db.dialect.name == "sqlite":
            driver: Any = db.connection.driver_connection
            if mode != "read":
                driver.execute(f"PRAGMA synchronous = {'FULL' if mode == 'write' else 'NORMAL'}")
            driver.execute("BEGIN" if mode == "read" else "BEGIN IMMEDIATE")
        elif mode == "read":
            db.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        else:
            # At a higher level the snapshot would be from before the wait for the lock.
            db.exec_driver_sql(
                "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = on; "
                f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})"
            )
        return work(db)


def now(db: Connection) -> float:
    """Unix seconds, by the clock of whoever runs this transaction."""
    clock: Clock = db.info["clock"]
    return clock.time()


def lapsed(moment: ColumnElement[float], longest: float) -> ColumnElement[bool]:
    """Whether a stored time has come, given the parameter `now`.

    One that lies further ahead than was ever meant was written by a wrong clock, and counts as come.
    """
    present = bindparam("now", type_=Double)
    return (moment <= present) | (moment > present + 2 * longest)


def open_engine(url: str) -> Engine:
    """Connect, and bring the schema up to date."""
    engine = _create_engine(url)
    try:
        transact(engine, "write", migrate)
    except exc.DBAPIError as error:
        engine.dispose()
        damaged = engine.dialect.name == "sqlite" and not isinstance(error, exc.OperationalError)
        advice = ". Move it away, start again and run `rackmsr recover-catalog`" if damaged else ""
        where = engine.url.set(query={}).render_as_string(hide_password=True)
        raise RackmsrError(f"cannot open the catalog {where}: {cause(error)}{advice}") from None
    return engine


def cause(error: exc.DBAPIError) -> str:
    """The driver's first line, without the statement and its values."""
    return str(error.orig).partition("\n")[0]


def _is_full(error: exc.DBAPIError) -> bool:
    return "disk is full" in cause(error) or getattr(error.orig, "sqlstate", None) == "53100"


def _create_engine(url: str) -> Engine:
    try:
        parsed = make_url(url)
    except (exc.ArgumentError, ValueError):
        parsed = make_url("unknown://")
    options: dict[str, Any] = {"pool_size": 2 * _THREADS, "hide_parameters": True}
    if parsed.drivername in ("postgresql", "postgres", "postgresql+psycopg"):
        # The timeouts end a call to a server that has vanished, and free the lock of a frozen coordinator.
        options["connect_args"] = {
            "connect_timeout": 5,
            "tcp_user_timeout": 15_000,
            "keepalives_idle": 5,
            "options": f"{_POSTGRESQL_SETTINGS} {parsed.query.get('options', '')}",
        }
        return create_engine(parsed.set(drivername="postgresql+psycopg"), **options)
    if not url.startswith("sqlite:///"):
        raise InvalidArgument("the catalog's URL must start with sqlite:/// or postgresql://")
    path = Path(url.removeprefix("sqlite:///"))  # Taken as it is: a folder's name may hold "?" or "%".
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    location = make_url("sqlite://").set(database=str(path))
    engine = create_engine(location, connect_args={"isolation_level": None, "timeout": 10}, **options)
    event.listen(engine, "connect", lambda driver, _: driver.execute("PRAGMA journal_mode = WAL"))
    return engine


def migrate(db: Connection) -> None:
    found = (
        db.scalar(text("SELECT version_num FROM alembic_version"))
        if inspect(db).has_table("alembic_version")
        else None
    )
    if found == schema.REVISION:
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


def upsert(db: Connection, table: Table) -> Any:
    """An INSERT that takes `on_conflict_do_nothing` and `on_conflict_do_update`."""
    if db.dialect.name == "sqlite":
        return sqlite.insert(table)
    from sqlalchemy.dialects import postgresql

    return postgresql.insert(table)


def batches(values: Iterable[T], size: int = _VALUES_PER_STATEMENT) -> Iterator[list[T]]:
    iterator = iter(values)
    while batch := list(itertools.islice(iterator, size)):
        yield batch
