"""Which shards are missing. Each query costs in proportion to the damage, not to what is stored."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import (
    Connection,
    ScalarSelect,
    Select,
    Subquery,
    bindparam,
    exists,
    func,
    literal_column,
    or_,
    select,
    union_all,
    update,
)

from rackmsr_coordinator.catalog.database import batches, lapsed, now
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from rackmsr_coordinator.catalog.schema import KEPT, SegmentState, ShardState, queue, segments, shards


class Summary(NamedTuple):
    by_node: Counter[int]
    degraded_segments: int
    lost_segments: int


class Held(NamedTuple):
    """A shard that the catalog has on some node."""

    serial: int
    segment_id: bytes
    position: int
    state: int


def unreadable(down: Collection[int]) -> Subquery:
    """(segment, node, damaged_at) of every shard that is damaged or on one of these nodes."""
    # Were these plain columns, SQLite would serve a GROUP BY on one by walking its whole index.
    opaque = [
        (column + literal_column("0")).label(column.name) for column in (shards.c.segment, shards.c.node)
    ]
    columns = select(*opaque, shards.c.damaged_at)
    damaged = columns.where(shards.c.damaged_at > 0)
    if not down:
        return damaged.subquery()
    return union_all(damaged, columns.where(shards.c.node.in_(down), shards.c.state == 0)).subquery()


def state_of(serial: object) -> ScalarSelect[str]:
    """As a subquery rather than a join, which the database might start from the segments' side."""
    return select(segments.c.state).where(segments.c.serial == serial).scalar_subquery()


def summarize(db: Connection, down: Collection[int], tolerated: int) -> Summary:
    found = unreadable(down)
    kept = state_of(found.c.segment).in_(KEPT)
    by_node = db.execute(select(found.c.node, func.count()).where(kept).group_by(found.c.node))
    counts = Counter({node: count for node, count in by_node})  # noqa: C416
    if not counts:
        return Summary(counts, 0, 0)
    each = (
        select(found.c.segment, func.count().label("missing"))
        .where(kept)
        .group_by(found.c.segment)
        .subquery()
    )
    # A segment of no bytes can be rebuilt from the catalog alone.
    has_bytes = (
        select(segments.c.shard_bytes > 0).where(segments.c.serial == each.c.segment).scalar_subquery()
    )
    degraded, lost = db.execute(
        select(func.count(), func.count().filter(each.c.missing > tolerated, has_bytes)).select_from(each)
    ).one()
    return Summary(counts, degraded, lost)


def is_at_least(db: Connection, down: Collection[int], count: int) -> bool:
    """Whether so many shards are missing, at a cost in proportion to that number."""
    found = unreadable(down)
    query = select(found.c.segment).where(state_of(found.c.segment).in_(KEPT))
    return db.scalar(query.offset(count - 1).limit(1)) is not None


def beyond_repair(db: Connection, down: Collection[int], tolerated: int, limit: int) -> list[int]:
    """Segments that miss more shards than the code tolerates."""
    found = unreadable(down)
    query = select(found.c.segment).where(state_of(found.c.segment).in_(KEPT)).group_by(found.c.segment)
    return list(db.scalars(query.having(func.count() > tolerated).limit(limit)))


_LATEST = select(func.max(shards.c.damaged_at)).where(shards.c.damaged_at <= bindparam("moment"))
_ANY_AHEAD = select(shards.c.damaged_at).where(shards.c.damaged_at > bindparam("moment")).limit(1)


def is_dated_ahead(db: Connection) -> bool:
    """Whether a clock that was ahead has put off the repair of some damage."""
    return db.scalar(_ANY_AHEAD, {"moment": now(db) + LEASE_SECONDS}) is not None


def correct_dates(db: Connection) -> None:
    db.execute(update(shards).where(shards.c.damaged_at > now(db)).values(damaged_at=now(db)))


def latest(db: Connection) -> float | None:
    found: float | None = db.scalar(select(func.max(shards.c.damaged_at)).where(shards.c.damaged_at > 0))
    return found


