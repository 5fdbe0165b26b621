"""Takes in the records that a recovery finds, in any order. The highest number of each key holds."""

from collections.abc import Callable, Collection, Sequence

from sqlalchemy import Connection, exists, func, insert, select, text, tuple_

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.database import batches
from rackmsr_coordinator.catalog.files import damage, orphans
from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.files.orphans import BATCH, ORPHANED
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.keys import entries, names, packs, records, uploads, verdicts, versions
from rackmsr_coordinator.catalog.keys.records import Latest
from rackmsr_coordinator.catalog.keys.verdicts import Verdict
from rackmsr_coordinator.catalog.schema import UNRECORDED, SegmentState, ShardState, copies, segments
from rackmsr_coordinator.catalog.schema import entries as entry_table
from rackmsr_coordinator.catalog.schema import records as record_table
from rackmsr_proto.v1.peer_pb2 import JournalReport
from rackmsr_proto.v1.storage_pb2 import Entry, Index

_UNCLAIMED = (SegmentState.ORPHAN, SegmentState.SEALED)
# A tombstone takes a file on every node for one record. Counting it as this much has it compacted first.
_TOMBSTONE_BYTES = 4096


def begin(db: Connection, reports: Sequence[JournalReport]) -> int:
    """Take over the journals' marks. Returns the era by which this recovery knows its findings."""
    before = marks.jump(db, max(report.highest for report in reports))
    packed = max(before.packed, *(report.packed for report in reports))
    marks.save(db, packed=packed, voided=max(before.voided, *(report.voided for report in reports)))
    return before.era


def unclaimed(db: Connection, after: int) -> list[Stored]:
    """The next segments that may be packs which the catalog has not taken in."""
    sealed = (segments.c.state == SegmentState.SEALED) & segments.c.held_until.is_not(None)
    query = (
        select(segments.c.serial).where(segments.c.serial > after).order_by(segments.c.serial).limit(BATCH)
    )
    serials = [serial for condition in (ORPHANED, sealed) for serial in db.scalars(query.where(condition))]
    return segment_rows.by_serials(db, sorted(serials)[:BATCH])


def has_enough_shards(db: Connection, serial: int, down: Collection[int]) -> bool:
    segment = segment_rows.by_serial(db, serial)
    return bool(segment.shards) and _in_reach(segment, down) >= segment.geometry.k


def adopt_pack(db: Connection, serial: int, index: Index, era: int, down: Collection[int]) -> None:
    pack = segment_rows.by_serial(db, serial)
    if pack.state not in _UNCLAIMED:
        return
    found = [Latest.of(record, holder=serial) for record in index.records]
    packs.put_in_use(db, serial, sum(each.stored_bytes for each in found))
    strengths, packed = {serial: _in_reach(pack, down)}, marks.load(db).packed

    def is_better_than(old: Latest) -> bool:
        """One of two packs with the same record may be what was left of a write that failed."""
        if old.holder is None:
            return (old.entry or 0) <= packed  # The catalog is a copy from before that entry was packed.
        if old.holder not in strengths:
            strengths[old.holder] = _in_reach(segment_rows.by_serial(db, old.holder), down)
        return strengths[serial] > strengths[old.holder]

    _adopt(db, found, era, is_better_than)


def adopt_entries(db: Connection, found: Sequence[Entry], node: int, incarnation: str, era: int) -> None:
    """Of one node's journal. Those that are new count as unrecorded, until their copies have been counted."""
    before = marks.observe(db, max(entry.number for entry in found))
    adopted = [entry for entry, news in zip(found, entries.are_news(db, found, before), strict=True) if news]
    for entry in adopted:
        _, before = entries.add(db, entry, before)
    latest = [Latest.of(record, entry=entry.number) for entry in adopted for record in entry.index.records]
    # A pack that has the same record may never have been put to use. The entry is as it was acknowledged.
    _adopt(db, latest, era, lambda old: old.holder is not None)
    given = {
        record.verdict_id: Verdict.done(record.version, entry.number)
        for entry in adopted
        for record in entry.index.records
    }
    verdicts.save(db, given, verdicts.load(db, given), before.last_number)
    waiting = entries.known(db, [entry.number for entry in found])
    entries.add_copies(
        db, node, incarnation, [number for number, recorded in waiting.items() if not recorded]
    )


def adopted_entries(db: Connection) -> list[int]:
    """Those that are unrecorded and yet have copies, as only a recovery leaves them."""
    has_copies = exists().where(copies.c.entry == entry_table.c.number)
    query = select(entry_table.c.number).where(text(UNRECORDED), has_copies)
    return list(db.scalars(query.order_by(entry_table.c.number)))


def orphan_anchors(db: Connection, before: tuple[bytes, int]) -> list[tuple[bytes, int, int]]:
    """(key, version, serial), falling, so that each key's newest comes first."""
    query = (
        select(segments.c.key, segments.c.version, segments.c.serial)
        .where(ORPHANED, tuple_(segments.c.key, segments.c.version) < before, segments.c.version.is_not(None))
        .order_by(segments.c.key.desc(), segments.c.version.desc())
    )
    return [(row.key, row.version, row.serial) for row in db.execute(query.limit(BATCH))]


