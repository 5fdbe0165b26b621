"""Pages of keys, and of their versions."""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, exists, func, select, text

from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.keys import names
from rackmsr_coordinator.catalog.keys import records as record_rows
from rackmsr_coordinator.catalog.keys.names import AFTER_ALL, AFTER_VERSIONS, FIRST_USER_KEY
from rackmsr_coordinator.catalog.keys.records import ANY_KIND, BETWEEN
from rackmsr_coordinator.catalog.schema import UNRECORDED, entries, records
from rackmsr_proto.v1.storage_pb2 import Attributes
from rackmsr_proto.v1.store_pb2 import (
    ListReply,
    ListRequest,
    ListVersionsReply,
    ListVersionsRequest,
    ObjectInfo,
)

# With a delimiter most rows may be skipped, so a scan starts small and doubles.
_FIRST_SCAN_ROWS = 4


class Row(NamedTuple):
    key: bytes
    first_number: int
    size: int
    etag: str
    modified_ns: int
    marker: bool
    hidden: bool
    head_of: bytes | None
    checksums: bytes | None
    holder: int | None
    # Zero only for an anchor that the upgrade carried over, and one for an anchor that a recovery found.
    stored_bytes: int

    @property
    def is_current(self) -> bool:
        return bool(self.head_of) or not self.hidden


_RANGE = (
    select(*(records.c[name] for name in Row._fields))
    .where(text("records.deleted = false"), records.c.hidden == bindparam("kind"), BETWEEN)
    .order_by(records.c.key)
    .limit(bindparam("rows"))
)
_AWAITED = select(entries.c.number).where(
    text(UNRECORDED), exists().where(records.c.entry == entries.c.number, BETWEEN)
)
_LAST_CHANGE = select(func.max(records.c.number)).where(ANY_KIND, BETWEEN)


def awaited(db: Connection, prefix: str) -> list[int]:
    """The entries that have to be recorded before the keys with this prefix are listed."""
    return list(db.scalars(_AWAITED, {"low": prefix.encode(), "high": prefix.encode() + AFTER_ALL}))


def holds_anything(db: Connection, bucket: str) -> bool:
    prefix = f"{bucket}/".encode()
    return next(_scan(db, [False, True], prefix, prefix + AFTER_ALL, 1, 1), None) is not None


def last_change(db: Connection, key: str) -> int:
    """The number of the latest record of any of its versions."""
    return db.scalar(_LAST_CHANGE, {"low": key.encode(), "high": key.encode() + AFTER_VERSIONS}) or 0


def page(db: Connection, request: ListRequest, limit: int, namespace: str = "") -> ListReply:
    """Lists keys that start with `namespace`, and leaves that off them."""
    reply, last = ListReply(), ""
    prefix, after = (namespace + request.prefix).encode(), (namespace + request.start_after).encode()
    found = _rolled_up(db, [False], prefix, after, request.delimiter.encode(), limit + 1)
    for count, each in enumerate(found):
        if count == limit:
            reply.next_start_after = last
            break
        if isinstance(each, Row):
            _describe(db, each, info := reply.objects.add(), request.with_checksums)
            info.key = last = info.key[len(namespace) :]
        else:
            reply.prefixes.append(last := each.decode()[len(namespace) :])
    return reply


def versions_page(db: Connection, request: ListVersionsRequest, limit: int) -> ListVersionsReply:
    reply, keys = ListVersionsReply(), request.keys
    found = list(itertools.islice(versions(db, keys, request.after_version_id, limit + 1), limit + 1))
    for each in found[:limit]:
        if isinstance(each, Row):
            _describe(db, each, reply.versions.add(is_latest=each.is_current).info, True)
        else:
            reply.prefixes.append(each.decode())
    if len(found) > limit and isinstance(last := found[limit - 1], Row):
        # For the null version too, whose own id would not tell the place once it has been replaced.
        reply.next_start_after = names.users(last.key).decode()
        reply.next_version_id = names.version_id(last.first_number)
    elif len(found) > limit:
        reply.next_start_after = reply.prefixes[-1]
    return reply


def versions(db: Connection, request: ListRequest, after_id: str, wanted: int) -> Iterator[Row | bytes]:
    """Rows in the order of ListVersions, and rolled-up prefixes."""
    prefix, after, delimiter = (
        each.encode() for each in (request.prefix, request.start_after, request.delimiter)
    )
    if (
        after_id
        and after
        and after.startswith(prefix)
        and not (delimiter and delimiter in after[len(prefix) :])
    ):
        null = list(_scan(db, [False, True], after, after + b"\0", 1, 1))
        below = names.number_of(after_id) if after_id != names.NULL else null[0].first_number if null else 0
        low = after + b"\0" + names.version_id(below).encode() + b"\0"
        older = _scan(db, [False, True], low, after + AFTER_VERSIONS, wanted, wanted)
        yield from _in_order(itertools.chain((row for row in null if row.first_number < below), older))
    yield from _in_order(_rolled_up(db, [False, True], prefix, after, delimiter, wanted))


def _in_order(found: Iterator[Row | bytes]) -> Iterator[Row | bytes]:
    """The version with no id comes first in the table, and belongs among its key's others by its age."""
    null: Row | None = None
    for each in found:
        if null and not (
            isinstance(each, Row)
            and names.users(each.key) == null.key
            and each.first_number > null.first_number
        ):
            yield null
            null = None
        if isinstance(each, Row) and not each.is_current and names.users(each.key) == each.key:
            null = each
        else:
            yield each
    if null:
        yield null


def _rolled_up(
    db: Connection, kinds: list[bool], prefix: bytes, after: bytes, delimiter: bytes, wanted: int
) -> Iterator[Row | bytes]:
    low = max(prefix or FIRST_USER_KEY, after + AFTER_VERSIONS)
    while True:
        for row in _scan(
            db, kinds, low, prefix + AFTER_ALL, _FIRST_SCAN_ROWS if delimiter else wanted, wanted
        ):
            if delimiter and (cut := names.users(row.key).find(delimiter, len(prefix))) >= 0:
                common = row.key[: cut + len(delimiter)]
                if common > after:
                    yield common
                low = common + AFTER_ALL
                break
            yield row
        else:
            return


def _scan(db: Connection, kinds: list[bool], low: bytes, high: bytes, size: int, most: int) -> Iterator[Row]:
    """`kinds` says whether they are hidden. Fetches `size` rows at first, and later up to `most` at once."""

    def of_kind(hidden: bool, low: bytes, size: int) -> Iterator[Row]:
        while True:
            rows = db.execute(_RANGE, {"kind": hidden, "low": low, "high": high, "rows": size}).all()
            yield from map(Row._make, rows)
            if len(rows) < size:
                return
            low, size = rows[-1][0] + b"\0", min(2 * size, most)

    return heapq.merge(*(of_kind(hidden, low, size) for hidden in kinds))


def _describe(db: Connection, row: Row, info: ObjectInfo, with_checksums: bool) -> None:
    info.key, info.version_id = names.split(row.key.decode())
    info.size, info.etag, info.modified_ns = row.size, row.etag, row.modified_ns
    info.version, info.delete_marker = row.first_number, row.marker
    if with_checksums and row.checksums:
        info.attributes.CopyFrom(Attributes.FromString(row.checksums))
    elif with_checksums and row.stored_bytes <= 1 and row.holder:
        anchor = segment_rows.by_serial(db, row.holder).message.version
        info.attributes.CopyFrom(record_rows.listed(anchor.attributes) or Attributes())
