"""How old writes are at the least, by time that was seen to pass. A clock that jumps adds nothing to it.

An `Ages` holds only statements that stay true, so copies from any time and any catalog can be merged.
"""

import bisect
from collections.abc import Iterable

from sqlalchemy import Connection, select

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.database import upsert
from rackmsr_coordinator.catalog.keys import names, records, versions
from rackmsr_coordinator.catalog.schema import facts
from rackmsr_proto.v1.storage_pb2 import Ages

# Marks are thinned out so that an age falls short by no more than one part in this.
_PRECISION = 100

_STORED = select(facts.c.value).where(facts.c.name == "ages")


def of(ages: Ages, number: int) -> int:
    """In seconds."""
    index = bisect.bisect_left(ages.marks, number, key=lambda mark: mark.number)
    return ages.marks[index].seconds if index < len(ages.marks) else 0


def merged(found: Iterable[Ages.Mark]) -> Ages:
    kept: list[Ages.Mark] = []
    for mark in sorted(found, key=lambda mark: (-mark.number, -mark.seconds)):
        if kept and mark.seconds <= kept[-1].seconds:
            continue
        if len(kept) > 1 and (mark.seconds - kept[-2].seconds) * _PRECISION <= mark.seconds:
            kept.pop()
        kept.append(mark)
    return Ages(marks=reversed(kept))


def load(db: Connection) -> Ages:
    """The catalog's own, and the journals' copy, which may be from an earlier catalog."""
    own = Ages.FromString(bytes.fromhex(db.scalar(_STORED) or ""))
    record = versions.find(db, names.AGES, "").object
    return merged([*own.marks, *(records.version_of(db, record).ages.marks if record else ())])


def look(db: Connection) -> Ages:
    """With a mark for all that has been written so far."""
    return merged([*load(db).marks, Ages.Mark(number=marks.load(db).last_number)])


def advance(db: Connection, then: Ages, seconds: int) -> None:
    """`then` is from a `look` at least so long ago. Several coordinators do not count the same time twice."""
    older = (Ages.Mark(number=mark.number, seconds=mark.seconds + seconds) for mark in then.marks)
    row = {"name": "ages", "value": merged([*older, *load(db).marks]).SerializeToString().hex()}
    db.execute(upsert(db, facts).values(row).on_conflict_do_update(index_elements=["name"], set_=row))
