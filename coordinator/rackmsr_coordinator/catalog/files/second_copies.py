"""What to make of files that nodes hold and the catalog does not have there."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, select, update

from rackmsr_coordinator.catalog.database import now
from rackmsr_coordinator.catalog.files import loose
from rackmsr_coordinator.catalog.files import segments as segment_rows
from rackmsr_coordinator.catalog.files.loose import File, Stamped
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.schema import (
    KEPT,
    LooseState,
    SegmentState,
    ShardState,
    queue,
    segments,
    shards,
)

_UNDESCRIBED = (SegmentState.PENDING, SegmentState.LOST)


class Sorted(NamedTuple):
    unknown: list[File]
    # Of segments that the catalog knows by name only.
    undescribed: list[File]
    # Of segments that are on their way out.
    late: list[File]
    elsewhere: list[File]


class Case(NamedTuple):
    segment: Stored
    copies: Stamped


def sort_files(db: Connection, files: Sequence[File]) -> Sorted:
    """Of one node. Leaves out the files that are where the catalog has them."""
    query = select(segments.c.id, segments.c.serial, segments.c.state)
    known = {row.id: row for row in db.execute(query.where(segments.c.id.in_([f.segment_id for f in files])))}
    here = select(shards.c.segment, shards.c.position).where(
        shards.c.node == files[0].node, shards.c.segment.in_([row.serial for row in known.values()])
    )
    expected = {tuple(row) for row in db.execute(here)}
    result = Sorted([], [], [], [])
    for file in files:
        if (row := known.get(file.segment_id)) is None:
            result.unknown.append(file)
        elif row.state in _UNDESCRIBED:
            result.undescribed.append(file)
            if (row.serial, file.position) not in expected:
                result.unknown.append(file)
        elif (row.serial, file.position) not in expected:
            (result.elsewhere if row.state in (*KEPT, SegmentState.ORPHAN) else result.late).append(file)
    # One that could not even be identified is known once it has been put in the trash.
    condemned = loose.of_segments(db, {file.segment_id for file in result.unknown} - known.keys())
    result.unknown[:] = [file for file in result.unknown if file not in condemned]
    return result


def take_note(db: Connection, files: Sequence[File]) -> None:
    """Enter those of one node's files that are out of place as loose."""
    found = sort_files(db, files)
    loose.put(db, found.late, LooseState.TRASH, replace=False)
    loose.put(db, found.elsewhere, LooseState.COPY, replace=False)


def cases(db: Connection, ids: Sequence[bytes]) -> list[Case]:
    """Leaves out the segments that a repair is at work on."""
    found = segment_rows.by_ids(db, ids)
    claimed = select(queue.c.segment).where(queue.c.segment.in_([each.serial for each in found]))
    busy = set(db.scalars(claimed.where(queue.c.claimed_by.is_not(None))))
    by_id = {each.id: Case(each, {}) for each in found if each.serial not in busy and each.shards}
    for file, (state, stamp) in loose.of_segments(db, by_id).items():
        if state == LooseState.COPY:
            by_id[file.segment_id].copies[file] = stamp
    return list(by_id.values())


def settle(
    db: Connection,
    verdicts: Sequence[tuple[Case, Sequence[File], Mapping[int, int]]],
    sound: Collection[File],
) -> None:
    """For each case that still stands: trash these copies, and have these positions on these nodes.

    `sound` are the copies that have just been verified.
    """
    now_standing = {case.segment.id: case for case in cases(db, [case.segment.id for case, _, _ in verdicts])}
    standing = [verdict for verdict in verdicts if now_standing.get(verdict[0].segment.id) == verdict[0]]
    loose.put(db, [file for _, needless, _ in standing for file in needless], LooseState.TRASH)
    for case, _, moves in standing:
        _move(db, case.segment, moves, sound)


def _move(db: Connection, segment: Stored, moves: Mapping[int, int], sound: Collection[File]) -> None:
    files = [File(node, segment.id, position) for position, node in moves.items()]
    # An order to delete such a file may be on its way.
    if not files or any(file not in sound for file in loose.of_segments(db, [segment.id]).keys() & files):
        return
    for file in files:
        change = update(shards).where(shards.c.segment == segment.serial, shards.c.position == file.position)
        state, since = (ShardState.SOUND, None) if file in sound else (ShardState.MISSING, now(db))
        db.execute(change.values(node=file.node, state=state, damaged_at=since))
    loose.remove(db, files)
    displace(db, [(segment, position) for position in moves])


def displace(db: Connection, places: Sequence[tuple[Stored, int]]) -> None:
    """The shards at these positions have moved away from where `Stored` has them."""
    by_state: dict[LooseState, list[File]] = {LooseState.COPY: [], LooseState.TRASH: []}
    for segment, position in places:
        old = segment.shards[position]
        state = LooseState.TRASH if old.state == ShardState.CORRUPT else LooseState.COPY
        by_state[state].append(File(old.node, segment.id, position))
    for state, files in by_state.items():
        loose.put(db, files, state)
