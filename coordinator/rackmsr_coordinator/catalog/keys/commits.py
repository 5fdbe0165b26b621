"""The moment at which a write takes effect, or is refused for good."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.keys import entries, listing, names, records, uploads, verdicts
from rackmsr_coordinator.catalog.keys.draft import Draft
from rackmsr_coordinator.catalog.keys.records import Latest
from rackmsr_coordinator.catalog.keys.verdicts import Verdict
from rackmsr_coordinator.catalog.marks import Marks
from rackmsr_coordinator.catalog.schema import SegmentState
from rackmsr_proto.errors import Overtaken, PreconditionFailed, RackmsrError, Unavailable
from rackmsr_proto.frames import Buffer
from rackmsr_proto.keys import quote
from rackmsr_proto.v1.storage_pb2 import BucketSettings, Condition, Record, Version


@dataclass(eq=False)
class Change:
    """One try of a write."""

    verdict_id: bytes
    # All but its number and time.
    version: Version
    condition: Condition = field(default_factory=Condition)
    retry: bool = False
    # The bytes of a small object; or the owner of a large one's segments.
    contents: Buffer = b""
    owner: bytes = b""
    # It completes the upload `owner`, or is this part of it.
    completes: bool = False
    part: int = 0
    # Of a deletion or an amendment: the version that it means, if not the current one.
    version_id: str = ""
    # Of a deletion, as in its request.
    always_mark: bool = False
    # It is a changed copy of the record with this number, or zero if there was none. `version` has its time.
    amends: int | None = None
    # It was decided on from what the key and its bucket held when this was the last number.
    as_of: int | None = None
    # Its bytes are yet to come. This only asks whether it is refused already.
    is_probe: bool = False
    # Found before the commit, to be the verdict unless there is one.
    refusal: RackmsrError | None = None
    # False if the caller gave no id, so that a later call cannot be told from a late try of this one.
    refusal_is_final: bool = True
    # Why the nodes could not record it now. That is no verdict: another try may get through.
    obstacle: RackmsrError | None = None

    @property
    def makes_record(self) -> bool:
        return not (self.is_probe or self.part or self.refusal)


class Circumstances(NamedTuple):
    modified_ns: int
    # The highest number that any node has reported.
    highest: int
    down: Collection[int]
    write_quorum: int
    shards: int


class Committed(NamedTuple):
    # One for each change. That of a probe which passed has no outcome.
    verdicts: list[Verdict]
    # For each, the entries to be recorded before it is told, beside the verdict's own.
    awaits: list[tuple[int, ...]]
    # The entry that the journals are to record, if any write took effect.
    number: int | None
    payload: bytes
    marks: Marks


def commit(db: Connection, changes: Sequence[Change], circumstances: Circumstances) -> Committed:
    """Decide these in their order. Those that take effect make one entry."""
    return _Commit(db, changes, circumstances).run()


class _Commit:
    def __init__(self, db: Connection, changes: Sequence[Change], circumstances: Circumstances) -> None:
        self._db = db
        self._changes = changes
        self._circumstances = circumstances
        self._marks = marks.observe(db, circumstances.highest)
        targets = {(change.version.key, change.version_id) for change in changes}
        self._draft = Draft(db, targets, self._marks.last_number, len(changes))
        # By key, the highest number that an `as_of` has to reach. Changes that have one do not raise it.
        self._last_changes: dict[str, int] = {}

    def run(self) -> Committed:
        db, draft = self._db, self._draft
        known = verdicts.load(db, {change.verdict_id for change in self._changes})
        given: dict[bytes, Verdict] = {}
        told, awaits = [], []
        for change in self._changes:
            awaits.append(draft.grounds(change.version.key))
            earlier = given.get(change.verdict_id) or known.get(change.verdict_id) or Verdict(None)
            verdict, is_final = (earlier, True) if earlier.outcome is not None else self._decide(change)
            told.append(verdict)
            kept = (verdict if is_final else earlier)._replace(for_good=earlier.for_good or change.retry)
            if kept != earlier:
                given[change.verdict_id] = kept
        verdicts.save(db, given, known, self._marks.last_number)
        if not draft.entry.index.records:
            return Committed(told, awaits, None, b"", self._marks)
        payload, after = entries.add(db, draft.finish(), self._marks)
        return Committed(told, awaits, draft.entry.number, payload, after)

    def _decide(self, change: Change) -> tuple[Verdict, bool]:
        """The answer, and whether it holds for every try."""
        key = change.version.key
        target = self._draft.version(key, change.version_id)
        old = target.version if change.version_id else target.object
        awaits = target.record.entry if target.record and target.record.entry in target.awaits else None
        if change.completes and old and (old.owner, old.etag) == (change.owner, change.version.etag):
            return Verdict.done(records.version_of(self._db, old), awaits), True  # An identical repeat.
        if not self._is_up_to_date(change, old):
            return Verdict.refused(Overtaken(f"{quote(key)} was changed meanwhile")), False
        if refusal := change.refusal or self._refusal(change, old):
            return Verdict.refused(refusal, awaits), change.refusal_is_final
        if change.is_probe:
            return Verdict(None), False
        try:
            missing_shards = 0 if change.amends is not None else self._count_missing_shards(change)
        except Unavailable as error:
            return Verdict.refused(error), False
        if change.obstacle:
            return Verdict.refused(change.obstacle), False
        if not change.amends:
            change.version.modified_ns = self._circumstances.modified_ns
        if change.part:
            uploads.add_part(self._db, change.owner, change.part, change.version)
            return Verdict.done(change.version, None, missing_shards), True
        return Verdict.done(self._install(change, old), self._draft.entry.number, missing_shards), True

    def _is_up_to_date(self, change: Change, old: Latest | None) -> bool:
        if change.amends is not None:
            return change.amends == (old.number if old else 0)
        if change.as_of is None:
            return True
        key, bucket = change.version.key, self._draft.bucket(change.version.key).record
        if key not in self._last_changes:
            self._last_changes[key] = listing.last_change(self._db, key)
        # Deletions up to `voided` may have been forgotten.
        last = max(self._last_changes[key], self._marks.voided)
        return bucket is not None and max(last, bucket.number) <= change.as_of

    def _refusal(self, change: Change, old: Latest | None) -> RackmsrError | None:
        key, condition, deletes = change.version.key, change.condition, change.version.deleted
        if (change.part or change.completes) and not uploads.is_open(self._db, key, change.owner):
            return uploads.not_found(key)
        if old is None:
            marks_anyway = change.always_mark and self._adds_marker(change)
            if (deletes and not marks_anyway) or condition.etag or condition.version:
                return records.not_found(key, change.version_id)
            return None
        if condition.absent:
            return PreconditionFailed(f"{quote(key)} exists already")
        if condition.etag and condition.etag != old.etag:
            return PreconditionFailed(f"{quote(key)} has the ETag {old.etag}, not {quote(condition.etag)}")
        if condition.version not in (0, old.first_number):
            return PreconditionFailed(f"{quote(key)} has been replaced")
        if (
            deletes
            and key.startswith(names.BUCKETS)
            and self._draft.settings(self._draft.head(key)).versioning
        ):
            self._draft.flush()
            if listing.holds_anything(self._db, bucket := key.removeprefix(names.BUCKETS)):
                return PreconditionFailed(f"the bucket {quote(bucket)} is versioned, and is not empty")
        return None

    def _versioning(self, key: str) -> int:
        """Versions are never overwritten, not even if a recovery has missed the settings of their bucket."""
        setting = self._draft.settings(self._draft.bucket(key)).versioning
        return setting or (BucketSettings.SUSPENDED if self._draft.head(key).has_versions else 0)

    def _adds_marker(self, change: Change) -> bool:
        return change.version.deleted and not change.version_id and bool(self._versioning(change.version.key))

    def _count_missing_shards(self, change: Change) -> int:
        """Raises Unavailable unless every segment has its quorum as things are now."""
        version, circumstances = change.version, self._circumstances
        ids = [extent.segment_id for extent in version.extents]
        found = segment_rows.standing(self._db, ids, circumstances.down)
        wanted = SegmentState.PART if change.completes else SegmentState.SEALED
        if len(found) < len(ids) or any(state != wanted for state, _ in found.values()):
            cause = "a part was replaced meanwhile" if change.completes else "it stalled, and was given up"
            raise Unavailable(f"the write of {quote(version.key)} changed nothing: {cause}")
        least = min((count for _, count in found.values()), default=circumstances.shards)
        if least < circumstances.write_quorum:
            raise Unavailable(
                f"a segment of {quote(version.key)} has only {least} of {circumstances.shards} shards in "
                f"reach, and the write quorum is {circumstances.write_quorum}. Nothing was changed"
            )
        return sum(circumstances.shards - count for _, count in found.values())

    def _install(self, change: Change, old: Latest | None) -> Version:
        """Returns what the verdict is to describe."""
        key, draft = change.version.key, self._draft
        change.version.number = draft.next_number
        record = Record(version=change.version, owner=change.owner, verdict_id=change.verdict_id)
        version = record.version
        if old and (change.version_id or change.amends):
            version.key = old.key.decode()
        elif self._versioning(key) == BucketSettings.ENABLED:
            version.key = names.join(key, names.version_id(version.number))
        if self._adds_marker(change):
            version.deleted, version.marker = False, True
        elif version.deleted and old:
            version.marker = old.marker
        if old and change.amends:
            version.first_number = old.first_number
        if (lifecycle := version.bucket.lifecycle).rules and not lifecycle.since_number:
            lifecycle.since_number, lifecycle.since_ns = version.number, self._circumstances.modified_ns
        draft.add(record, change.contents)
        if change.amends is None:
            ids = (extent.segment_id for extent in version.extents)
            segment_rows.commit(self._db, ids, SegmentState.LIVE, version.key)
        if change.completes:
            uploads.close(self._db, key, change.owner)
        if change.as_of is None:
            self._last_changes[key] = version.number
        return version
