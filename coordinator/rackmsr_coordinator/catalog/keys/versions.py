"""Which of a key's versions is the current one.

Each version has a record of its own, so journals, packs and recovery need not know of versioning. The current
one is simply the newest that has not been removed, and is worked out anew whenever one of them changes.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from rackmsr_coordinator.catalog.keys import names, records
from rackmsr_coordinator.catalog.keys.records import Current, Latest


class Head(NamedTuple):
    """What a user's key holds."""

    # An object, a delete marker, or the deletion of a key that has no other version.
    record: Latest | None = None
    # The entries that have to be recorded before anybody is told of it.
    awaits: tuple[int, ...] = ()

    @property
    def version(self) -> Latest | None:
        """An object or a delete marker."""
        return None if self.record is None or self.record.deleted else self.record

    @property
    def object(self) -> Latest | None:
        return None if self.record is None or self.record.deleted or self.record.marker else self.record

    @property
    def has_versions(self) -> bool:
        return bool(self.version and self.version.head_of)


def heads(db: Connection, keys: Collection[bytes]) -> dict[bytes, Head]:
    found = dict.fromkeys(keys, Head())
    for record, entry in records.load_with_heads(db, keys):
        key = record.head_of or record.key
        current, awaits = found[key]
        if record.deleted:
            current = current or (record if record.key == key else None)
        elif record.head_of or not record.hidden:
            current = record
        found[key] = Head(current, (*awaits, entry) if entry and entry not in awaits else awaits)
    return found


def find(db: Connection, key: str, version_id: str) -> Head:
    """That version in the place of the current one, if an id is given."""
    if not version_id:
        return heads(db, [key.encode()])[key.encode()]
    found = records.load(db, [names.join(key, version_id).encode()]).values()
    return next((Head(record, (entry,) if entry else ()) for record, entry in found), Head())


def replace(db: Connection, olds: Sequence[Latest], news: Sequence[Latest]) -> None:
    """As `records.swap`, for keys that may have several versions."""
    keys = {names.users(new.key) for new in news}
    unsettled = {key for key, head in heads(db, keys).items() if head.has_versions}
    unsettled |= {names.users(new.key) for new in news if new.marker or new.key not in keys}
    placed = []
    for new in news:
        key = names.users(new.key)
        is_removal = new.deleted and new.key != key
        hidden = key in unsettled and not new.deleted
        placed.append(new._replace(hidden=hidden, head_of=key if is_removal else None))
    records.swap(db, olds, placed)
    known: dict[bytes, dict[bytes, Current]] = defaultdict(dict)
    for each in (Current(new, None) for new in placed if not new.deleted):
        known[names.users(each.record.key)][each.record.key] = each
    for each in records.load_with_heads(db, unsettled) if unsettled else ():
        known[names.users(each.record.key)][each.record.key] = each
    headless = {old.head_of for old in olds}
    changed: dict[Latest, Latest] = {}
    for key in sorted(unsettled):
        rows = known[key]
        if key in headless or not any(row.key != key and not row.deleted for row, _ in rows.values()):
            newest = records.first_between(db, key + b"\0", key + names.AFTER_VERSIONS, hidden=True)
            rows |= {newest.key: Current(newest, None)} if newest else {}
        changed |= _settled(key, rows.values())
    records.swap(db, list(changed), list(changed.values()))


def _settled(key: bytes, known: Collection[Current]) -> dict[Latest, Latest]:
    """What has to change. `known` has the key's own row, those that are `head_of` it, and the newest."""
    live = [row for row, _ in known if not row.deleted]
    current = max(live, key=lambda row: row.first_number, default=None)
    has_ids = any(row.key != key for row in live)
    # A removal changes what the key holds, so a reader has to find it for as long as it is unrecorded.
    removals = set({entry: row.key for row, entry in known if entry and row.deleted}.values()) - {key}

    def settled(row: Latest) -> Latest:
        if row.deleted:
            return row._replace(head_of=key if row.key in removals else None)
        if row is current:
            return row._replace(hidden=row.marker, head_of=key if has_ids or row.marker else None)
        return row._replace(hidden=True, head_of=None)

    return {row: new for row, _ in known if (new := settled(row)) != row}
