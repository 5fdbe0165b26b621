"""The counter that numbers all writes, and how far the journals have been packed.

Numbers rise by one with each write, whatever the clocks do. They must also lie above those of any catalog
that this one has replaced, which may be on nodes that are out of sight. So whenever it might be a
replacement, the counter jumps: to the clock, and well past every number that is known.
"""

from typing import NamedTuple

from sqlalchemy import Connection, select, update

from rackmsr_coordinator.catalog.database import now
from rackmsr_coordinator.catalog.schema import marks

# Far more than can have been committed and not yet recorded.
_JUMP = 1 << 32


class Marks(NamedTuple):
    """See the table."""

    last_number: int
    era: int
    packed: int
    voided: int
    backlog: int
    last_stamp: int


_LOAD = select(*(marks.c[name] for name in Marks._fields))
_SAVE = update(marks)


def load(db: Connection) -> Marks:
    return Marks(*db.execute(_LOAD).one())


def save(db: Connection, **values: int) -> None:
    db.execute(_SAVE, values)


def jump(db: Connection, highest: int) -> Marks:
    """Begin a new era, in which every journal has to be held against the catalog again."""
    number = max(max(load(db).last_number, highest) + _JUMP, int(now(db) * 1e9))
    save(db, last_number=number, era=number)
    return load(db)


def observe(db: Connection, highest: int) -> Marks:
    """The marks, given the highest number that a node had reported before this transaction began."""
    found = load(db)
    return jump(db, highest) if highest > found.last_number else found


def stamp(db: Connection) -> int:
    """One that has not been given before."""
    save(db, last_stamp=(new := load(db).last_stamp + 1))
    return new
