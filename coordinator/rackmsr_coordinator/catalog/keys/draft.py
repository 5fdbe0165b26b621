"""The entry that a commit is making, and the keys as they are with it."""

from collections.abc import Collection

from sqlalchemy import Connection

from rackmsr_coordinator.catalog.keys import names, records, versions
from rackmsr_coordinator.catalog.keys.records import Current, Latest
from rackmsr_coordinator.catalog.keys.versions import Head
from rackmsr_proto.frames import Buffer
from rackmsr_proto.v1.storage_pb2 import BucketSettings, Entry, Record

_NO_SETTINGS = BucketSettings()


class Draft:
    """Rows are written together, at the end or when a change needs to see what others have left."""

    def __init__(
        self, db: Connection, targets: Collection[tuple[str, str]], last_number: int, most_records: int
    ) -> None:
        """`targets` are the keys that it may change, each with the id of a version or none."""
        self._db = db
        self._last_number = last_number
        self.entry = Entry(number=last_number + most_records)
        self._contents = bytearray()
        keys = [key for key, _ in targets]
        self._heads = versions.heads(
            db, {key.encode() for key in (*keys, *filter(None, map(names.bucket_of, keys)))}
        )
        self._by_id = {names.join(*target).encode() for target in targets if target[1]}
        self._named = records.load(db, self._by_id) if self._by_id else {}
        # By key, the row that the table still has, of keys that have only one.
        self._plain: dict[bytes, Latest | None] = {}
        # By key, and then by the key of the record: its new row, of the other keys. Their heads are stale.
        self._versioned: dict[bytes, dict[bytes, Latest]] = {}
        self._outdated: list[Latest] = []
        self._settings: dict[int, BucketSettings] = {}

    @property
    def next_number(self) -> int:
        return self._last_number + 1 + len(self.entry.index.records)

    def head(self, key: str) -> Head:
        if key.encode() in self._versioned:
            self.flush()
        return self._heads[key.encode()]

    def grounds(self, key: str) -> tuple[int, ...]:
        """The entries that its state may rest on beside its own: removed versions', and its bucket's."""
        head = self._heads[key.encode()]
        own = head.record.entry if head.record and not head.has_versions else None
        return (*(entry for entry in head.awaits if entry != own), *self.bucket(key).awaits)

    def version(self, key: str, version_id: str) -> Head:
        """The current one, unless an id is given."""
        if not version_id:
            return self.head(key)
        found = self._named.get(names.join(key, version_id).encode())
        return Head(found.record, (found.awaits,) if found.awaits else ()) if found else Head()

    def bucket(self, key: str) -> Head:
        bucket = names.bucket_of(key)
        return self.head(bucket) if bucket else Head()

    def settings(self, bucket: Head) -> BucketSettings:
        if not (record := bucket.object):
            return _NO_SETTINGS
        if record.number not in self._settings:
            self._settings[record.number] = records.version_of(self._db, record).bucket
        return self._settings[record.number]

    def add(self, record: Record, contents: Buffer) -> None:
        """It has `next_number`."""
        if contents:
            record.start = len(self._contents)
            self._contents += contents
        self.entry.index.records.append(record)
        new = Latest.of(record, entry=self.entry.number)
        key = names.users(new.key)
        if new.key in self._by_id:
            self._named[new.key] = Current(new, self.entry.number)
        head = self._heads[key]
        if new.key == key and not (new.marker or head.has_versions or key in self._versioned):
            self._plain.setdefault(key, head.record)
            self._heads[key] = Head(new, tuple(dict.fromkeys((*head.awaits, self.entry.number))))
            self._outdated += [records.outdated_by(head.record, new)] if head.record else []
            return
        if new.key in self._versioned.get(key, ()):
            self.flush()
        self._versioned.setdefault(key, {})[new.key] = new

    def flush(self) -> None:
        """Make the table say what this draft does."""
        news = [record for key in self._plain if (record := self._heads[key].record)]
        records.swap(self._db, list(filter(None, self._plain.values())), news)
        self._plain.clear()
        if self._versioned:
            by_key = {key: new for rows in self._versioned.values() for key, new in rows.items()}
            olds = [each.record for each in records.load(self._db, by_key).values()]
            versions.replace(self._db, olds, list(by_key.values()))
            self._outdated += [records.outdated_by(old, by_key[old.key]) for old in olds]
            self._heads |= versions.heads(self._db, self._versioned)
            self._versioned.clear()

    def finish(self) -> Entry:
        self.flush()
        records.retire(self._db, self._outdated, self.entry.number)
        self.entry.contents = bytes(self._contents)
        return self.entry
