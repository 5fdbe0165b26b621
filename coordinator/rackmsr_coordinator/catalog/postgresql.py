"""The catalog on PostgreSQL. Nothing is set beyond a transaction, since a pooler may share the session."""

import re
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, unquote_plus

from sqlalchemy import Connection, Engine, create_engine, event, exc

from rackmsr_proto.errors import InvalidArgument

SCHEMES = ("postgresql", "postgres", "postgresql+psycopg")

# These end a call to a server that has vanished. The URL's own win.
_TIMEOUTS = {"connect_timeout": "5", "tcp_user_timeout": "15000", "keepalives_idle": "5"}
_URL = re.compile(r"[^:]+://(?:([^/?]*)@)?([^?@]*)(?:\?(.*))?", re.DOTALL)

# Any number would do, as long as every release takes the same.
_WRITE_LOCK = 0x7261636B6D7372
_LOCK_TIMED_OUT = "55P03"
# Their sum is how long a frozen coordinator holds up the others, whose leases have six seconds to spare.
_SILENCE_SECONDS = 2
_LOOK_SECONDS = 1

# A forgotten snapshot would hold up vacuuming. Every query is a few index look-ups, which take less time
# than compiling them would.
_SETTINGS = "SET LOCAL idle_in_transaction_session_timeout = '6s'; SET LOCAL jit = off"
_BEGIN_READ = f"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; {_SETTINGS}"
# At a higher level the snapshot would be from before the wait for the lock.
_BEGIN_WRITE = f"""
    SET TRANSACTION ISOLATION LEVEL READ COMMITTED; {_SETTINGS};
    SELECT set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') <> 'remote_apply';
    SET LOCAL lock_timeout = '{_LOOK_SECONDS}s';
    SELECT pg_advisory_xact_lock({_WRITE_LOCK});
    SET LOCAL lock_timeout TO DEFAULT"""
# The server's own timeouts miss a client that stops in the middle of a batch or of a result.
_END_SILENT_HOLDER = f"""
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND datname = current_database()
    AND (classid::bigint << 32 | objid::bigint) = {_WRITE_LOCK}
    AND wait_event_type = 'Client' AND state_change < clock_timestamp() - interval '{_SILENCE_SECONDS}s'"""


def begin(db: Connection, *, writing: bool) -> None:
    """One round trip, unless the write lock is slow to come."""
    while True:
        try:
            db.exec_driver_sql(_BEGIN_WRITE if writing else _BEGIN_READ)
            return
        except exc.OperationalError as error:
            if getattr(error.orig, "sqlstate", None) != _LOCK_TIMED_OUT:
                raise
        db.rollback()
        with suppress(exc.ProgrammingError):  # Another role's session is left to its idle timeout.
            db.exec_driver_sql(_END_SILENT_HOLDER)
        db.rollback()


def create(url: str, **options: Any) -> Engine:
    engine = create_engine("postgresql+psycopg://", connect_args=_TIMEOUTS | _parameters(url), **options)
    event.listen(engine, "connect", _prepare_only_if_direct, insert=True)
    return engine


def describe(url: str) -> str:
    """With nothing secret."""
    given = _parameters(url)
    return " ".join(f"{name}={given[name]}" for name in ("host", "port", "dbname", "user") if name in given)


def _prepare_only_if_direct(driver: Any, _: object) -> None:
    """A pooler makes up the process id that it greets with, and may lose prepared statements."""
    if driver.execute("SELECT pg_backend_pid()").fetchone()[0] != driver.info.backend_pid:
        driver.prepare_threshold = None
    driver.rollback()


def _parameters(url: str) -> dict[str, Any]:
    """As libpq reads a URL. SQLAlchemy's ways pass too: a bare @ or =, + in options, host=A:1&host=B:2."""
    from psycopg import ProgrammingError
    from psycopg.conninfo import conninfo_to_dict

    # Never libpq's own words, which quote the URL.
    malformed = InvalidArgument(
        "the catalog's URL is not one that libpq takes: check the names of its parameters, "
        "and percent-encode special characters"
    )
    if not (parts := _URL.fullmatch(url)):
        raise malformed
    user, place, query = parts.groups("")
    pairs = [pair.partition("=")[::2] for pair in query.split("&") if pair]
    given = {unquote(name): (unquote_plus if name == "options" else unquote)(value) for name, value in pairs}
    hosts = [unquote(value).partition(":") for name, value in pairs if name == "host"]
    if len(hosts) > 1 or (hosts and hosts[0][2].isdigit()):
        given["host"] = ",".join(host for host, _, _ in hosts)
        given.setdefault("port", ",".join(port for _, _, port in hosts))
    try:
        found = conninfo_to_dict(f"postgresql://{user.replace('@', '%40')}@{place}") | given
        conninfo_to_dict(" ".join(f"{name}=''" for name in given))
    except (ProgrammingError, UnicodeError):
        raise malformed from None
    if not re.fullmatch("[0-9,]*", str(found.get("port", ""))):
        raise malformed
    return found
