"""The way out: segments that nobody needs become trash, and are gone once their nodes have confirmed."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, bindparam, delete, exists, func, select, text, update

from rackmsr_coordinator.catalog.database import batches, lapsed, now
from rackmsr_coordinator.catalog.files import loose
from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.files.loose import BATCH, File, Stamped
from rackmsr_coordinator.catalog.files.segments import Stored, state_in
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from rackmsr_coordinator.catalog.schema import (
    UNCOMMITTED,
    UNRECORDED,
    LooseState,
    SegmentState,
    entries,
    loose_files,
    packs,
    records,
    segments,
    shadows,
    shards,
)

_MEMORY_SECONDS = 3600.0

_UNHELD = segments.c.held_until.is_not(None) & lapsed(segments.c.held_until, LEASE_SECONDS)
_WAITS_FOR_JOURNALS = exists().where(entries.c.number == segments.c.outdated_by, text(UNRECORDED))
_SEGMENTS = select(segments.c.serial, segments.c.owner).limit(BATCH)
_RIPE = _SEGMENTS.where(segments.c.state == SegmentState.GARBAGE, _UNHELD, ~_WAITS_FOR_JOURNALS)
_STALLED = _SEGMENTS.where(segments.c.state.in_(UNCOMMITTED), _UNHELD)
_FORGOTTEN = _SEGMENTS.where(lapsed(segments.c.forget_at, _MEMORY_SECONDS))
_DUE = select(_RIPE.exists(), _STALLED.exists(), _FORGOTTEN.exists())
_EMPTIED = select(segments.c.serial).where(
    segments.c.id.in_(bindparam("ids", expanding=True)),
    state_in(SegmentState.TRASHED),
    ~exists().where(loose_files.c.segment_id == segments.c.id),
)


class Due(NamedTuple):
    garbage: bool
    stalled: bool
    forgotten: bool


def due(db: Connection) -> Due:
    return Due(*map(bool, db.execute(_DUE, {"now": now(db)}).one()))


def latest_hold(db: Connection) -> float:
    """In how many seconds all the garbage that there is now will be free, unless a reader holds on."""
    latest = select(func.max(segments.c.held_until)).where(
        segments.c.state == SegmentState.GARBAGE, segments.c.held_until.is_not(None)
    )
    return min(max(0.0, (db.scalar(latest) or 0.0) - now(db)), LEASE_SECONDS)


def trash_garbage(db: Connection, held: Collection[bytes]) -> int:
    """Returns how many segments."""
    return _trash(db, [row.serial for row in db.execute(_RIPE, {"now": now(db)}) if row.owner not in held])


def trash_stalled(db: Connection, held: Collection[bytes]) -> int:
    """Give up the writes whose coordinator has died. Returns how many segments."""
    return _trash(db, [row.serial for row in db.execute(_STALLED, {"now": now(db)}) if row.owner not in held])


def abandon(db: Connection, ids: Iterable[bytes]) -> None:
    """Trash those of a write's segments that were not committed. After this they cannot be."""
    for batch in batches(ids):
        _trash(db, _serials(db, segments.c.id.in_(batch) & state_in(*UNCOMMITTED)))


def confirm(db: Connection, files: Stamped) -> None:
    """These files are gone from their nodes."""
    loose.remove_unchanged(db, files)
    for ids in batches({file.segment_id: None for file in files}):
        _set_gone(db, list(db.scalars(_EMPTIED, {"ids": ids})))


def forget(db: Connection) -> int:
    serials = [row.serial for row in db.execute(_FORGOTTEN, {"now": now(db)})]
    return db.execute(delete(segments).where(segments.c.serial.in_(serials))).rowcount


def files_of(segment: Stored) -> list[File]:
    return [File(shard.node, segment.id, position) for position, shard in enumerate(segment.shards)]


def _serials(db: Connection, condition: ColumnElement[bool]) -> list[int]:
    return list(db.scalars(select(segments.c.serial).where(condition)))


def _trash(db: Connection, serials: Sequence[int]) -> int:
    if not (found := segment_rows.by_serials(db, serials)):
        return 0
    loose.move(db, loose_files.c.segment_id.in_([segment.id for segment in found]), LooseState.TRASH)
    # Missing shards too: a write that timed out may have landed all the same.
    loose.put(db, [file for segment in found for file in files_of(segment)], LooseState.TRASH)
    db.execute(delete(shards).where(shards.c.segment.in_(serials)))
    change = update(segments).where(segments.c.serial.in_(serials))
    db.execute(change.values(state=SegmentState.TRASHED, held_until=None, descriptor=None))
    _set_gone(db, [segment.serial for segment in found if not segment.shards])
    return len(found)


def _set_gone(db: Connection, serials: Sequence[int]) -> None:
    if not serials:
        return
    change = update(segments).where(segments.c.serial.in_(serials))
    db.execute(change.values(state=SegmentState.GONE, forget_at=now(db) + _MEMORY_SECONDS))
    # The deletions that were kept because of these may now be dropped.
    cast = shadows.c.holder.in_(serials)
    freed = records.c.key.in_(select(shadows.c.key).where(cast))
    db.execute(
        update(records)
        .where(records.c.deleted.in_([True]), records.c.hidden.in_([False]), freed)
        .values(shadowed=False)
    )
    db.execute(delete(shadows).where(cast))
    db.execute(delete(packs).where(packs.c.segment.in_(serials)))
