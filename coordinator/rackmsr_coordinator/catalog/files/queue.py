"""The repair queue. A coordinator moves or rebuilds a segment's shards only while it has a claim on it."""

from array import array
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, func, literal, or_, select, true, update

from rackmsr_coordinator.catalog.database import batches, lapsed, now, upsert
from rackmsr_coordinator.catalog.files import damage, loose, second_copies
from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.files.loose import File
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from rackmsr_coordinator.catalog.schema import (
    KEPT,
    LooseState,
    ShardState,
    loose_files,
    queue,
    segments,
    shards,
)

# A batch is small enough that a segment in more danger never waits long behind it.
_BATCH_SEGMENTS = 1000
_BATCH_SHARD_BYTES = 256 << 20


class Survey(NamedTuple):
    """What to queue: segments with damage from before `damaged_before`, or with a shard on a dead node."""

    down: Collection[int]
    dead: Collection[int]
    damaged_before: float
    # Nodes whose shards have nowhere to go, and are no reason to queue a segment.
    stranded: Collection[int] = ()


class Task(NamedTuple):
    segment: Stored
    urgent: bool


def due(db: Connection, survey: Survey) -> Sequence[int]:
    """Serials, some of them twice. Only reads, so that however many there are no writer waits."""
    marked = select(shards.c.segment).where(
        shards.c.damaged_at > 0, shards.c.damaged_at <= survey.damaged_before
    )
    found = array("q", db.scalars(marked.where((shards.c.node + 0).not_in(survey.stranded))))
    return found + array("q", on_nodes(db, [node for node in survey.dead if node not in survey.stranded]))


def due_since(db: Connection, survey: Survey, since: float) -> Sequence[int]:
    """Only the segments with damage after `since`, at a cost in proportion to those."""
    recent = shards.c.damaged_at > since, shards.c.damaged_at <= survey.damaged_before
    return array("q", db.scalars(select(shards.c.segment).where(*recent)))


def on_nodes(db: Connection, nodes: Collection[int]) -> Sequence[int]:
    return array("q", db.scalars(select(shards.c.segment).where(shards.c.node.in_(nodes))) if nodes else ())


def add(db: Connection, serials: Sequence[int], down: Collection[int], *, urgent: bool) -> None:
    """Those of them that are kept, each with the count of its missing shards."""
    is_missing = or_(shards.c.state != ShardState.SOUND, (shards.c.node + 0).in_(down))
    rows = (
        select(shards.c.segment, func.count().filter(is_missing), literal(urgent), literal(0.0))
        .where(shards.c.segment.in_(serials), damage.state_of(shards.c.segment).in_(KEPT))
        .group_by(shards.c.segment)
    )
    new = upsert(db, queue).from_select(["segment", "missing", "urgent", "claimed_until"], rows)
    changes = {"missing": new.excluded.missing, "urgent": queue.c.urgent | new.excluded.urgent}
    db.execute(new.on_conflict_do_update(index_elements=["segment"], set_=changes))


def claim_these(db: Connection, coordinator: str, serials: Sequence[int]) -> list[int]:
    """Those that are not in the queue already."""
    queued = set(db.scalars(select(queue.c.segment).where(queue.c.segment.in_(serials))))
    if free := [serial for serial in serials if serial not in queued]:
        add(db, free, (), urgent=False)
        _take(db, coordinator, free)
    return free


def claim(db: Connection, coordinator: str, busy: Collection[int] = ()) -> list[int]:
    """Take some of the segments that miss the most shards, other than those it is `busy` with."""
    size = select(segments.c.shard_bytes).where(segments.c.serial == queue.c.segment).scalar_subquery()
    free = or_(lapsed(queue.c.claimed_until, LEASE_SECONDS), queue.c.claimed_by == coordinator)
    head = (
        select(queue.c.segment, queue.c.missing, size)
        .where(free)
        .order_by(queue.c.missing.desc(), queue.c.segment.desc())
        .limit(_BATCH_SEGMENTS + len(busy))
    )
    rows = [row for row in db.execute(head, {"now": now(db)}) if row.segment not in busy][:_BATCH_SEGMENTS]
    taken: list[int] = []
    total = 0
    for serial, missing, shard_bytes in rows:
        if missing < rows[0].missing or total >= _BATCH_SHARD_BYTES:
            break
        taken.append(serial)
        total += shard_bytes or 0
    if taken:
        _take(db, coordinator, taken)
    return taken


