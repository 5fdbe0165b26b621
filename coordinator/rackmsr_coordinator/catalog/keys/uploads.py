"""Multipart uploads. An upload is the owner of its parts' segments."""

from sqlalchemy import Connection, delete, func, select, tuple_

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.database import batches, upsert
from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.keys import records
from rackmsr_coordinator.catalog.keys.names import AFTER_ALL
from rackmsr_coordinator.catalog.schema import SegmentState, parts, segments, uploads
from rackmsr_proto.errors import NotFound
from rackmsr_proto.keys import quote
from rackmsr_proto.v1.storage_pb2 import Attributes, Version
from rackmsr_proto.v1.store_pb2 import Upload


def not_found(key: str) -> NotFound:
    return NotFound(f"there is no such open upload of {quote(key)}")


def create(db: Connection, upload: Upload) -> None:
    row = {
        "key": upload.key.encode(),
        "id": bytes.fromhex(upload.upload_id),
        "created_ns": upload.created_ns,
        "attributes": upload.attributes.SerializeToString(),
        "after_number": marks.load(db).last_number,
    }
    db.execute(upsert(db, uploads).values(row).on_conflict_do_nothing())


def find(db: Connection, key: str, upload_id: bytes) -> Upload:
    row = db.execute(select(uploads).where(uploads.c.key == key.encode(), uploads.c.id == upload_id)).first()
    if row is None:
        raise not_found(key)
    attributes = Attributes.FromString(row.attributes)
    return Upload(key=key, upload_id=upload_id.hex(), created_ns=row.created_ns, attributes=attributes)


def count_older(db: Connection, moment_ns: int) -> int:
    return db.execute(select(func.count()).where(uploads.c.created_ns < moment_ns)).scalar_one()


def after_number(db: Connection, upload: Upload) -> int:
    this = (uploads.c.key == upload.key.encode()) & (uploads.c.id == bytes.fromhex(upload.upload_id))
    return db.scalar(select(uploads.c.after_number).where(this)) or 0


def is_open(db: Connection, key: str, upload_id: bytes) -> bool:
    query = select(uploads.c.id).where(uploads.c.key == key.encode(), uploads.c.id == upload_id)
    return db.scalar(query) is not None


def add_part(db: Connection, upload_id: bytes, number: int, contents: Version) -> None:
    for found, replaced in list_parts(db, upload_id, number - 1, 1):
        for ids in batches(extent.segment_id for extent in replaced.extents) if found == number else ():
            segment_rows.discard(db, segments.c.id.in_(ids), SegmentState.PART)
    ids_now = (extent.segment_id for extent in contents.extents)
    segment_rows.commit(db, ids_now, SegmentState.PART, contents.key)
    row = {"upload": upload_id, "number": number, "contents": contents.SerializeToString()}
    db.execute(
        upsert(db, parts).values(row).on_conflict_do_update(index_elements=["upload", "number"], set_=row)
    )


def list_parts(db: Connection, upload_id: bytes, after: int, limit: int) -> list[tuple[int, Version]]:
    query = select(parts).where(parts.c.upload == upload_id, parts.c.number > after).order_by(parts.c.number)
    return [(row.number, Version.FromString(row.contents)) for row in db.execute(query.limit(limit))]


def close(db: Connection, key: str, upload_id: bytes) -> None:
    """Parts that no object has taken become garbage."""
    if db.execute(delete(uploads).where(uploads.c.key == key.encode(), uploads.c.id == upload_id)).rowcount:
        db.execute(delete(parts).where(parts.c.upload == upload_id))
        segment_rows.discard(db, segments.c.owner == upload_id, SegmentState.PART)


def abort(db: Connection, key: str, upload_id: bytes) -> bool:
    """Whether it was open."""
    was_open = is_open(db, key, upload_id)
    close(db, key, upload_id)
    return was_open


def list_uploads(db: Connection, prefix: str, after_key: str, after_id: bytes, limit: int) -> list[Upload]:
    low = prefix.encode()
    query = (
        select(uploads.c.key, uploads.c.id, uploads.c.created_ns, uploads.c.attributes)
        .where(uploads.c.key >= low, uploads.c.key < low + AFTER_ALL)
        .where(tuple_(uploads.c.key, uploads.c.id) > (after_key.encode(), after_id or AFTER_ALL))
        .order_by(uploads.c.key, uploads.c.id)
    )
    return [
        Upload(
            key=key.decode(),
            upload_id=upload_id.hex(),
            created_ns=created_ns,
            attributes=records.listed(Attributes.FromString(attributes)),
        )
        for key, upload_id, created_ns, attributes in db.execute(query.limit(limit))
    ]
