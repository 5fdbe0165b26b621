"""Journal entries that are not yet in packs, and which nodes have copies of them."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Connection,
    bindparam,
    delete,
    func,
    insert,
    select,
    text,
    tuple_,
    update,
)

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.database import batches, upsert
from rackmsr_coordinator.catalog.keys import records
from rackmsr_coordinator.catalog.marks import Marks
from rackmsr_coordinator.catalog.schema import UNRECORDED, copies, entries, payloads
from rackmsr_proto.v1.storage_pb2 import Entry

# By node, the incarnation in which it was seen to have a copy.
Holders = dict[int, str]
# By node, the incarnation in which a copy counts. A node that is not given has none that counts.
Incarnations = Mapping[int, str]

_INSERT = insert(entries)
_INSERT_PAYLOAD = insert(payloads)
_INSERT_COPY = insert(copies)
_NUMBERS = bindparam("numbers", expanding=True, type_=BigInteger)
_KNOWN = select(entries.c.number, entries.c.recorded).where(entries.c.number.in_(_NUMBERS))
_PAYLOADS = select(payloads.c.entry, payloads.c.payload).where(payloads.c.entry.in_(_NUMBERS))
_COPIES = select(copies.c.entry, copies.c.node, copies.c.incarnation).where(copies.c.entry.in_(_NUMBERS))
_DROP_COPIES = delete(copies).where(copies.c.entry.in_(_NUMBERS))
_SET_RECORDED = (
    update(entries)
    .where(entries.c.number == bindparam("which"))
    .values(recorded=True, lacking=bindparam("short"))
)
_UNRECORDED = select(entries.c.number).where(text(UNRECORDED)).order_by(entries.c.number)
_OLDEST = select(func.min(entries.c.number))
_SPREAD = select(copies.c.node, copies.c.incarnation, func.count()).group_by(
    copies.c.node, copies.c.incarnation
)
_LACKING = select(func.sum(entries.c.lacking))


class Waiting(NamedTuple):
    number: int
    recorded: bool
    payload: bytes
    holders: Holders


class Summary(NamedTuple):
    missing_copies: int
    # The rest is of the entries that carry small objects, whose copies stand for those objects' shards.
    by_node: Counter[int]
    missing_shards: int
    degraded_entries: int


def add(db: Connection, entry: Entry, before: Marks) -> tuple[bytes, Marks]:
    """As unrecorded. Returns it serialized, and the marks as they now are."""
    payload = entry.SerializeToString()
    weight = len(payload) + records.RECORD_WEIGHT * len(entry.index.records)
    row = {"number": entry.number, "weight": weight, "has_contents": bool(entry.contents)}
    db.execute(_INSERT, {**row, "recorded": False, "lacking": 0})
    db.execute(_INSERT_PAYLOAD, {"entry": entry.number, "payload": payload})
    changes = {"last_number": max(before.last_number, entry.number), "backlog": before.backlog + weight}
    marks.save(db, **changes)
    return payload, before._replace(**changes)


def remove(db: Connection, numbers: Sequence[int]) -> None:
    """Their records are in packs, or outdated."""
    before, freed = marks.load(db), 0
    for batch in batches(numbers):
        freed += int(db.scalar(select(func.sum(entries.c.weight)).where(entries.c.number.in_(batch))) or 0)
        db.execute(delete(entries).where(entries.c.number.in_(batch)))
        db.execute(delete(payloads).where(payloads.c.entry.in_(batch)))
        db.execute(_DROP_COPIES, {"numbers": batch})
    marks.save(db, backlog=before.backlog - freed, packed=max([before.packed, *numbers]))


def known(db: Connection, numbers: Iterable[int]) -> dict[int, bool]:
    """Whether each is recorded."""
    return {
        n: recorded for batch in batches(numbers) for n, recorded in db.execute(_KNOWN, {"numbers": batch})
    }


def unrecorded(db: Connection) -> list[int]:
    return list(db.scalars(_UNRECORDED))


def oldest(db: Connection, most_weight: int, up_to: int) -> list[int]:
    """At least one, if there is any."""
    query = select(entries.c.number, entries.c.weight).where(entries.c.number <= up_to)
    most = most_weight // records.RECORD_WEIGHT + 1
    chosen: list[int] = []
    for number, weight in db.execute(query.order_by(entries.c.number).limit(most)).all():
        if (most_weight := most_weight - weight) < 0 and chosen:
            break
        chosen.append(number)
    return chosen


def horizon(db: Connection, found: Marks) -> int:
    """The number up to which journals may be trimmed."""
    first = db.scalar(_OLDEST)
    return found.packed if first is None else min(found.packed, first - 1)


def payloads_of(db: Connection, numbers: Iterable[int]) -> Iterator[tuple[int, bytes]]:
    for batch in batches(numbers):
        yield from ((number, payload) for number, payload in db.execute(_PAYLOADS, {"numbers": batch}))


def load(db: Connection, numbers: Sequence[int]) -> list[Waiting]:
    recorded = known(db, numbers)
    found = {n: Waiting(n, recorded[n], payload, {}) for n, payload in payloads_of(db, recorded)}
    for number, node, incarnation in db.execute(_COPIES, {"numbers": list(found)}):
        found[number].holders[node] = incarnation
    return list(found.values())


def set_recorded(db: Connection, holders: Mapping[int, Holders], wanted: int) -> None:
    """Each of these entries has the given copies, of the `wanted`."""
    if not (numbers := list(known(db, holders))):
        return
    for batch in batches(numbers):
        db.execute(_DROP_COPIES, {"numbers": batch})
    db.execute(_SET_RECORDED, [{"which": n, "short": max(0, wanted - len(holders[n]))} for n in numbers])
    rows = [
        {"entry": n, "node": node, "incarnation": seen} for n in numbers for node, seen in holders[n].items()
    ]
    if rows:
        db.execute(_INSERT_COPY, rows)


def copies_on(db: Connection, node: int) -> dict[int, str]:
    """By entry, the incarnation in which the node was seen to have it."""
    query = select(copies.c.entry, copies.c.incarnation).where(copies.c.node == node)
    return {number: incarnation for number, incarnation in db.execute(query)}  # noqa: C416


def add_copies(db: Connection, node: int, incarnation: str, numbers: Collection[int]) -> None:
    if numbers:
        rows = [{"entry": number, "node": node, "incarnation": incarnation} for number in numbers]
        db.execute(upsert(db, copies).on_conflict_do_nothing(), rows)


def stamp_copies(db: Connection, node: int, incarnation: str, numbers: Iterable[int]) -> int:
    """Returns how many of them there still are."""
    change = update(copies).where(copies.c.node == node).values(incarnation=incarnation)
    return sum(db.execute(change.where(copies.c.entry.in_(batch))).rowcount for batch in batches(numbers))


def summarize(db: Connection, sound: Incarnations) -> Summary:
    spread, by_node = _spread(db, sound), Counter[int]()
    if not (missing := sum(spread.values()) + int(db.scalar(_LACKING) or 0)):
        return Summary(0, by_node, 0, 0)
    carrying = _SPREAD.join(entries, entries.c.number == copies.c.entry).where(entries.c.has_contents)
    for node, seen, count in db.execute(carrying):
        by_node[node] += count * ((node, seen) in spread)
    lacking = int(db.scalar(_LACKING.where(entries.c.has_contents)) or 0)
    degraded = db.execute(select(func.count()).where(entries.c.has_contents, _is_short(spread))).scalar_one()
    return Summary(missing, by_node, by_node.total() + lacking, degraded)


def short_of_copies(db: Connection, sound: Incarnations) -> list[int]:
    query = select(entries.c.number).where(_is_short(_spread(db, sound)))
    return list(db.scalars(query.order_by(entries.c.number)))


def missing_copies(db: Connection, number: int, sound: Incarnations) -> int:
    lacking = db.scalar(select(entries.c.lacking).where(entries.c.number == number)) or 0
    return lacking + sum(
        sound.get(node) != seen for _, node, seen in db.execute(_COPIES, {"numbers": [number]})
    )


def are_news(db: Connection, found: Sequence[Entry], before: Marks) -> list[bool]:
    """For each of a node's entries, whether it tells the catalog something that it does not know."""
    listed = known(db, [entry.number for entry in found])
    doubtful = {e.number: e for e in found if e.number not in listed and before.voided < e.number}
    keys = {record.version.key.encode() for entry in doubtful.values() for record in entry.index.records}
    current = {key: each.record.number for key, each in records.load(db, keys).items()}

    def is_news(entry: Entry) -> bool:
        versions = (record.version for record in entry.index.records)
        return entry.number > before.packed or any(
            v.number > current.get(v.key.encode(), 0) for v in versions
        )

    return [entry.number in doubtful and is_news(entry) for entry in found]


def _spread(db: Connection, sound: Incarnations) -> dict[tuple[int, str], int]:
    """How many copies there are of each node and incarnation that does not count."""
    return {(node, seen): count for node, seen, count in db.execute(_SPREAD) if sound.get(node) != seen}


def _is_short(unsound: Collection[tuple[int, str]]) -> ColumnElement[bool]:
    affected = select(copies.c.entry).where(tuple_(copies.c.node, copies.c.incarnation).in_(list(unsound)))
    return (entries.c.lacking > 0) | entries.c.number.in_(affected) if unsound else entries.c.lacking > 0
