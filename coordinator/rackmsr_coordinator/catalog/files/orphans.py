"""Segments that a recovery has found on the nodes, until a record claims them."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from sqlalchemy import ColumnElement, Connection, delete, func, literal_column, select, update

from rackmsr_coordinator.catalog.database import batches, upsert
from rackmsr_coordinator.catalog.files import loose
from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.files.loose import File
from rackmsr_coordinator.catalog.files.segments import Shard, Written
from rackmsr_coordinator.catalog.schema import LooseState, SegmentState, segments, shards, sightings
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.v1.storage_pb2 import Segment

BATCH = 200


def _spelled_out(state: SegmentState) -> ColumnElement[bool]:
    """Not a parameter, so that the database sees that its index for this state applies."""
    return segments.c.state == literal_column(f"'{state}'")


ORPHANED, LOST = _spelled_out(SegmentState.ORPHAN), _spelled_out(SegmentState.LOST)
_COUNTS = select(*(select(func.count()).where(each).scalar_subquery() for each in (ORPHANED, LOST)))


def add_sightings(db: Connection, files: Sequence[File]) -> None:
    if files:
        db.execute(upsert(db, sightings).on_conflict_do_nothing(), [file._asdict() for file in files])


def clear_sightings(db: Connection) -> None:
    db.execute(delete(sightings))


def next_sightings(db: Connection, after: bytes) -> dict[bytes, list[File]]:
    ids = select(sightings.c.segment_id).where(sightings.c.segment_id > after).distinct()
    chosen = list(db.scalars(ids.order_by(sightings.c.segment_id).limit(BATCH)))
    found = defaultdict(list)
    for row in db.execute(select(sightings).where(sightings.c.segment_id.in_(chosen))):
        found[row.segment_id].append(File(row.node, row.segment_id, row.position))
    return found


def add(db: Connection, found: Sequence[tuple[bytes, Sequence[Shard]]]) -> None:
    """Enter segments, given as descriptor and placement."""
    for descriptor, placement in found:
        message = Segment.FromString(descriptor)
        size = Geometry.from_message(message.geometry).shard_bytes
        row = {"id": message.id, "owner": message.write_id, "shard_bytes": size, "descriptor": descriptor}
        if (known := segment_rows.by_id(db, message.id)) is None:
            key, number = message.version.key.encode(), message.version.number or None
            segment_rows.create(db, placement, **row, key=key, version=number, state=SegmentState.ORPHAN)
        elif known.state == SegmentState.LOST:
            db.execute(delete(segments).where(segments.c.serial == known.serial))
            segment_rows.create(db, placement, **row, key=known.key.encode(), state=SegmentState.LIVE)
        elif known.state == SegmentState.PENDING:  # The catalog may be a copy from the middle of its write.
            segment_rows.seal(db, Written(known.serial, known.id, descriptor, size, ()))


def set_lost(db: Connection, ids: Collection[bytes], key: bytes) -> None:
    for batch in batches(ids):
        these = segments.c.id.in_(batch)
        db.execute(delete(shards).where(shards.c.segment.in_(select(segments.c.serial).where(these))))
        change = update(segments).where(these).values(state=SegmentState.LOST, key=key)
        db.execute(change.values(held_until=None, forget_at=None))


def trash_unreadable(db: Connection, files: Sequence[File]) -> None:
    """Files of which not even the descriptor can be read, unless their segment is known."""
    known = {segment.id: segment for segment in segment_rows.by_ids(db, {file.segment_id for file in files})}
    doomed = [file for file in files if file.segment_id not in known or not known[file.segment_id].shards]
    loose.put(db, doomed, LooseState.TRASH)


def count(db: Connection) -> tuple[int, int]:
    """The orphans, and the segments that are lost."""
    orphaned, lost = db.execute(_COUNTS).one()
    return orphaned, lost


def keys_with_lost_segments(db: Connection, limit: int) -> Collection[bytes]:
    return set(db.scalars(select(segments.c.key).where(LOST).order_by(segments.c.key).limit(limit)))


def discard(db: Connection) -> None:
    segment_rows.discard(db, ORPHANED, SegmentState.ORPHAN)