def adopt_anchor(db: Connection, serial: int, era: int, down: Collection[int]) -> bool:
    """Of format 1, whose anchors do not say whether they were committed. False if it is incomplete."""
    anchor = segment_rows.by_serial(db, serial)
    if anchor.state != SegmentState.ORPHAN:
        return True
    version = anchor.message.version
    key, ids = version.key.encode(), {anchor.id, *(extent.segment_id for extent in version.extents)}
    facts = (
        version.deleted,
        key,
        version.number,
        version.number,
        version.size,
        version.etag,
        version.modified_ns,
    )
    new = Latest(*facts, None, serial, None, None if version.deleted else anchor.owner, None, 1, found_in=era)
    old = records.load(db, [key]).get(key)
    if old and version.number <= old.record.number:
        # A newer anchor that is incomplete for now may need these very segments.
        newer = (segments.c.key == key) & (segments.c.version > version.number)
        if db.scalar(select(segments.c.serial).where(ORPHANED, newer).limit(1)) is None:
            records.cast_shadows(db, [new])
            _discard_unclaimed(db, ids, old.awaits)
        return True
    # One copy proves a deletion. A put needs k shards of everything, or it may have been one that failed.
    if version.deleted:
        packs.put_in_use(db, serial, _TOMBSTONE_BYTES, SegmentState.TOMBSTONE)
    else:
        found = segment_rows.by_ids(db, ids)
        if len(found) < len(ids) or not all(
            s.descriptor and _in_reach(s, down) >= s.geometry.k for s in found
        ):
            return False
    olds = [old.record] if old else []
    versions.replace(db, olds, [new])
    records.retire(db, olds, None)
    if not version.deleted:
        segment_rows.commit(db, ids, SegmentState.LIVE, version.key)
        uploads.close(db, version.key, anchor.owner)
    return True


def conclude(db: Connection) -> None:
    """Put the counter above every record that was found, and count all entries before it as seen to."""
    after = marks.jump(db, db.scalar(select(func.max(record_table.c.number))) or 0)
    marks.save(db, packed=after.last_number)


def count_found(db: Connection, era: int) -> dict[bool, int]:
    """By whether they are deletions. The store's own keys are left out."""
    found = (
        (record_table.c.found_in == era)
        & (record_table.c.key >= names.FIRST_USER_KEY)
        & ~record_table.c.marker
    )
    query = select(record_table.c.deleted, func.count()).where(found).group_by(record_table.c.deleted)
    return {False: 0, True: 0} | {deleted: count for deleted, count in db.execute(query)}  # noqa: C416


def incomplete_keys(db: Connection, down: Collection[int], tolerated: int, limit: int) -> list[str]:
    lost = [names.users(key).decode() for key in orphans.keys_with_lost_segments(db, limit)]
    return [*lost, *records.keys_in(db, damage.beyond_repair(db, down, tolerated, limit), limit)]


def _adopt(
    db: Connection, found: Sequence[Latest], era: int, is_better_than: Callable[[Latest], bool]
) -> None:
    stored = {key: each.record for key, each in records.load(db, {each.key for each in found}).items()}
    current = dict(stored)
    for new in found:
        old = current.get(new.key)
        if old is None or old.number < new.number:
            current[new.key] = new._replace(found_in=era)
            _claim_segments(db, new)
            records.retire(db, [records.outdated_by(old, new)] if old else [], new.entry)
        elif old.number > new.number:
            records.cast_shadows(db, [new])
            if new.owner:
                _discard_unclaimed(db, [e.segment_id for e in records.version_of(db, new).extents], old.entry)
        elif is_better_than(old):
            current[new.key] = old.moved_to(new)
            records.cast_shadows(db, [old])
        else:
            records.cast_shadows(db, [new])
    changed = [key for key, record in current.items() if record is not stored.get(key)]
    versions.replace(db, [stored[key] for key in changed if key in stored], [current[key] for key in changed])


def _claim_segments(db: Connection, record: Latest) -> None:
    """The record proves that its write was committed, so it holds even if its segments are not found."""
    if not record.owner:
        return
    version = records.version_of(db, record)
    ids = [extent.segment_id for extent in version.extents]
    states = {which: state for which, (state, _) in segment_rows.standing(db, ids, ()).items()}
    usable = (*_UNCLAIMED, SegmentState.PART, SegmentState.GARBAGE, SegmentState.LIVE)
    segment_rows.commit(
        db, (each for each in states if states[each] in usable), SegmentState.LIVE, version.key
    )
    orphans.set_lost(db, [each for each in states if states[each] not in usable], record.key)
    row = {"key": record.key, "owner": record.owner, "state": SegmentState.LOST.value}
    if unknown := [{"id": which, **row} for which in ids if which not in states]:
        db.execute(insert(segments), unknown)
    uploads.close(db, names.split(version.key)[0], record.owner)
    if version.first_number:  # In format 1, the last segment has the record from before this change of tags.
        anchors = (each for each in segment_rows.by_ids(db, ids[-1:]) if each.message.HasField("version"))
        records.cast_shadows(db, [record._replace(holder=each.serial) for each in anchors])


def _discard_unclaimed(db: Connection, ids: Collection[bytes], outdated_by: int | None) -> None:
    for batch in batches(ids):
        segment_rows.discard(db, segments.c.id.in_(batch), *_UNCLAIMED, outdated_by=outdated_by)


def _in_reach(segment: Stored, down: Collection[int]) -> int:
    return sum(shard.state == ShardState.SOUND and shard.node not in down for shard in segment.shards)
