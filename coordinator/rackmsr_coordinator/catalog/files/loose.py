"""Files outside their segments' placements: a repair's targets, second copies, and the trash.

A file of a segment that is kept never goes straight to the trash. It is a copy first, and goes only once the
shard has been seen in its proper place, since this catalog may be an old one.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, bindparam, delete, func, select, update

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.database import batches, upsert
from rackmsr_coordinator.catalog.schema import LooseState, loose_files

BATCH = 500


class File(NamedTuple):
    node: int
    segment_id: bytes
    position: int


# By file, the stamp with which it was read.
Stamped = dict[File, int]

_COLUMNS = [loose_files.c[name] for name in File._fields]
# Opaque, so that the database walks the primary key, which has the order.
_IN_STATE = func.coalesce(loose_files.c.state, "") == bindparam("state")
_ON_NODE = (
    select(*_COLUMNS, loose_files.c.stamp)
    .where(_IN_STATE, loose_files.c.node == bindparam("node"), loose_files.c.segment_id > bindparam("after"))
    .order_by(loose_files.c.segment_id)
    .limit(BATCH)
)
_NEWEST = (
    select(loose_files.c.state, loose_files.c.node, func.max(loose_files.c.stamp))
    .where(loose_files.c.state.in_([LooseState.COPY, LooseState.TRASH]))
    .where(loose_files.c.node.in_(bindparam("nodes", expanding=True)))
    .group_by(loose_files.c.state, loose_files.c.node)
)
_IS_FILE = [column == bindparam(f"{column.name}_") for column in _COLUMNS]
_REMOVE = delete(loose_files).where(*_IS_FILE)
_REMOVE_UNCHANGED = _REMOVE.where(loose_files.c.stamp == bindparam("stamp_"))


def put(db: Connection, files: Collection[File], state: LooseState, *, replace: bool = True) -> None:
    if files:
        add, values = upsert(db, loose_files), {"state": state.value, "stamp": marks.stamp(db)}
        add = (
            add.on_conflict_do_update(index_elements=_COLUMNS, set_=values)
            if replace
            else add.on_conflict_do_nothing()
        )
        db.execute(add, [file._asdict() | values for file in files])


def move(db: Connection, condition: ColumnElement[bool], state: LooseState) -> None:
    if db.scalar(select(loose_files.c.node).where(condition).limit(1)) is not None:
        db.execute(update(loose_files).where(condition).values(state=state, stamp=marks.stamp(db)))


def remove(db: Connection, files: Collection[File]) -> None:
    if files:
        db.execute(_REMOVE, list(map(_named, files)))


def remove_unchanged(db: Connection, files: Stamped) -> None:
    if files:
        db.execute(_REMOVE_UNCHANGED, [_named(file) | {"stamp_": stamp} for file, stamp in files.items()])


def newest(db: Connection, nodes: Sequence[int]) -> dict[tuple[str, int], int]:
    """By state and node, the latest stamp of the copies and the trash. Other nodes' rows cost nothing."""
    return {(state, node): stamp for state, node, stamp in db.execute(_NEWEST, {"nodes": nodes})}


def trash_on(db: Connection, node: int, after: bytes = b"") -> Stamped:
    """The next files, of segments with ids above `after`."""
    rows = db.execute(_ON_NODE, {"node": node, "state": LooseState.TRASH.value, "after": after})
    return {File(*row[:3]): row.stamp for row in rows}


def copied_segments(db: Connection, node: int, after: bytes) -> list[bytes]:
    """The next segments of which the node has a copy."""
    found = loose_files.c.segment_id
    query = select(found).where(
        loose_files.c.node == node, func.coalesce(loose_files.c.state, "") == LooseState.COPY
    )
    return list(db.scalars(query.where(found > after).order_by(found).limit(BATCH)))


def of_segments(db: Connection, ids: Iterable[bytes]) -> dict[File, tuple[str, int]]:
    """With each one's state and stamp."""
    query = select(*_COLUMNS, loose_files.c.state, loose_files.c.stamp).order_by(*_COLUMNS)
    return {
        File(*row[:3]): (row.state, row.stamp)
        for batch in batches(ids)
        for row in db.execute(query.where(loose_files.c.segment_id.in_(batch)))
    }


def _named(file: File) -> dict[str, object]:
    return {f"{name}_": value for name, value in file._asdict().items()}
