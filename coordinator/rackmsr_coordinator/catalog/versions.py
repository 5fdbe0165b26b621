"""Which version each key holds. Committing here is the moment at which a write takes effect."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

from sqlalchemy import Connection, Row, bindparam, delete, func, insert, select, update

from rackmsr_coordinator.catalog import segments as segment_rows
from rackmsr_coordinator.catalog.database import batches, lock, now
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from rackmsr_coordinator.catalog.schema import SegmentState, objects, parts, segments, uploads
from rackmsr_coordinator.catalog.segments import Stored, Written
from rackmsr_proto.errors import NotFound, PreconditionFailed, Unavailable
from rackmsr_proto.keys import quote
from rackmsr_proto.v1.storage_pb2 import Condition, Version


class Outcome(Enum):
    INSTALLED = auto()
    # The write counts as done without its segments: it was done before, or was overwritten unseen.
    NEEDLESS = auto()
    # A higher number got in first, and the write needs a new anchor to follow it.
    OUTRUN = auto()


_TOOK_EFFECT = (segments.c.key == bindparam("key")) & (segments.c.state != SegmentState.ORPHAN)
_CURRENT = select(objects).where(objects.c.key == bindparam("key"))
_NEWEST = (
    select(segments.c.version)
    .where(_TOOK_EFFECT, segments.c.version.is_not(None))
    .order_by(segments.c.version.desc())
    .limit(1)
)
# Selected by the owner alone, since a key may have very many versions.
_OF_OWNER = select(segments.c.id, segments.c.key, segments.c.state, segments.c.version).where(
    segments.c.owner == bindparam("owner")
)
_INSERT_OBJECT = insert(objects)
_SET_LIVE = (
    update(segments)
    .where(segments.c.id.in_(bindparam("ids", expanding=True)))
    .values(state=SegmentState.LIVE, held_until=None, key=bindparam("new_key"))
)
_SET_ANCHOR = (
    update(segments)
    .where(segments.c.serial == bindparam("anchor"))
    .values(
        state=bindparam("new_state"),
        version=bindparam("number"),
        held_until=None,
        review_at=bindparam("review"),
    )
)


def not_found(key: str) -> NotFound:
    return NotFound(f"there is no object {quote(key)}")


def current(db: Connection, key: str) -> Row[*tuple[Any, ...]] | None:
    return db.execute(_CURRENT, {"key": key.encode()}).first()


def anchor_of(db: Connection, key: str) -> Stored:
    if (anchor := segment_rows.anchor_by_key(db, key)) is None:
        raise not_found(key)
    return anchor


def newest_number(db: Connection, key: str) -> int:
    """The highest version number that the key is known to have had."""
    return db.scalar(_NEWEST, {"key": key.encode()}) or 0


def is_conditional(condition: Condition) -> bool:
    return condition.absent or bool(condition.etag)


def precheck(db: Connection, version: Version, owner: bytes) -> bool:
    """Whether the write is still to be done. Raises as `commit` would at this moment."""
    if _was_done(db.execute(_OF_OWNER, {"owner": owner}).all(), version.key):
        return False
    _check(current(db, version.key), version)
    return True


def committed(db: Connection, key: str, owner: bytes) -> Version | None:
    """What an earlier try of this write stored, unless that has been collected since."""
    for row in db.execute(_OF_OWNER, {"owner": owner}).all():
        if _was_done([row], key) and (anchor := segment_rows.by_id(db, row.id)) and anchor.descriptor:
            return anchor.message.version
    return None


def commit(db: Connection, version: Version, owner: bytes, written: Sequence[Written]) -> Outcome:
    """Make `version` the key's. Its anchor is the last of `written`.

    Numbers must rise in the order of commits, because a recovery has nothing else to go by.
    """
    lock(db, version.key.encode())
    own = db.execute(_OF_OWNER.with_for_update(), {"owner": owner}).all()
    if _was_done(own, version.key):
        return Outcome.NEEDLESS
    for segment in written:
        segment_rows.record_written(db, segment)
    usable = {row.id for row in own if row.state in (SegmentState.PENDING, SegmentState.PART)}
    if not usable.issuperset([written[-1].id, *(extent.segment_id for extent in version.extents)]):
        raise Unavailable(f"the write of {quote(version.key)} lost its segments to a stall or an abort")

    from_upload = any(row.state == SegmentState.PART for row in own)
    old = current(db, version.key)
    _check(old, version)
    if version.number <= newest_number(db, version.key):
        # Nobody can tell this from its having come just before the put that is there, unless one of the
        # two looked at the key's state.
        unseen = old is not None and not (
            old.conditional or version.deleted or is_conditional(version.condition)
        )
        return Outcome.NEEDLESS if unseen and not from_upload else Outcome.OUTRUN
    install(db, version, owner, written[-1].serial, old)
    if from_upload:
        close_upload(db, version.key, owner)
    return Outcome.INSTALLED


def install(
    db: Connection, version: Version, owner: bytes, anchor: int, old: Row[*tuple[Any, ...]] | None
) -> None:
    """Put a version in the place of `old`. The caller holds the key's lock."""
    key = version.key.encode()
    if old:
        # The function around the key makes the database search by the owner, not through all the versions.
        of_old = (segments.c.owner == old.owner) & (func.coalesce(segments.c.key, b"") == key)
        segment_rows.discard(db, of_old, SegmentState.LIVE)
        db.execute(delete(objects).where(objects.c.key == key))
    if version.deleted:
        state, review = SegmentState.TOMBSTONE, now(db) + LEASE_SECONDS
    else:
        state, review = SegmentState.LIVE, None
        row = {name: getattr(version, name) for name in ("size", "etag", "modified_ns")}
        row |= {"key": key, "version": version.number, "anchor": anchor, "owner": owner}
        db.execute(_INSERT_OBJECT, {**row, "conditional": is_conditional(version.condition)})
    for batch in batches(extent.segment_id for extent in version.extents):
        db.execute(_SET_LIVE, {"ids": batch, "new_key": key})
    db.execute(
        _SET_ANCHOR, {"anchor": anchor, "new_state": state.value, "number": version.number, "review": review}
    )


def close_upload(db: Connection, key: str, upload_id: bytes) -> None:
    db.execute(delete(uploads).where(uploads.c.key == key.encode(), uploads.c.id == upload_id))
    db.execute(delete(parts).where(parts.c.upload == upload_id))
    segment_rows.discard(db, segments.c.owner == upload_id, SegmentState.PART)


def _was_done(own: Sequence[Row[*tuple[Any, ...]]], key: str) -> bool:
    """Every try of a write has the same owner, so it was done if one of that owner's anchors took effect."""
    return any(
        row.version is not None and row.state != SegmentState.ORPHAN and row.key == key.encode()
        for row in own
    )


def _check(old: Row[*tuple[Any, ...]] | None, version: Version) -> None:
    condition = version.condition
    if old is None:
        if version.deleted or condition.etag:
            raise not_found(version.key)
    elif condition.absent:
        raise PreconditionFailed(f"{quote(version.key)} exists already")
    elif condition.etag and condition.etag != old.etag:
        raise PreconditionFailed(f"{quote(version.key)} has the ETag {old.etag}, not {quote(condition.etag)}")
