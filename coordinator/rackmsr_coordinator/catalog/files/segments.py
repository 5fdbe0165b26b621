"""Segments, and where their shards are."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Row, bindparam, func, insert, select, update

from rackmsr_coordinator.catalog.database import batches, now
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from rackmsr_coordinator.catalog.schema import UNCOMMITTED, SegmentState, ShardState, segments, shards
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.v1.storage_pb2 import Segment


class Shard(NamedTuple):
    node: int
    state: int
    damaged_at: float | None


@dataclass
class Stored:
    """A segment as the catalog has it. `shards` is by shard index."""

    serial: int
    id: bytes
    key: str
    owner: bytes
    state: str
    descriptor: bytes
    shards: list[Shard] = field(default_factory=list)

    @cached_property
    def message(self) -> Segment:
        return Segment.FromString(self.descriptor)

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.from_message(self.message.geometry)


class Written(NamedTuple):
    """A segment whose shards are durable, but for those in `missing`."""

    serial: int
    id: bytes
    descriptor: bytes
    shard_bytes: int
    missing: Collection[int]


_HEAD = select(*(segments.c[name] for name in ("serial", "id", "key", "owner", "state", "descriptor")))
_BY_ID = _HEAD.where(segments.c.id == bindparam("id"))
_BY_SERIAL = _HEAD.where(segments.c.serial == bindparam("serial"))
_SHARDS = select(shards.c.node, shards.c.state, shards.c.damaged_at).order_by(
    shards.c.segment, shards.c.position
)
_SHARDS_OF_ONE = _SHARDS.where(shards.c.segment == bindparam("serial"))
_INSERT_SEGMENT = insert(segments)
_INSERT_SHARD = insert(shards)
_SEAL = (
    update(segments)
    .where(segments.c.serial == bindparam("which"), segments.c.state.in_(UNCOMMITTED))
    .values(state=SegmentState.SEALED, descriptor=bindparam("raw"), shard_bytes=bindparam("size"))
)
_THESE = segments.c.id.in_(bindparam("ids", expanding=True))
_COMMIT = (
    update(segments)
    .where(_THESE)
    .values(state=bindparam("new_state"), key=bindparam("new_key"), held_until=None)
)
_IN_REACH = (
    select(func.count())
    .where(shards.c.segment == segments.c.serial, shards.c.state == ShardState.SOUND)
    .where((shards.c.node + 0).not_in(bindparam("down", expanding=True)))
    .scalar_subquery()
)
_STANDING = select(segments.c.id, segments.c.state, _IN_REACH).where(_THESE)
_HOLD = (
    update(segments)
    .where(segments.c.owner.in_(bindparam("owners", expanding=True)), segments.c.held_until + 0 > 0)
    .values(held_until=bindparam("until"))
)


def create(db: Connection, placement: Sequence[Shard], **columns: Any) -> int:
    """Returns the new segment's serial."""
    serial: int = db.execute(_INSERT_SEGMENT, columns).inserted_primary_key[0]  # type: ignore[index]
    rows = [
        {"segment": serial, "position": index, **shard._asdict()} for index, shard in enumerate(placement)
    ]
    db.execute(_INSERT_SHARD, rows)
    return serial


def register(db: Connection, segment_id: bytes, key: str, owner: bytes, nodes: Sequence[int]) -> int:
    """Record a segment before any of it is written, so that no file is ever unaccounted for."""
    if known := by_id(db, segment_id):
        return known.serial
    placement = [Shard(node, ShardState.SOUND.value, None) for node in nodes]
    until = now(db) + LEASE_SECONDS
    state = SegmentState.PENDING.value
    return create(db, placement, id=segment_id, key=key.encode(), owner=owner, state=state, held_until=until)


def seal(db: Connection, written: Written) -> None:
    """From now on it is counted, scrubbed and repaired, though its write may be far from its commit."""
    db.execute(_SEAL, {"which": written.serial, "raw": written.descriptor, "size": written.shard_bytes})
    if written.missing:
        absent = (shards.c.segment == written.serial) & shards.c.position.in_(written.missing)
        db.execute(update(shards).where(absent).values(state=ShardState.MISSING, damaged_at=now(db)))


def standing(db: Connection, ids: Iterable[bytes], down: Collection[int]) -> dict[bytes, tuple[str, int]]:
    """The state of each that is known, and how many sound shards it has on nodes that are up."""
    return {
        segment_id: (state, count)
        for batch in batches(ids)
        for segment_id, state, count in db.execute(_STANDING, {"ids": batch, "down": list(down)})
    }


def commit(db: Connection, ids: Iterable[bytes], state: SegmentState, key: str) -> None:
    for batch in batches(ids):
        db.execute(_COMMIT, {"ids": batch, "new_state": state.value, "new_key": key.encode()})


def by_id(db: Connection, segment_id: bytes) -> Stored | None:
    row = db.execute(_BY_ID, {"id": segment_id}).first()
    return _with_shards(db, row) if row else None


def by_ids(db: Connection, ids: Iterable[bytes]) -> list[Stored]:
    return [found for batch in batches(ids) for found in where(db, segments.c.id.in_(batch))]


def by_serial(db: Connection, serial: int) -> Stored:
    return _with_shards(db, db.execute(_BY_SERIAL, {"serial": serial}).one())


def by_serials(db: Connection, serials: Sequence[int]) -> list[Stored]:
    return [found for batch in batches(serials) for found in where(db, segments.c.serial.in_(batch))]


def where(db: Connection, condition: ColumnElement[bool]) -> list[Stored]:
    found = {row.serial: _stored(row) for row in db.execute(_HEAD.where(condition))}
    for batch in batches(found):
        query = _SHARDS.add_columns(shards.c.segment).where(shards.c.segment.in_(batch))
        for node, state, damaged_at, serial in db.execute(query):
            found[serial].shards.append(Shard(node, state, damaged_at))
    return [found[serial] for serial in sorted(found)]


def hold(db: Connection, owners: Iterable[bytes], until: float) -> None:
    """Keep the collector from the segments of these owners, which are being written or read."""
    for batch in batches(owners):
        db.execute(_HOLD, {"owners": batch, "until": until})


def discard(
    db: Connection,
    condition: ColumnElement[bool],
    *states: SegmentState,
    outdated_by: int | None = None,
    grace_seconds: float = LEASE_SECONDS,
) -> None:
    """Turn the segments in these states into garbage, leaving a reader time to put a hold on them."""
    change = update(segments).where(condition, state_in(*states))
    until = now(db) + grace_seconds
    db.execute(change.values(state=SegmentState.GARBAGE, held_until=until, outdated_by=outdated_by))


def state_in(*states: SegmentState) -> ColumnElement[bool]:
    """The function keeps the database from searching by the state, which many rows share."""
    return func.coalesce(segments.c.state, "").in_(states)


def _stored(row: Row[*tuple[Any, ...]]) -> Stored:
    return Stored(row.serial, row.id, row.key.decode(), row.owner, row.state, row.descriptor or b"")


def _with_shards(db: Connection, row: Row[*tuple[Any, ...]]) -> Stored:
    stored = _stored(row)
    stored.shards = list(map(Shard._make, db.execute(_SHARDS_OF_ONE, {"serial": stored.serial}).all()))
    return stored
