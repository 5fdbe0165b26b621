"""What to make of files that nodes hold and the catalog does not have there."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, literal_column, select, tuple_, update

from rackmsr_coordinator.catalog import segments as segment_rows
from rackmsr_coordinator.catalog import trash, versions
from rackmsr_coordinator.catalog.database import batches, lock, now, upsert
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from rackmsr_coordinator.catalog.schema import (
    KEPT,
    SegmentState,
    ShardState,
    queue,
    segments,
    shards,
    sightings,
)
from rackmsr_coordinator.catalog.segments import Shard, Stored
from rackmsr_coordinator.catalog.trash import File
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.v1.storage_pb2 import Segment

BATCH = 200
# Spelled out, not a parameter, so that the database sees that its index of orphans applies.
_ORPHANS = segments.c.state == literal_column(f"'{SegmentState.ORPHAN}'")


class Sorted(NamedTuple):
    unknown: list[File]
    # Of deleted segments.
    late: list[File]
    # With the shard as the catalog has it.
    elsewhere: list[tuple[File, Shard]]


def sort_files(db: Connection, files: Sequence[File]) -> Sorted:
    """Leaves out the files that are where the catalog has them."""
    query = select(segments.c.id, segments.c.serial, segments.c.state)
    known = {row.id: row for row in db.execute(query.where(segments.c.id.in_([f.segment_id for f in files])))}
    here = select(shards.c.segment, shards.c.position).where(
        shards.c.node == files[0].node, shards.c.segment.in_([row.serial for row in known.values()])
    )
    expected = {tuple(row) for row in db.execute(here)}
    result = Sorted([], [], [])
    for file in files:
        if (row := known.get(file.segment_id)) is None:
            result.unknown.append(file)
        elif row.state in (SegmentState.TRASHED, SegmentState.GONE):
            result.late.append(file)
        elif (row.serial, file.position) not in expected and row.state in (*KEPT, SegmentState.ORPHAN):
            placement = segment_rows.by_serial(db, row.serial).shards
            result.elsewhere.extend((file, shard) for shard in placement[file.position : file.position + 1])
    return result


def settle_copy(db: Connection, file: File, rack_of: Mapping[int, str], verified_on: int | None) -> None:
    """Trash a second copy if the first was just seen sound; or let it stand in for one that is missing."""
    serial = db.scalar(select(segments.c.serial).where(segments.c.id == file.segment_id).with_for_update())
    # A segment in the queue may be on its way to this very node.
    if serial is None or db.scalar(select(queue.c.segment).where(queue.c.segment == serial)) is not None:
        return
    placement = segment_rows.by_serial(db, serial).shards
    if not placement or (file.segment_id, file.node) in trash.copies_of(db, [file.segment_id]):
        return
    shard = placement[file.position]
    if shard.state == ShardState.SOUND:
        if shard.node == verified_on != file.node:
            trash.add(db, [file], now(db) + LEASE_SECONDS)
    elif rack_of[shard.node] == rack_of[file.node] and all(other.node != file.node for other in placement):
        row = (shards.c.segment == serial) & (shards.c.position == file.position)
        db.execute(update(shards).where(row).values(node=file.node, state=ShardState.SOUND, damaged_at=None))
        trash.add(db, [file._replace(node=shard.node)], now(db) + LEASE_SECONDS)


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


def add_orphans(db: Connection, found: Sequence[tuple[bytes, Sequence[Shard]]]) -> None:
    """Enter segments, given as descriptor and placement, that nothing claims yet."""
    for descriptor, placement in found:
        segment = Segment.FromString(descriptor)
        if segment_rows.by_id(db, segment.id) is None:
            segment_rows.create(
                db,
                placement,
                id=segment.id,
                owner=segment.write_id,
                key=segment.version.key.encode(),
                version=segment.version.number or None,
                state=SegmentState.ORPHAN,
                shard_bytes=Geometry.from_message(segment.geometry).shard_bytes,
                descriptor=descriptor,
            )


def keep_as_orphans(db: Connection, written: Sequence[segment_rows.Written]) -> None:
    for segment in written:
        segment_rows.record_written(db, segment)
        pending = (segments.c.serial == segment.serial) & (segments.c.state == SegmentState.PENDING)
        number = Segment.FromString(segment.descriptor).version.number or None
        db.execute(
            update(segments).where(pending).values(state=SegmentState.ORPHAN, held_until=None, version=number)
        )


def orphan_anchors(db: Connection, before: tuple[bytes, int]) -> list[tuple[bytes, int, int]]:
    """(key, version, serial), falling, so that each key's newest comes first."""
    query = (
        select(segments.c.key, segments.c.version, segments.c.serial)
        .where(tuple_(segments.c.key, segments.c.version) < before)
        .where(segments.c.state == SegmentState.ORPHAN, segments.c.version.is_not(None))
        .order_by(segments.c.key.desc(), segments.c.version.desc())
    )
    return [(row.key, row.version, row.serial) for row in db.execute(query.limit(BATCH))]


def adopt(db: Connection, serial: int, down: Collection[int]) -> str:
    """Let an orphan anchor's version take effect. Returns object, deletion, superseded or incomplete."""
    anchor = segment_rows.by_serial(db, serial)
    version = anchor.message.version
    lock(db, version.key.encode())
    ids = {anchor.id, *(extent.segment_id for extent in version.extents)}
    if anchor.state != SegmentState.ORPHAN:
        return "superseded"
    if version.number <= versions.newest_number(db, version.key):
        # A newer anchor that is incomplete for now may need these very segments.
        newer = (segments.c.key == version.key.encode()) & (segments.c.version > version.number)
        if db.scalar(select(segments.c.serial).where(newer, _ORPHANS).limit(1)) is not None:
            return "superseded"
        for batch in batches(ids):
            segment_rows.discard(db, segments.c.id.in_(batch), SegmentState.ORPHAN)
        return "superseded"
    # One copy proves a deletion. A put needs k shards of everything, or it may have been one that failed.
    if not version.deleted and not all(_is_readable(segment_rows.by_id(db, each), down) for each in ids):
        return "incomplete"
    versions.install(db, version, anchor.owner, serial, versions.current(db, version.key))
    versions.close_upload(db, version.key, anchor.owner)
    return "deletion" if version.deleted else "object"


def count_orphans(db: Connection) -> int:
    return db.execute(select(func.count()).where(_ORPHANS)).scalar_one()


def discard_orphans(db: Connection) -> None:
    db.execute(update(segments).where(_ORPHANS).values(version=None))
    segment_rows.discard(db, _ORPHANS, SegmentState.ORPHAN)


def _is_readable(segment: Stored | None, down: Collection[int]) -> bool:
    if segment is None or not segment.descriptor:
        return False
    sound = sum(shard.state == ShardState.SOUND and shard.node not in down for shard in segment.shards)
    return sound >= segment.geometry.k
