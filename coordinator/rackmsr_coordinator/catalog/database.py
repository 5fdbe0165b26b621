"""Runs transactions off the event loop, rides out a database that restarts, and helps with queries."""

import asyncio
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import (
    ColumnElement,
    Connection,
    Double,
    Engine,
    Table,
    bindparam,
    exc,
)
from sqlalchemy.dialects import sqlite

from rackmsr_coordinator.catalog.engines import cause, is_damaged, is_full, transact
from rackmsr_proto.errors import NoSpace, Unreachable
from rackmsr_proto.runtime.clock import Clock

P = ParamSpec("P")
T = TypeVar("T")
Work = Callable[Concatenate[Connection, P], T]

# Long enough to ride out a restart of the database.
_RETRY_SECONDS = 15.0
_RETRY_PAUSE_SECONDS = 0.2
_THREADS = 4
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
        self._look_ups: list[tuple[Callable[[Connection], Any], asyncio.Future[Any]]] = []
        self._looking: asyncio.Task[None] | None = None
        # What the next write has to do first.
        self.owed: Callable[[Connection], None] | None = None
        # Why the last transaction failed, if it did; and when one last found the disk full.
        self.failure = ""
        self.full_at = -math.inf

    async def read(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """`work` sees one snapshot."""
        return await self._submit(self._readers, "read", lambda db: work(db, *args, **kwargs))

    async def look_up(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """A `read` of rows by their index. Those that arrive during one transaction share the next."""
        answer: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._look_ups.append((lambda db: work(db, *args, **kwargs), answer))
        if self._looking is None or self._looking.done():
            self._looking = asyncio.create_task(self._answer_look_ups())
        return await answer

    async def write(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Returns once the change is durable. Any error but Unreachable means that it was not made."""
        return await self._change("write", lambda db: work(db, *args, **kwargs))

    async def jot(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """A write that SQLite may lose in a power cut, until the next `write`.

        That cut ends this process too. PostgreSQL can crash alone, so there a jot is a `write`.
        """
        return await self._change("jot", lambda db: work(db, *args, **kwargs))

    def close(self) -> None:
        self._readers.shutdown(cancel_futures=True)
        self._writers.shutdown()
        self.engine.dispose()

    def _transact(self, mode: str, work: Callable[[Connection], T]) -> T:
        return transact(self.engine, mode, work, self._clock)

    async def _answer_look_ups(self) -> None:
        def look_up_each(db: Connection, works: list[Callable[[Connection], Any]]) -> list[Any]:
            return [work(db) for work in works]

        while waiting := self._look_ups:
            self._look_ups = []
            try:
                results = await self.read(look_up_each, [work for work, _ in waiting])
            except Exception as error:
                results = [error] * len(waiting)
            for (_, answer), result in zip(waiting, results, strict=True):
                if not answer.done():
                    (answer.set_exception if isinstance(result, Exception) else answer.set_result)(result)

    async def _change(self, mode: str, work: Callable[[Connection], T]) -> T:
        if self.owed:
            await self._submit(self._writers, "write", self.owed)
            self.owed = None
        return await self._submit(self._writers, mode, work)

    async def _submit(self, threads: ThreadPoolExecutor, mode: str, work: Callable[[Connection], T]) -> T:
        deadline = self._clock.monotonic() + _RETRY_SECONDS
        in_doubt = False
        while True:
            try:
                result = await asyncio.get_running_loop().run_in_executor(threads, self._transact, mode, work)
            except exc.DBAPIError as error:
                if is_damaged(error):
                    self.failure = cause(error)
                    raise Unreachable(f"the catalog is damaged ({self.failure})") from None
                if not (
                    error.connection_invalidated
                    or isinstance(error, exc.OperationalError | exc.InterfaceError)
                ):
                    raise
                if is_full(error):
                    self.full_at = self._clock.monotonic()
                    raise (Unreachable if in_doubt else NoSpace)("the catalog's disk is full") from None
                self.failure = cause(error)
                in_doubt = True  # It may have been the answer to the commit that was lost.
                if self._clock.monotonic() > deadline:
                    raise Unreachable(f"the catalog does not answer ({cause(error)})") from None
            else:
                self.failure = ""
                return result
            await asyncio.sleep(_RETRY_PAUSE_SECONDS)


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
