"""Copies a catalog into an empty database. No coordinator may be running.

The two URLs come from RACKMSR_CATALOG_FROM and RACKMSR_CATALOG_TO, since they may hold passwords.
"""

import os
import sys

from sqlalchemy import Connection, Table, delete, exc, func, insert, select

from rackmsr_coordinator.catalog import schema
from rackmsr_coordinator.catalog.engines import cause, open_engine, transact
from rackmsr_proto.errors import PreconditionFailed, RackmsrError

_ROWS_AT_ONCE = 2000


def move(source_url: str, target_url: str) -> int:
    """All or nothing, and the source is left as it is. Returns the number of objects."""
    source = open_engine(source_url)
    try:
        target = open_engine(target_url)
        try:
            return transact(
                source, "read", lambda old: transact(target, "write", lambda new: _copy(old, new))
            )
        finally:
            target.dispose()
    finally:
        source.dispose()


def _copy(old: Connection, new: Connection) -> int:
    for db in (old, new):
        if db.dialect.name == "postgresql":  # Each waits while the other counts a table.
            db.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
    if not _count(old, schema.facts):
        raise PreconditionFailed("the catalog to move is empty")
    if _count(new, schema.facts):
        raise PreconditionFailed("the target database holds a catalog already")
    new.execute(delete(schema.marks))
    for table in schema.metadata.sorted_tables:
        rows = old.execution_options(yield_per=_ROWS_AT_ONCE).execute(select(table))
        for batch in rows.mappings().partitions():
            new.execute(insert(table), [dict(row) for row in batch])
        if _count(old, table) != _count(new, table):
            raise RackmsrError(f"the table {table.name} did not arrive whole")
        if (serial := table.autoincrement_column) is not None and new.dialect.name == "postgresql":
            sequence = func.pg_get_serial_sequence(table.name, serial.name)
            new.execute(select(func.setval(sequence, func.coalesce(func.max(serial), 1))))
    return new.execute(
        select(func.count()).where(~schema.records.c.deleted, ~schema.records.c.hidden)
    ).scalar_one()


def _count(db: Connection, table: Table) -> int:
    return db.execute(select(func.count()).select_from(table)).scalar_one()


if __name__ == "__main__":
    try:
        print(f"moved {move(os.environ['RACKMSR_CATALOG_FROM'], os.environ['RACKMSR_CATALOG_TO']):,} objects")
    except RackmsrError as error:
        sys.exit(str(error))
    except exc.DBAPIError as error:
        sys.exit(f"the move failed, and changed nothing: {cause(error)}")
