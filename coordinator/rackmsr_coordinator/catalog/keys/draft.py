"""The entry that a commit is making, and the keys as they are with it."""

from collections.abc import Collection

from sqlalchemy import Connection

from rackmsr_coordinator.catalog.keys import names, records, versions
from rackmsr_coordinator.catalog.keys.records import Latest
from rackmsr_coordinator.catalog.keys.versions import Head
from rackmsr_proto.frames import Buffer
from rackmsr_proto.v1.storage_pb2 import BucketSettings, Entry, Record

_NO_SETTINGS = BucketSettings()


class Draft:
    """Keys with one version, which is most of them, are written to the table together at the end."""

    def __init__(self, db: Connection, keys: Collection[str], last_number: int, most_records: int) -> None:
        self._db = db
        self._last_number = last_number
        self.entry = Entry(number=last_number + most_records)
        self._contents = bytearray()
        buckets = filter(None, map(names.bucket_of, keys))
        self._heads = versions.heads(db, {key.encode() for key in (*keys, *buckets)})
        # By key, the row that the table still has.
        self._unwritten: dict[bytes, Latest | None] = {}
        self._outdated: list[Latest] = []
        self._settings: dict[int, BucketSettings] = {}

    @property
    def next_number(self) -> int:
        return self._last_number + 1 + len(self.entry.index.records)

    def head(self, key: str) -> Head:
        return self._heads[key.encode()]

    def version(self, key: str, version_id: str) -> Head:
        """The current one, unless an id is given."""
        if not version_id:
            return self.head(key)
        self.flush()
        return versions.find(self._db, key, version_id)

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
        head = self._heads[key]
        if new.key == key and not (new.marker or head.has_versions):
            old = head.record
            self._unwritten.setdefault(key, old)
            self._heads[key] = Head(new, tuple(dict.fromkeys((*head.awaits, self.entry.number))))
        else:
            self.flush()
            old = next((each.record for each in records.load(self._db, [new.key]).values()), None)
            versions.replace(self._db, [old] if old else [], [new])
            self._heads |= versions.heads(self._db, [key])
        if old:
            self._outdated.append(records.outdated_by(old, new))

    def flush(self) -> None:
        """Make the table say what this draft does."""
        news = [record for key in self._unwritten if (record := self._heads[key].record)]
        records.swap(self._db, list(filter(None, self._unwritten.values())), news)
        self._unwritten.clear()

    def finish(self) -> Entry:
        self.flush()
        records.retire(self._db, self._outdated, self.entry.number)
        self.entry.contents = bytes(self._contents)
        return self.entry
