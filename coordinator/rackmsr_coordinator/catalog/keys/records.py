"""The latest record of each key, and the shadows that earlier ones leave."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

from sqlalchemy import (
    ColumnElement,
    Connection,
    Executable,
    LargeBinary,
    bindparam,
    delete,
    exists,
    func,
    insert,
    select,
    text,
    update,
)

from rackmsr_coordinator.catalog.database import batches, upsert
from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.keys import names
from rackmsr_coordinator.catalog.schema import (
    DROPPABLE,
    SegmentState,
    entries,
    packs,
    records,
    segments,
    shadows,
)
from rackmsr_proto.errors import NotFound
from rackmsr_proto.keys import quote
from rackmsr_proto.v1.storage_pb2 import Attributes, Record, Version

# What handling a record is worth in bytes. A weight is that for each record, and the bytes that they take.
RECORD_WEIGHT = 2048
BATCH = 1000
_LISTED_BYTES = 1024


class Latest(NamedTuple):
    """A row of the table."""

    deleted: bool
    key: bytes
    number: int
    first_number: int
    size: int
    etag: str
    modified_ns: int
    entry: int | None
    holder: int | None
    start: int | None
    owner: bytes | None
    version: bytes | None
    stored_bytes: int
    shadowed: bool = False
    found_in: int | None = None
    checksums: bytes | None = None
    marker: bool = False
    # These two follow from the key's other versions. `versions.replace` sees to them.
    hidden: bool = False
    head_of: bytes | None = None

    @classmethod
    def of(cls, record: Record, *, entry: int | None = None, holder: int | None = None) -> Self:
        version = record.version
        raw, inline = version.SerializeToString(), not (version.deleted or version.extents)
        checksums = listed(version.attributes) if version.attributes.checksums else None
        return cls(
            version.deleted,
            version.key.encode(),
            version.number,
            version.first_number or version.number,
            version.size,
            version.etag,
            version.modified_ns,
            entry,
            holder,
            record.start if inline else None,
            record.owner or None,
            raw,
            len(raw) + (version.size if inline else 0),
            checksums=checksums.SerializeToString() if checksums else None,
            marker=version.marker and not version.deleted,
        )

    def moved_to(self, place: "Latest") -> Self:
        """`place` is the same record, as another entry or pack has it."""
        kept = {
            name: getattr(place, name) for name in ("entry", "holder", "start", "version", "stored_bytes")
        }
        return self._replace(**kept)

    @property
    def home(self) -> tuple[int | None, int | None]:
        return self.entry, self.holder

    @property
    def weight(self) -> int:
        return self.stored_bytes + RECORD_WEIGHT


class Current(NamedTuple):
    record: Latest
    # The entry that has to be recorded before anybody is told of it, if any.
    awaits: int | None


_COLUMNS = [records.c[name] for name in Latest._fields]
# Spelled out, so that the database can use the primary key.
ANY_KIND = text("records.deleted IN (false, true) AND records.hidden IN (false, true)")
_RECORDED = select(entries.c.recorded).where(entries.c.number == records.c.entry).scalar_subquery()
_ROWS = select(*_COLUMNS, _RECORDED)
_KEY, _KEYS = bindparam("key", type_=LargeBinary), bindparam("keys", type_=LargeBinary, expanding=True)
_OF_KEY = _ROWS.where(ANY_KIND, records.c.key == _KEY)
_OF_KEYS = _ROWS.where(ANY_KIND, records.c.key.in_(_KEYS))
_AND_HEAD = _OF_KEY.union_all(_ROWS.where(records.c.head_of == _KEY))
_AND_HEADS = _OF_KEYS.union_all(_ROWS.where(records.c.head_of.in_(_KEYS)))
BETWEEN = (records.c.key >= bindparam("low")) & (records.c.key < bindparam("high"))
_FIRST = (
    select(*_COLUMNS)
    .where(text("records.deleted = false"), records.c.hidden == bindparam("kind"), BETWEEN)
    .order_by(records.c.key)
    .limit(1)
)
_INSERT = insert(records)
_THIS = (
    records.c.deleted == bindparam("was_deleted"),
    records.c.hidden == bindparam("was_hidden"),
    records.c.key == bindparam("which"),
)
_REMOVE = delete(records).where(*_THIS)
_LIVE_BYTES = packs.c.live_bytes + bindparam("bytes_gained")
_ADJUST = (
    update(packs)
    .where(packs.c.segment == bindparam("pack"))
    .values(
        live_bytes=_LIVE_BYTES,
        weight=packs.c.weight + bindparam("weight_gained"),
        dead_percent=(packs.c.total_bytes - _LIVE_BYTES) * 100 // packs.c.total_bytes,
    )
)
_HAS_SHADOW = exists().where(shadows.c.key == records.c.key)
_TO_DROP = (
    select(*_COLUMNS, _HAS_SHADOW)
    .where(text(DROPPABLE), records.c.number <= bindparam("voided"))
    .limit(BATCH)
)


def listed(attributes: Attributes) -> Attributes | None:
    """What listings show of them: the checksums, unless a full page of such would not fit a message."""
    kept = Attributes(checksums=attributes.checksums)
    return kept if 0 < kept.ByteSize() <= _LISTED_BYTES else None


def not_found(key: str, version_id: str = "") -> NotFound:
    return NotFound(f"there is no object {quote(key)}{version_id and ' with the version id '}{version_id}")


def load(db: Connection, keys: Collection[bytes]) -> dict[bytes, Current]:
    return {each.record.key: each for each in _load(db, keys, _OF_KEY, _OF_KEYS)}


def load_with_heads(db: Connection, keys: Collection[bytes]) -> list[Current]:
    """The records of these keys, and those that are `head_of` one. A record may come twice."""
    return _load(db, keys, _AND_HEAD, _AND_HEADS)


def _load(db: Connection, keys: Collection[bytes], of_one: Executable, of_many: Executable) -> list[Current]:
    if len(keys) == 1:
        rows = db.execute(of_one, {"key": next(iter(keys))}).all()
    else:
        rows = [row for batch in batches(keys) for row in db.execute(of_many, {"keys": batch})]
    found = ((Latest._make(row[:-1]), row[-1]) for row in rows)
    return [Current(each, None if recorded else each.entry) for each, recorded in found]


def where(db: Connection, condition: ColumnElement[bool]) -> list[Latest]:
    return list(map(Latest._make, db.execute(select(*_COLUMNS).where(condition))))


def first_between(db: Connection, low: bytes, high: bytes, *, hidden: bool) -> Latest | None:
    """Of those that are not deletions."""
    row = db.execute(_FIRST, {"kind": hidden, "low": low, "high": high}).first()
    return Latest._make(row) if row else None


def each_under(db: Connection, prefix: str) -> Iterator[Version]:
    """The store's own records that start so, a few at a time."""
    low, high = prefix.encode(), prefix.encode() + names.AFTER_ALL
    while rows := db.execute(_FIRST.limit(100), {"kind": False, "low": low, "high": high}).all():
        found = list(map(Latest._make, rows))
        yield from (version_of(db, each) for each in found)
        low = found[-1].key + b"\0"