def latest_before(db: Connection, moment: float) -> float | None:
    """When damage was last found before this moment."""
    found: float | None = db.scalar(_LATEST, {"moment": moment})
    return found


_OF_OWNER = (
    select(func.count())
    .select_from(segments.join(shards, shards.c.segment == segments.c.serial))
    .where(segments.c.owner == bindparam("owner"), segments.c.state == SegmentState.LIVE)
    .where(or_(shards.c.state != 0, (shards.c.node + 0).in_(bindparam("down", expanding=True))))
)


def count_in_object(db: Connection, owner: bytes, down: Collection[int]) -> int:
    return db.execute(_OF_OWNER, {"owner": owner, "down": list(down)}).scalar_one()


def mark(db: Connection, node: int, found: Sequence[tuple[bytes, int]], state: ShardState) -> None:
    """Note damage to these (segment id, position), if the catalog still has them on this node."""
    serial = select(segments.c.serial).where(segments.c.id == bindparam("segment_id")).scalar_subquery()
    change = update(shards).where(
        shards.c.segment == serial, shards.c.position == bindparam("index"), shards.c.node == node
    )
    change = change.values(state=state, damaged_at=func.coalesce(shards.c.damaged_at, now(db)))
    if found:
        db.execute(change, [{"segment_id": segment_id, "index": index} for segment_id, index in found])


def clear(db: Connection, node: int, found: Sequence[tuple[bytes, int, int]]) -> None:
    """Make these (segment id, position, state) sound, if they are still on this node and in that state."""
    serial = select(segments.c.serial).where(segments.c.id == bindparam("segment_id")).scalar_subquery()
    change = update(shards).where(
        shards.c.segment == serial,
        shards.c.position == bindparam("index"),
        shards.c.node == node,
        shards.c.state == bindparam("was"),
    )
    rows = [{"segment_id": segment_id, "index": index, "was": was} for segment_id, index, was in found]
    db.execute(change.values(state=ShardState.SOUND, damaged_at=None), rows)


def held_by(db: Connection, node: int, after: int, limit: int, states: Sequence[str] = KEPT) -> list[Held]:
    """The node's shards of segments with serials above `after`, in order."""
    query = _held(node, states).where(shards.c.segment > after).order_by(shards.c.segment)
    return [Held(*row) for row in db.execute(query.limit(limit))]


def held_among(db: Connection, node: int, serials: Collection[int]) -> list[Held]:
    queries = (_held(node, KEPT).where(shards.c.segment.in_(batch)) for batch in batches(serials))
    return [Held(*row) for query in queries for row in db.execute(query)]


def _held(node: int, states: Sequence[str]) -> Select[int, bytes, int, int]:
    segment_id = select(segments.c.id).where(segments.c.serial == shards.c.segment).scalar_subquery()
    query = select(shards.c.segment, segment_id, shards.c.position, shards.c.state)
    return query.where(shards.c.node == node, state_of(shards.c.segment).in_(states))


def being_written(db: Connection) -> set[int]:
    """The segments of the puts and repairs in progress."""
    pending = (segments.c.state == SegmentState.PENDING) & segments.c.held_until.is_not(None)
    claimed = select(queue.c.segment).where(queue.c.claimed_by > "")
    return set(db.scalars(union_all(select(segments.c.serial).where(pending), claimed)))


def load_of(db: Connection, nodes: Collection[int]) -> tuple[int, int]:
    """The shards and bytes on these nodes that must move before they can go."""
    size = select(segments.c.shard_bytes).where(segments.c.serial == shards.c.segment).scalar_subquery()
    in_progress = (segments.c.state == SegmentState.PENDING) & ~lapsed(segments.c.held_until, LEASE_SECONDS)
    staying = exists().where(segments.c.serial == shards.c.segment, segments.c.state.in_(KEPT) | in_progress)
    query = select(func.count(), func.sum(size)).where(shards.c.node.in_(nodes), staying)
    count, total = db.execute(query, {"now": now(db)}).one()
    return count, int(total or 0)
