"""Opening the catalog, and beginning a transaction: all that differs between SQLite and PostgreSQL."""

from collections.abc import Callable
from pathlib import Path  # noqa: TID251 (for SQLite's folder)
from typing import Any, TypeVar

from sqlalchemy import Connection, Engine, create_engine, event, exc, inspect, make_url, text

from rackmsr_coordinator.catalog import schema
from rackmsr_proto.errors import InvalidArgument, RackmsrError
from rackmsr_proto.runtime.clock import SYSTEM_CLOCK, Clock  # noqa: TID251 (for tools and migrations)

T = TypeVar("T")

_CONNECTIONS = 8
# Every query is a few index look-ups, which take less time than compiling them would.
_POSTGRESQL_SETTINGS = "-c idle_in_transaction_session_timeout=6s -c jit=off"
# Any number would do, as long as every release takes the same.
_WRITE_LOCK = 0x7261636B6D7372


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


def is_full(error: exc.DBAPIError) -> bool:
    return "disk is full" in cause(error) or getattr(error.orig, "sqlstate", None) == "53100"


def _create_engine(url: str) -> Engine:
    try:
        parsed = make_url(url)
    except (exc.ArgumentError, ValueError):
        parsed = make_url("unknown://")
    options: dict[str, Any] = {"pool_size": _CONNECTIONS, "hide_parameters": True}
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


def free_bytes(engine: Engine) -> int | None:
    return None