def version_of(db: Connection, record: Latest) -> Version:
    if record.version is None and record.holder:
        return segment_rows.by_serial(db, record.holder).message.version
    return Version.FromString(record.version or b"")


def keys_in(db: Connection, serials: Collection[int], limit: int) -> list[str]:
    """The objects that have bytes in these segments."""
    found: set[bytes] = set()
    for batch in batches(serials):
        own = select(segments.c.key).where(segments.c.serial.in_(batch))
        inline = select(records.c.key).where(
            records.c.holder.in_(batch), records.c.start >= 0, records.c.size > 0
        )
        found.update(db.scalars(own), db.scalars(inline.limit(limit)))
    return [key.decode() for key in sorted(set(map(names.users, found))) if key][:limit]


def swap(db: Connection, olds: Sequence[Latest], news: Sequence[Latest]) -> None:
    """Exchange rows, and keep the packs' accounts. The caller sees to shadows and segments."""
    if olds:
        db.execute(
            _REMOVE,
            [{"was_deleted": old.deleted, "was_hidden": old.hidden, "which": old.key} for old in olds],
        )
    if news:
        db.execute(_INSERT, [new._asdict() for new in news])
    gained_bytes, gained_weight = Counter[int](), Counter[int]()
    for sign, rows in ((-1, olds), (1, news)):
        for row in rows:
            if row.holder:
                gained_bytes[row.holder] += sign * row.stored_bytes
                gained_weight[row.holder] += sign * row.weight
    if gained_bytes:
        changes = [
            {"pack": pack, "bytes_gained": count, "weight_gained": gained_weight[pack]}
            for pack, count in gained_bytes.items()
        ]
        db.execute(_ADJUST, changes)


def cast_shadows(db: Connection, outdated: Iterable[Latest]) -> None:
    """These records are outdated, but stay in their holders. An outdated deletion does no harm."""
    if rows := [{"key": old.key, "holder": old.holder} for old in outdated if old.holder and not old.deleted]:
        db.execute(upsert(db, shadows).on_conflict_do_nothing(), rows)


def outdated_by(old: Latest, new: Latest) -> Latest:
    """What there is to `retire`. A record that only changes the tags takes the segments over."""
    return old._replace(owner=None) if new.owner and new.first_number == old.first_number else old


def retire(db: Connection, outdated: Sequence[Latest], entry: int | None) -> None:
    """Let go of what these records had, once `entry`, which outdates them, is recorded."""
    cast_shadows(db, outdated)
    for old in outdated:
        if old.owner:
            # In format 1 a client could give several keys one owner. The function spares a search by key.
            own = (segments.c.owner == old.owner) & (func.coalesce(segments.c.key, b"") == old.key)
            segment_rows.discard(db, own, SegmentState.LIVE, SegmentState.LOST, outdated_by=entry)


def can_drop(db: Connection, voided: int) -> bool:
    return db.execute(_TO_DROP.limit(1), {"voided": voided}).first() is not None


def drop_deletions(db: Connection, voided: int) -> int:
    """Forget the packed deletions up to `voided` that have no shadow. Returns how many were looked at."""
    found = [(Latest._make(row[:-1]), row[-1]) for row in db.execute(_TO_DROP, {"voided": voided})]
    # The removal of a scoped key stays for good, so that not even a recovery on an old catalog misses it.
    kept = (each for each, shadow in found if shadow or each.key.startswith(names.ACCESS_KEYS.encode()))
    swap(db, [each for each, _ in found], [each._replace(shadowed=True) for each in kept])
    return len(found)
