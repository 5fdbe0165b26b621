"""Pages of keys."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection, Row, bindparam, exists, select, text

from rackmsr_coordinator.catalog.schema import UNRECORDED, entries, records
from rackmsr_proto.v1.store_pb2 import ListReply, ListRequest

# No user's key holds NUL, so keys that start with it are the store's own, and sort before all others.
BUCKETS = "\0bucket/"
_FIRST_USER_KEY = b"\x01"
# UTF-8 never has this byte, so every key that starts with P sorts before P + AFTER_ALL.
AFTER_ALL = b"\xff"
# With a delimiter most rows may be skipped, so a scan starts small and doubles.
_FIRST_SCAN_ROWS = 4

_BETWEEN = (records.c.key >= bindparam("low")) & (records.c.key < bindparam("high"))
_RANGE = (
    select(records.c.key, records.c.size, records.c.etag, records.c.modified_ns, records.c.number)
    .where(text("records.deleted = false"), _BETWEEN)
    .order_by(records.c.key)
    .limit(bindparam("rows"))
)
_AWAITED = select(entries.c.number).where(
    text(UNRECORDED), exists().where(records.c.entry == entries.c.number, _BETWEEN)
)


def awaited(db: Connection, prefix: str) -> list[int]:
    """The entries that have to be recorded before the keys with this prefix are listed."""
    return list(db.scalars(_AWAITED, {"low": prefix.encode(), "high": prefix.encode() + AFTER_ALL}))


def page(db: Connection, request: ListRequest, limit: int, namespace: str = "") -> ListReply:
    """Lists keys that start with `namespace`, and leaves that off them."""
    reply = ListReply()
    last = ""
    for count, (name, row) in enumerate(_entries(db, request, limit + 1, namespace)):
        if count == limit:
            reply.next_start_after = last
            break
        last = name.decode()[len(namespace) :]
        if row is None:
            reply.prefixes.append(last)
        else:
            reply.objects.add(key=last, size=row[1], etag=row[2], modified_ns=row[3], version=row[4])
    return reply


def _entries(
    db: Connection, request: ListRequest, wanted: int, namespace: str
) -> Iterator[tuple[bytes, Row[*tuple[Any, ...]] | None]]:
    """Keys with their rows, and rolled-up prefixes with None."""
    prefix, delimiter = (namespace + request.prefix).encode(), request.delimiter.encode()
    after = (namespace + request.start_after).encode()
    low = max(prefix or _FIRST_USER_KEY, after + b"\0")
    size = _FIRST_SCAN_ROWS if delimiter else wanted
    while rows := db.execute(_RANGE, {"low": low, "high": prefix + AFTER_ALL, "rows": size}).all():
        size = min(2 * size, wanted)
        for row in rows:
            key = row[0]
            if delimiter and (cut := key.find(delimiter, len(prefix))) >= 0:
                common = key[: cut + len(delimiter)]
                if common > after:
                    yield common, None
                low, size = common + AFTER_ALL, _FIRST_SCAN_ROWS
                break
            yield key, row
            low = key + b"\0"