def _take(db: Connection, coordinator: str, serials: Sequence[int]) -> None:
    mine = update(queue).where(queue.c.segment.in_(serials))
    db.execute(mine.values(claimed_by=coordinator, claimed_until=now(db) + LEASE_SECONDS))


_RENEW = update(queue).where(queue.c.claimed_by == bindparam("by")).values(claimed_until=bindparam("until"))


def renew(db: Connection, coordinator: str, until: float) -> None:
    db.execute(_RENEW, {"by": coordinator, "until": until})


def finish(db: Connection, coordinator: str, serials: Sequence[int]) -> None:
    """Targets that did not become shards may hold files all the same, also those of an earlier claimant."""
    mine = queue.c.claimed_by == coordinator, queue.c.segment.in_(serials)
    ids = select(segments.c.id).join(queue, queue.c.segment == segments.c.serial).where(*mine)
    left = loose_files.c.segment_id.in_(ids)
    loose.move(db, left & (loose_files.c.state == LooseState.TARGET), LooseState.COPY)
    db.execute(delete(queue).where(*mine))


def load(db: Connection, serials: Sequence[int]) -> list[Task]:
    """Those of these segments that are still kept."""
    found = [segment for segment in segment_rows.by_serials(db, serials) if segment.state in KEPT]
    urgent = set(
        db.scalars(select(queue.c.segment).where(queue.c.segment.in_(serials), queue.c.urgent == true()))
    )
    return [Task(segment, segment.serial in urgent) for segment in found]


def reserve(
    db: Connection, coordinator: str, planned: Sequence[tuple[Stored, Mapping[int, int]]]
) -> set[int]:
    """Enter the files that are about to be written. Returns the segments that are still this repair's."""
    mine = _still_claimed(db, coordinator, [segment.serial for segment, _ in planned])
    moves = [file for segment, nodes in planned if segment.serial in mine for file in _moves(segment, nodes)]
    loose.put(db, moves, LooseState.TARGET)
    return mine


def record_placed(
    db: Connection, coordinator: str, placed: Sequence[tuple[Stored, Mapping[int, int]]]
) -> None:
    """Each segment now has sound shards on these nodes, by position."""
    mine = _still_claimed(db, coordinator, [segment.serial for segment, _ in placed])
    placed = [(segment, nodes) for segment, nodes in placed if segment.serial in mine]
    changes = [
        {"serial": segment.serial, "index": position, "new_node": node}
        for segment, nodes in placed
        for position, node in nodes.items()
    ]
    if changes:
        shard = (shards.c.segment == bindparam("serial")) & (shards.c.position == bindparam("index"))
        sound = {"node": bindparam("new_node"), "state": ShardState.SOUND, "damaged_at": None}
        db.execute(update(shards).where(shard).values(sound), changes)
    moves = [(segment, file) for segment, nodes in placed for file in _moves(segment, nodes)]
    loose.remove(db, [file for _, file in moves])
    second_copies.displace(db, [(segment, file.position) for segment, file in moves])


def _moves(segment: Stored, nodes: Mapping[int, int]) -> list[File]:
    return [
        File(node, segment.id, index) for index, node in nodes.items() if node != segment.shards[index].node
    ]


def _still_claimed(db: Connection, coordinator: str, serials: Sequence[int]) -> set[int]:
    """Those that are kept, too."""
    query = select(queue.c.segment).where(
        queue.c.claimed_by == coordinator, damage.state_of(queue.c.segment).in_(KEPT)
    )
    return {s for batch in batches(serials) for s in db.scalars(query.where(queue.c.segment.in_(batch)))}


def has_urgent(db: Connection) -> bool:
    return db.scalar(select(queue.c.segment).where(queue.c.urgent == true()).limit(1)) is not None


def length(db: Connection) -> int:
    return db.execute(select(func.count()).select_from(queue)).scalar_one()


_HEAD = (
    select(
        select(segments.c.key).where(segments.c.serial == queue.c.segment).scalar_subquery(),
        queue.c.missing,
        queue.c.claimed_by,
    )
    .order_by(queue.c.missing.desc(), queue.c.segment.desc())
    .limit(bindparam("rows"))
)


def head(db: Connection, limit: int) -> list[tuple[str, int, str]]:
    """Key, missing shards and claimant of the segments at the front."""
    rows = db.execute(_HEAD, {"rows": limit})
    return [
        ((key or b"").partition(b"\0")[0].decode() or "(a pack)", missing, by or "")
        for key, missing, by in rows
    ]
