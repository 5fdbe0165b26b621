"""Packs: how much of each is still needed, and the moment at which records move into a new one."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, func, insert, select, text, update

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.database import batches
from rackmsr_coordinator.catalog.files import orphans
from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.files.segments import Stored, Written
from rackmsr_coordinator.catalog.keys import entries, records
from rackmsr_coordinator.catalog.keys.records import Latest
from rackmsr_coordinator.catalog.schema import SegmentState, packs, segments
from rackmsr_coordinator.catalog.schema import records as record_table
from rackmsr_proto.errors import Unavailable
from rackmsr_proto.v1.storage_pb2 import Entry

_CANDIDATES = 500

_IN_USE = select(packs.c.segment, packs.c.weight, packs.c.dead_percent).where(text("packs.in_use = true"))
_WASTEFUL = (
    _IN_USE.where(packs.c.dead_percent >= bindparam("least"))
    .order_by(packs.c.dead_percent.desc())
    .limit(_CANDIDATES)
)
_LIGHT = _IN_USE.where(packs.c.weight < bindparam("most")).order_by(packs.c.weight).limit(_CANDIDATES)
_ANY_UNUSED = select(packs.c.segment).where(text("packs.in_use = false")).limit(1)


class Usage(NamedTuple):
    serial: int
    weight: int
    dead_percent: int


class Sources(NamedTuple):
    """The homes that a new pack is to take the records of."""

    entries: Sequence[int] = ()
    packs: Sequence[int] = ()


def add(db: Connection, serial: int) -> None:
    """Before any of it is written."""
    if db.scalar(select(packs.c.segment).where(packs.c.segment == serial)) is None:
        empty = {"total_bytes": 1, "live_bytes": 0, "weight": 0, "dead_percent": 100}
        db.execute(insert(packs), {"segment": serial, "in_use": False, **empty})


def put_in_use(
    db: Connection, serial: int, total_bytes: int, state: SegmentState = SegmentState.PACK
) -> None:
    """With no record yet. `records.swap` adds them."""
    add(db, serial)
    db.execute(
        update(packs).where(packs.c.segment == serial).values(in_use=True, total_bytes=max(1, total_bytes))
    )
    db.execute(
        update(segments).where(segments.c.serial == serial).values(state=state, held_until=None, key=b"")
    )


def candidates(db: Connection, least_dead_percent: int, light_weight: int) -> tuple[list[Usage], list[Usage]]:
    """The most wasteful packs, and the lightest."""
    wasteful = db.execute(_WASTEFUL, {"least": least_dead_percent}).all()
    light = db.execute(_LIGHT, {"most": light_weight}).all()
    return list(map(Usage._make, wasteful)), list(map(Usage._make, light))


def with_objects(db: Connection, serials: Collection[int]) -> set[int]:
    """Those of these packs whose bytes are needed. The rest can be written anew from the catalog alone."""
    holder = record_table.c.holder
    query = select(holder).where(record_table.c.start >= 0, record_table.c.size > 0).distinct()
    return {serial for batch in batches(serials) for serial in db.scalars(query.where(holder.in_(batch)))}


def live_bytes(db: Connection, sources: Sources) -> int | None:
    """None if they have no live record."""
    total = select(func.sum(record_table.c.stored_bytes))
    sums = [
        db.scalar(total.where(column.in_(batch)))
        for column, homes in zip((record_table.c.entry, record_table.c.holder), sources, strict=True)
        for batch in batches(homes)
    ]
    return None if all(each is None for each in sums) else int(sum(filter(None, sums)))


def live_records(db: Connection, sources: Sources) -> list[Latest]:
    """In the order in which their bytes lie, each with its version."""
    found = [
        record
        for column, homes in zip((record_table.c.entry, record_table.c.holder), sources, strict=True)
        for batch in batches(homes)
        for record in records.where(db, column.in_(batch))
    ]
    found.sort(key=lambda record: (record.entry or 0, record.holder or 0, record.start or 0, record.key))
    return [
        r if r.version else r._replace(version=records.version_of(db, r).SerializeToString()) for r in found
    ]


def install(
    db: Connection,
    written: Written,
    moves: Sequence[tuple[Latest, Latest]],
    sources: Sources,
    quorum: tuple[int, Collection[int]],
) -> None:
    """Point each record at its place in the new pack, unless it has changed since it was read.

    `quorum` is the shards that the pack must have now, and the nodes that are down.
    """
    segment_rows.seal(db, written)
    state, in_reach = segment_rows.standing(db, [written.id], quorum[1]).get(
        written.id, (SegmentState.GONE, 0)
    )
    if state == SegmentState.PACK:  # The first answer was lost, or a recovery has taken it in.
        return
    if state != SegmentState.SEALED or in_reach < quorum[0]:
        raise Unavailable("a pack lost shards before it could be put to use, and is dropped")
    put_in_use(db, written.serial, sum(new.stored_bytes for _, new in moves))
    current = {key: each.record for key, each in records.load(db, {old.key for old, _ in moves}).items()}
    olds, news, outdated = [], [], []
    for old, new in moves:
        if (found := current.get(old.key)) and (found.number, found.home) == (old.number, old.home):
            olds.append(found)
            news.append(found.moved_to(new))
        else:
            outdated.append(new)
    records.swap(db, olds, news)
    records.cast_shadows(db, outdated)
    # An old copy of this catalog would take the new pack for an unfinished one, and collect it. So before the
    # old packs go, the journals get an entry that such a copy does not know.
    witness = None
    if sources.packs:
        before = marks.load(db)
        entries.add(db, Entry(number=(witness := before.last_number + 1)), before)
    release(db, sources, witness)


def release(db: Connection, sources: Sources, outdated_by: int | None = None) -> None:
    """Let go of those that hold no live record. Every entry that outdated a record there is recorded."""

    def emptied(homes: Sequence[int], name: str) -> list[int]:
        column = record_table.c[name]
        query = select(column).distinct()
        needed = {home for batch in batches(homes) for home in db.scalars(query.where(column.in_(batch)))}
        return [home for home in homes if home not in needed]

    if numbers := emptied(sources.entries, "entry"):
        entries.remove(db, numbers)
    for batch in batches(emptied(sources.packs, "holder")):
        db.execute(update(packs).where(packs.c.segment.in_(batch)).values(in_use=False))
        # A reader that finds its pack gone looks its record up again, so it needs no grace.
        states = (SegmentState.PACK, SegmentState.TOMBSTONE)
        segment_rows.discard(
            db, segments.c.serial.in_(batch), *states, outdated_by=outdated_by, grace_seconds=0
        )


def may_drop_deletions(db: Connection, voided: int) -> bool:
    """Shadows tell what packs in use hold. Any other pack, and any orphan, may hold anything."""
    return records.can_drop(db, voided) and db.scalar(_ANY_UNUSED) is None and not orphans.count(db)[0]


def drop_deletions(db: Connection, voided: int) -> int:
    return records.drop_deletions(db, voided) if may_drop_deletions(db, voided) else 0


def is_pack(segment: Stored) -> bool:
    return bool(segment.descriptor) and segment.message.HasField("index_start")
