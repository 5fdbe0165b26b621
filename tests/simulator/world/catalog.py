"""The catalog: real SQLite, in memory, behind a server that can fail.

Two coordinators share it as they would PostgreSQL, but their transactions never overlap.
"""

import sqlite3
from functools import cache

from sqlalchemy import StaticPool, create_engine, exc

from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.engines import migrate, transact
from tests.simulator.world.scheduler import Dead, Tripwire


@cache
def _database():
    """One for all runs, so that statements are compiled once."""
    connection = sqlite3.connect(":memory:", isolation_level=None)
    engine = create_engine("sqlite://", creator=lambda: connection, poolclass=StaticPool)
    transact(engine, "write", migrate)
    return connection, engine, connection.serialize()


class Catalog:
    def __init__(self):
        self._connection, self.engine, self._empty = _database()
        self.full = 0
        self.is_down = False
        self.durable_writes = 0
        # Touched before each transaction that writes.
        self.writes = Tripwire()
        # Each is called after one commit, whose answer is then lost.
        self.answers_to_lose = []
        self.lose()

    def copy(self):
        return self._connection.serialize()

    def restore(self, copy):
        self._connection.deserialize(copy)
        self._last_durable = None

    def lose(self):
        self.restore(self._empty)

    def lose_power(self):
        """What was only jotted goes."""
        if self._last_durable:
            self.restore(self._last_durable)

    def query(self, statement, *values):
        return self._connection.execute(statement, values).fetchall()

    def run(self, process, clock, mode, work):
        if mode != "read":
            self.writes.touch()
        if not process.alive:
            raise Dead
        if self.is_down:
            raise exc.OperationalError("BEGIN", None, OSError("connection refused"))
        if mode == "jot" and not self._last_durable:
            self._last_durable = self.copy()
        changes_before = self._connection.total_changes

        def attempt(db):
            result = work(db)
            if self.full and self._connection.total_changes > changes_before:
                raise exc.OperationalError(
                    "COMMIT", None, sqlite3.OperationalError("database or disk is full")
                )
            return result

        result = transact(self.engine, mode, attempt, clock)
        if mode == "write" and self._connection.total_changes > changes_before:
            self._last_durable = None
            self.durable_writes += 1
        if mode != "read" and self.answers_to_lose:
            self.answers_to_lose.pop()()
            raise exc.OperationalError("COMMIT", None, OSError("server closed the connection unexpectedly"))
        return result


class Session(Database):
    """The product's `Database`, for one process."""

    def __init__(self, catalog, process, clock):
        super().__init__(catalog.engine, clock)
        self._transact = lambda mode, work: catalog.run(process, clock, mode, work)
