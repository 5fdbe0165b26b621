"""The moment at which a write takes effect, or is refused for good."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.keys import entries, records, uploads, verdicts
from rackmsr_coordinator.catalog.keys.records import Current, Latest
from rackmsr_coordinator.catalog.keys.verdicts import Verdict
from rackmsr_coordinator.catalog.marks import Marks
from rackmsr_coordinator.catalog.schema import SegmentState
from rackmsr_proto.errors import PreconditionFailed, RackmsrError, Unavailable
from rackmsr_proto.frames import Buffer
from rackmsr_proto.keys import quote
from rackmsr_proto.v1.storage_pb2 import Condition, Entry, Record, Version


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
        self._entry = Entry(number=self._marks.last_number + len(changes))
        self._contents = bytearray()
        self._stored = records.load(db, {change.version.key.encode() for change in changes})
        self._current = dict(self._stored)
        self._outdated: list[Latest] = []

    def run(self) -> Committed:
        db, entry = self._db, self._entry
        known = verdicts.load(db, {change.verdict_id for change in self._changes})
        given: dict[bytes, Verdict] = {}
        told = []
        for change in self._changes:
            earlier = given.get(change.verdict_id) or known.get(change.verdict_id) or Verdict(None)
            verdict, is_final = (earlier, True) if earlier.outcome is not None else self._decide(change)
            told.append(verdict)
            kept = (verdict if is_final else earlier)._replace(for_good=earlier.for_good or change.retry)
            if kept != earlier:
                given[change.verdict_id] = kept
        verdicts.save(db, given, known, self._marks.last_number)
        if not entry.index.records:
            return Committed(told, None, b"", self._marks)

        changed = [key for key, current in self._current.items() if current is not self._stored.get(key)]
        olds = [self._stored[key].record for key in changed if key in self._stored]
        records.swap(db, olds, [self._current[key].record for key in changed])
        records.retire(db, self._outdated, entry.number)
        entry.contents = bytes(self._contents)
        payload, after = entries.add(db, entry, self._marks)
        return Committed(told, entry.number, payload, after)

    def _decide(self, change: Change) -> tuple[Verdict, bool]:
        """The answer, and whether it holds for every try."""
        current = self._current.get(change.version.key.encode())
        old = current.record if current and not current.record.deleted else None
        awaits = current.awaits if current else None
        if change.completes and old and (old.owner, old.etag) == (change.owner, change.version.etag):
            return Verdict.done(records.version_of(self._db, old), awaits), True  # An identical repeat.
        if refusal := change.refusal or self._refusal(change, old):
            return Verdict.refused(refusal, awaits), change.refusal_is_final
        if change.is_probe:
            return Verdict(None), False
        try:
            missing_shards = self._count_missing_shards(change)
        except Unavailable as error:
            return Verdict.refused(error), False
        if change.obstacle:
            return Verdict.refused(change.obstacle), False
        version = change.version
        version.modified_ns = self._circumstances.modified_ns
        if change.part:
            uploads.add_part(self._db, change.owner, change.part, version)
            return Verdict.done(version, None, missing_shards), True
        self._install(change, current)
        return Verdict.done(version, self._entry.number, missing_shards), True

    def _refusal(self, change: Change, old: Latest | None) -> RackmsrError | None:
        key, condition = change.version.key, change.condition
        if (change.part or change.completes) and not uploads.is_open(self._db, key, change.owner):
            return uploads.not_found(key)
        if old is None:
            return records.not_found(key) if change.version.deleted or condition.etag else None
        if condition.absent:
            return PreconditionFailed(f"{quote(key)} exists already")
        if condition.etag and condition.etag != old.etag:
            return PreconditionFailed(f"{quote(key)} has the ETag {old.etag}, not {quote(condition.etag)}")
        return None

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

    def _install(self, change: Change, current: Current | None) -> None:
        version, entry = change.version, self._entry
        version.number = self._marks.last_number + 1 + len(entry.index.records)
        record = Record(version=version, owner=change.owner, verdict_id=change.verdict_id)
        if change.contents:
            record.start = len(self._contents)
            self._contents += change.contents
        entry.index.records.append(record)
        ids = (extent.segment_id for extent in version.extents)
        segment_rows.commit(self._db, ids, SegmentState.LIVE, version.key)
        if change.completes:
            uploads.close(self._db, version.key, change.owner)
        if current:
            self._outdated.append(current.record)
        self._current[version.key.encode()] = Current(Latest.of(record, entry=entry.number), entry.number)
