"""The way out: garbage segments become rows in the trash, which leave as their nodes confirm."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cache, partial
from typing import NamedTuple

from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Select,
    bindparam,
    delete,
    exists,
    select,
    update,
)

from rackmsr_coordinator.catalog import segments as segment_rows
from rackmsr_coordinator.catalog.database import batches, lock, now, upsert
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from rackmsr_coordinator.catalog.schema import SegmentState, segments, shards, trash
from rackmsr_coordinator.catalog.segments import Stored

BATCH = 500
# Longer than a client goes on retrying, or a cancelled write can linger, or coordinators' clocks differ.
_MEMORY_SECONDS = 3600.0


class File(NamedTuple):
    node: int
    segment_id: bytes
    position: int


def add(db: Connection, files: Sequence[File], due: float) -> None:
    if files:
        db.execute(
            upsert(db, trash).on_conflict_do_nothing(), [{**file._asdict(), "due": due} for file in files]
        )


def copies_of(db: Connection, segment_ids: Sequence[bytes]) -> list[tuple[bytes, int]]:
    query = select(trash.c.segment_id, trash.c.node)
    return [
        (row.segment_id, row.node)
        for batch in batches(segment_ids)
        for row in db.execute(query.where(trash.c.segment_id.in_(batch)))
    ]


_ON_NODE = select(trash.c.node, trash.c.segment_id, trash.c.position).where(trash.c.node == bindparam("node"))
_DUE_ON_NODE = _ON_NODE.where(trash.c.due <= bindparam("now")).limit(BATCH)
_ANY_ON_NODE = select(_ON_NODE.exists())
_ANY = select(trash.c.node).limit(1)


def due_on(db: Connection, node: int) -> list[File]:
    return [File(*row) for row in db.execute(_DUE_ON_NODE, {"node": node, "now": now(db)})]


def littered_nodes(db: Connection, nodes: Collection[int]) -> list[int]:
    if db.scalar(_ANY) is None:
        return []
    return [node for node in nodes if db.scalar(_ANY_ON_NODE, {"node": node})]


_THESE = segments.c.id.in_(bindparam("ids", expanding=True))
_LOCK_THESE = select(segments.c.serial).where(_THESE).order_by(segments.c.id).with_for_update()
_REMOVE_ROW = delete(trash).where(*(trash.c[name] == bindparam(f"{name}_") for name in File._fields))
_SET_GONE = (
    update(segments)
    .where(_THESE, segments.c.state == SegmentState.TRASHED)
    .where(~exists().where(trash.c.segment_id == segments.c.id))
    .values(state=SegmentState.GONE, review_at=bindparam("until"))
)


def confirm(db: Connection, files: Sequence[File]) -> None:
    """These files are gone from their nodes."""
    touched = list(batches(sorted({file.segment_id for file in files})))
    # Nodes confirm at the same time. Unless they take turns, each sees the other's row, and none is the last.
    for ids in touched:
        db.execute(_LOCK_THESE, {"ids": ids})
    if files:
        db.execute(_REMOVE_ROW, [{f"{k}_": v for k, v in file._asdict().items()} for file in files])
    for ids in touched:
        db.execute(_SET_GONE, {"ids": ids, "until": now(db) + _MEMORY_SECONDS})


@cache
def _past(moment: Column[float], *states: SegmentState) -> Select[int, bytes, bytes]:
    ripe = segments.c.state.in_(states) & (moment <= bindparam("now"))
    return select(segments.c.serial, segments.c.owner, segments.c.key).where(ripe).limit(BATCH)


_unheld = partial(_past, segments.c.held_until)
_to_review = partial(_past, segments.c.review_at)
_ANY_DUE = select(
    _unheld(SegmentState.PENDING, SegmentState.GARBAGE).exists()
    | _to_review(SegmentState.TOMBSTONE, SegmentState.GONE).exists()
)


def anything_due(db: Connection) -> bool:
    return bool(db.scalar(_ANY_DUE, {"now": now(db)}))


def stalled_writes(db: Connection) -> set[bytes]:
    """The owners of pending segments that nobody holds any more."""
    return {row.owner for row in db.execute(_unheld(SegmentState.PENDING), {"now": now(db)})}


def abandon(db: Connection, files: Sequence[File]) -> list[File]:
    """Trash those of a write's files whose segments did not take effect, and return them.

    A segment may have been given up by another coordinator while its writer was stalled, and have been
    written after that. The rows fall due later, since a file may still land after a delete sent now.
    """
    due = now(db) + LEASE_SECONDS
    taken: set[bytes] = set()
    for ids in batches({file.segment_id for file in files}):
        these = segments.c.id.in_(ids)
        unused = (SegmentState.PENDING, SegmentState.ORPHAN, SegmentState.GONE)
        _trash(db, these & segments.c.state.in_(unused), due)
        taken.update(db.scalars(select(segments.c.id).where(these, segments.c.state != SegmentState.TRASHED)))
    doomed = [file for file in files if file.segment_id not in taken]
    add(db, doomed, due)
    return doomed


def trash_garbage(db: Connection, held: Collection[bytes]) -> int:
    """Returns how many files went into the trash."""
    serials = [
        row.serial
        for row in db.execute(_unheld(SegmentState.GARBAGE), {"now": now(db)})
        if row.owner not in held
    ]
    unheld = (segments.c.state == SegmentState.GARBAGE) & (segments.c.held_until <= now(db))
    return len(_trash(db, segments.c.serial.in_(serials) & unheld))


def retire_tombstones(db: Connection) -> int:
    """Trash the deletions that no longer hide anything. Returns how many were looked at."""
    rows = db.execute(_to_review(SegmentState.TOMBSTONE), {"now": now(db)}).all()
    by_key = defaultdict(list)
    for row in rows:
        by_key[row.key].append(row.serial)
    for key, serials in sorted(by_key.items()):
        lock(db, key)
        newest_first = (
            select(segments.c.serial).where(segments.c.key == key).order_by(segments.c.version.desc())
        )
        # While a file of an older version may exist, a recovery needs the newest tombstone to rule it out.
        # And a write in progress needs its number, to end up above it.
        lingering = (SegmentState.PENDING, SegmentState.GARBAGE, SegmentState.TRASHED, SegmentState.ORPHAN)
        if db.scalar(newest_first.where(segments.c.state.in_(lingering)).limit(1)) is not None:
            needed = db.scalar(newest_first.where(segments.c.state == SegmentState.TOMBSTONE).limit(1))
            again = now(db) + LEASE_SECONDS / 2
            db.execute(update(segments).where(segments.c.serial == needed).values(review_at=again))
            serials = [serial for serial in serials if serial != needed]
        _trash(db, segments.c.serial.in_(serials) & (segments.c.state == SegmentState.TOMBSTONE))
    return len(rows)


def forget(db: Connection) -> int:
    serials = [row.serial for row in db.execute(_to_review(SegmentState.GONE), {"now": now(db)})]
    return db.execute(delete(segments).where(segments.c.serial.in_(serials))).rowcount


def files_of(segment: Stored) -> list[File]:
    return [File(shard.node, segment.id, position) for position, shard in enumerate(segment.shards)]


def _trash(db: Connection, condition: ColumnElement[bool], due: float = 0.0) -> list[File]:
    change = (
        update(segments)
        .where(condition)
        .values(state=SegmentState.TRASHED, held_until=None, review_at=None, descriptor=None)
    )
    serials = list(db.scalars(change.returning(segments.c.serial)))
    # Missing shards too: a write that timed out may have landed all the same.
    files = [file for segment in segment_rows.by_serials(db, serials) for file in files_of(segment)]
    add(db, files, due)
    db.execute(delete(shards).where(shards.c.segment.in_(serials)))
    return files
