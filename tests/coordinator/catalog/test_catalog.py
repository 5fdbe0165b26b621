"""The catalog's rules, on both databases."""

import os
import time

import pytest
from alembic import command, config
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sqlalchemy import delete, event, select, text, update

from rackmsr_coordinator.catalog import marks, members, schema
from rackmsr_coordinator.catalog.engines import _create_engine, open_engine, transact
from rackmsr_coordinator.catalog.files import damage, loose, orphans, queue, segments, trash
from rackmsr_coordinator.catalog.files.loose import File
from rackmsr_coordinator.catalog.keys import commits, entries, listing, packs, records, verdicts
from rackmsr_coordinator.catalog.keys.commits import Change, Circumstances
from rackmsr_coordinator.catalog.keys.packs import Sources
from rackmsr_coordinator.catalog.schema import LooseState, ShardState
from rackmsr_coordinator.reports import status
from rackmsr_proto.errors import NoSpace, NotFound, PreconditionFailed, RackmsrError, Unavailable
from rackmsr_proto.v1.storage_pb2 import Condition, Record, Version
from rackmsr_proto.v1.store_pb2 import ListRequest

NODES = [1, 2, 3]


def seal(run, key="key", owner=b"owner"):
    """A segment with durable shards on nodes 1 to 3."""
    segment_id = os.urandom(16)
    written = segments.Written(run(segments.register, segment_id, key, owner, NODES), segment_id, b"", 10, [])
    run(segments.seal, written)
    return written


def small(key="key", *, name=None, deleted=False, **fields):
    return Change(name or os.urandom(16), Version(key=key, deleted=deleted, etag=key.strip("\0")), **fields)


def large(run, key="key", **fields):
    change = small(key, owner=(owner := os.urandom(16)), **fields)
    change.version.extents.add(segment_id=seal(run, key, owner).id)
    return change


def commit(run, *changes, down=(), recorded=True):
    """Each one's number, or the kind of its refusal."""
    done = run(commits.commit, changes, Circumstances(0, 0, down, 2, 3))
    if recorded and done.number:
        run(entries.set_recorded, {done.number: {1: "first"}}, 1)
    return [type(each.refusal) if each.refusal else each.outcome.info.version for each in done.verdicts]


def latest(run, key="key"):
    found = run(records.load, [key.encode()])
    return found[key.encode()].record if found else None


def lose(run, change, node):
    run(damage.mark, node, [(change.version.extents[0].segment_id, node - 1)], ShardState.MISSING)


def pack(run, sources=None, meanwhile=lambda: None):
    """Everything that is in the journals, unless told what. Returns the pack's serial."""
    sources = sources or Sources(entries=run(entries.oldest, 1 << 30, 1 << 62))
    written = seal(run, "")
    run(packs.add, written.serial)
    olds = run(packs.live_records, sources)
    news = (Record(version=Version.FromString(old.version), owner=old.owner) for old in olds)
    moves = [
        (old, records.Latest.of(new, holder=written.serial)) for old, new in zip(olds, news, strict=True)
    ]
    meanwhile()
    run(packs.install, written, moves, sources, (3, ()))
    run(entries.set_recorded, {number: {} for number in run(entries.unrecorded)}, 1)
    return written.serial


def states(run):
    return run(
        lambda db: list(db.scalars(select(schema.segments.c.state).order_by(schema.segments.c.serial)))
    )


def let_time_pass(run, until=1):
    moment = schema.segments.c.held_until
    run(lambda db: db.execute(update(schema.segments).where(moment > 0).values({moment: until})))


def collect(run, *nodes):
    let_time_pass(run)
    run(trash.trash_garbage, ())
    for node in nodes:
        run(trash.confirm, run(loose.trash_on, node))


def test_the_migrations_make_the_schema(run):
    assert run(lambda db: compare_metadata(MigrationContext.configure(db), schema.metadata)) == []


def test_a_catalog_of_the_first_revision_keeps_its_times_and_owners(url):
    before = {"pending": 1, "garbage": 2, "tombstone": 3, "gone": 4, "orphan": 0, "live": None}
    columns = "id, key, write_id, state, shard_bytes, due, version"
    add = f"INSERT INTO segments ({columns}) VALUES (:id, :id, :id, :state, 0, :due, 7)"

    def fill(db):
        settings = config.Config(attributes={"connection": db})
        settings.set_main_option("script_location", "rackmsr_coordinator.catalog:migrations")
        command.upgrade(settings, "1")
        db.execute(text(add), [{"id": s.encode(), "state": s, "due": due} for s, due in before.items()])

    def look(db):
        rows = db.execute(select(schema.segments)).all()
        assert all(row.owner == row.id for row in rows)
        assert (orphans.count(db), trash.due(db).stalled) == ((1, 0), True)
        assert set(db.scalars(select(schema.shadows.c.key))) == {b"pending", b"garbage"}
        assert records.load(db, [b"tombstone"])[b"tombstone"].record.deleted
        return {row.state: (row.held_until, row.forget_at) for row in rows}

    old = _create_engine(url)
    transact(old, "write", fill)
    old.dispose()
    engine = open_engine(url)
    assert transact(engine, "read", look) == {
        "pending": (1, None),
        "garbage": (2, None),
        "tombstone": (None, None),
        "gone": (None, 4),
        "orphan": (None, None),
        "live": (None, None),
    }
    engine.dispose()


def test_a_later_revision_and_another_clusters_catalog_are_refused(run, url):
    run(members.join, "coordinator0", "ours", "code", [])
    with pytest.raises(PreconditionFailed, match="belongs to cluster ours"):
        run(members.join, "coordinator0", "theirs", "code", [])
    run(lambda db: db.execute(text("UPDATE alembic_version SET version_num = '999'")))
    with pytest.raises(RackmsrError, match="needs a newer rackmsr"):
        open_engine(url)


def test_a_repeated_write_takes_effect_once(run):
    [first] = commit(run, small(name=b"first"))
    [second] = commit(run, small())
    assert commit(run, small(name=b"first"), small(name=b"first")) == [first, first]
    assert latest(run).number == second > first


def test_a_refusal_is_a_verdict_and_an_obstacle_is_none(run):
    def tries():
        return (
            small(name=b"delete", deleted=True),
            small("other", name=b"blocked", obstacle=NoSpace("full") if not latest(run) else None),
        )

    assert commit(run, *tries()) == [NotFound, NoSpace]
    [put] = commit(run, small())
    assert commit(run, *tries()) == [NotFound, put + 1]
    assert not latest(run).deleted


def test_the_writes_of_a_batch_see_each_other_in_order(run):
    changes = [small(condition=Condition(absent=True)), small(condition=Condition(absent=True))]
    changes += [small(deleted=True), small(deleted=True), small(condition=Condition(etag="key"))]
    assert commit(run, *changes) == [1, PreconditionFailed, 2, NotFound, NotFound]


def test_only_a_retried_writes_verdict_is_kept_for_good(run):
    commit(
        run,
        small(name=b"plain"),
        small(name=b"repeated"),
        small(name=b"asked", retry=True, is_probe=True, refusal=NotFound()),
    )
    commit(run, small(name=b"repeated", retry=True))
    assert run(verdicts.forget, 1 << 62) == 1
    assert run(verdicts.load, [b"plain", b"repeated", b"asked"]).keys() == {b"repeated", b"asked"}


def test_numbers_stay_above_those_of_a_catalog_that_this_one_replaced(run):
    ahead = time.time_ns() * 2
    done = run(commits.commit, [small()], Circumstances(0, ahead, (), 2, 3))
    assert done.verdicts[0].outcome.info.version > done.marks.era > ahead


def test_a_commit_counts_the_shards_as_they_are_then(run):
    lose(run, change := large(run), 1)
    assert commit(run, change, down=[2]) == [Unavailable]
    assert commit(run, change) == [1]


def test_an_abandoned_write_cannot_commit_and_a_committed_one_cannot_be_abandoned(run):
    first, second = large(run), large(run)
    run(trash.abandon, [first.version.extents[0].segment_id])
    assert commit(run, first, second) == [Unavailable, 1]
    run(trash.abandon, [second.version.extents[0].segment_id])
    assert (states(run), len(run(loose.trash_on, 1))) == (["trashed", "live"], 1)


def test_what_a_write_replaced_stays_until_the_write_is_recorded_and_no_reader_holds_it(run):
    commit(run, old := large(run))
    commit(run, small(deleted=True), recorded=False)
    collect(run, *NODES)
    assert states(run) == ["garbage"]
    run(entries.set_recorded, {number: {} for number in run(entries.unrecorded)}, 1)
    run(segments.hold, [old.owner], time.time() + members.LEASE_SECONDS)
    assert run(trash.trash_garbage, ()) == 0
    collect(run, *NODES)
    assert states(run) == ["gone"]


def test_a_time_from_a_clock_that_was_ahead_holds_nothing_up(run):
    commit(run, large(run), small())
    let_time_pass(run, time.time() + 86_400)
    assert run(trash.trash_garbage, ()) == 1
    run(members.acquire, "job", "one")
    run(members.renew, ["job"], "one", time.time() + 86_400)
    assert run(members.acquire, "job", "two")


def test_a_late_confirmation_does_not_clear_a_file_that_was_trashed_again(run):
    run(loose.put, [file := File(1, b"segment", 0)], LooseState.TRASH)
    stale = run(loose.trash_on, 1)
    run(loose.put, [file], LooseState.TRASH)
    run(trash.confirm, stale)
    assert list(run(loose.trash_on, 1)) == [file]


def test_a_busy_key_keeps_one_record(run):
    for number in range(6):
        commit(run, small(deleted=number % 2 == 1))
    pack(run)
    assert [(each.deleted, each.number) for each in run(records.where, text("true"))] == [(True, 6)]
    assert run(marks.load).backlog == 0


def test_a_deletion_outlasts_the_last_file_of_what_it_deleted(run):
    commit(run, small(), small("other"))
    first = pack(run)
    [number] = commit(run, small(deleted=True))
    pack(run)
    run(packs.drop_deletions, number)
    assert latest(run).shadowed
    pack(run, Sources(packs=[first]))
    collect(run, 1, 2)
    run(packs.drop_deletions, number)
    assert latest(run).deleted
    collect(run, 3)
    run(packs.drop_deletions, number - 1)
    assert latest(run).deleted
    run(packs.drop_deletions, number)
    assert latest(run) is None and not latest(run, "other").deleted


def test_a_record_that_changes_while_it_is_packed_stays_where_its_successor_is(run):
    commit(run, small(), small("other"))
    serial = pack(run, meanwhile=lambda: commit(run, small(deleted=True)))
    assert (latest(run).holder, latest(run, "other").holder) == (None, serial)
    assert run(lambda db: db.execute(select(schema.shadows)).all()) == [(b"key", serial)]


def test_a_field_of_a_later_release_passes_through_a_record(run):
    change, later = small(), b"\xfa\x01\x03tag"
    change.version.MergeFromString(later)
    commit(run, change)
    pack(run)
    assert latest(run).version.endswith(later)


def test_new_damage_is_queued_without_the_old(run):
    for key in ("old", "new"):
        since = time.time()
        commit(run, change := large(run, key))
        lose(run, change, 1)
    run(queue.add, list(run(queue.due_since, queue.Survey([2], [2], time.time()), since)), [2], urgent=False)
    assert run(queue.head, 10) == [("new", 2, "")]


def test_claims_go_by_danger_and_pass_on_when_they_run_out(run):
    for key, lost in (("a", [1]), ("b", [1, 2]), ("c", [])):
        commit(run, change := large(run, key))
        for node in lost:
            lose(run, change, node)
    run(queue.add, list(run(queue.due, queue.Survey([], [], time.time()))), [], urgent=False)
    assert [run(queue.claim, name) for name in ("one", "two", "three")] == [[2], [1], []]
    [task] = run(queue.load, [2])
    assert run(queue.reserve, "one", [(task.segment, {0: 8})]) == {2}
    run(queue.renew, "one", 0)
    assert run(queue.claim, "three") == [2]

    assert not run(queue.reserve, "one", [(task.segment, {0: 7})])
    run(queue.record_placed, "one", [(task.segment, {0: 8})])
    assert run(damage.summarize, [], 1) == ({1: 2, 2: 1}, 2, 1)
    run(queue.record_placed, "three", [(task.segment, {0: 9, 1: 2})])
    assert run(damage.summarize, [9], 1) == ({1: 1, 9: 1}, 2, 0)
    run(queue.finish, "three", [2])
    left = {file.node: state for file, (state, _) in run(loose.of_segments, [task.segment.id]).items()}
    assert left == {1: "copy", 8: "copy"}


@pytest.mark.parametrize("down", [[], [1]])
def test_no_routine_query_walks_a_table_that_grows_with_the_objects(tmp_path, down):
    engine, plans = open_engine(f"sqlite:///{tmp_path}/catalog"), []

    @event.listens_for(engine, "before_cursor_execute")
    def explain(_, cursor, statement, parameters, __, many):
        parameters = parameters[0] if many else parameters
        rows = cursor.connection.execute(f"EXPLAIN QUERY PLAN {statement}", parameters)
        plans.extend(row[3].replace(" TABLE ", " ") for row in rows)  # SQLite said TABLE until 3.36.

    def routine(db):
        survey = queue.Survey(down, down, time.time())
        status.look_up(db, down, {}, 1)
        damage.count_in_object(db, b"write", down)
        queue.due(db, survey._replace(stranded=[2]))
        queue.due_since(db, survey, 1.0)
        queue.add(db, [1, 2], down, urgent=False)
        loose.trash_on(db, 2)
        trash.due(db)
        loose.newest(db, [2])
        commits.commit(db, [small(), small("other", deleted=True)], Circumstances(0, 0, down, 2, 3))
        records.retire(db, [records.load(db, [b"key"])[b"key"].record._replace(owner=b"owner")], None)
        segments.hold(db, [b"owner"], 1.0)
        listing.page(db, ListRequest(), 10)
        listing.awaited(db, "")
        packs.candidates(db, 50, 1000)
        packs.live_records(db, Sources([1], [1]))
        packs.drop_deletions(db, 1)

    transact(engine, "jot", routine)
    engine.dispose()
    assert any(plan.startswith("SEARCH shards") for plan in plans)
    large_tables = ("shards", "segments", "records", "shadows", "verdicts", "loose_files", "packs")
    walks = {plan for plan in plans if plan.startswith(tuple(f"SCAN {table}" for table in large_tables))}
    assert all(plan.endswith(("segments_orphaned", "segments_lost")) for plan in walks), "those hold few rows"
    by_kind_alone = [plan for plan in plans if plan.endswith(("(deleted=?)", "(state=?)"))]
    assert not by_kind_alone


def test_a_lease_has_one_holder(run):
    assert [run(members.acquire, "job", name) for name in ("one", "two", "one")] == [True, False, True]
    run(members.renew, ["job"], "one", 0)
    assert run(members.acquire, "job", "two")


_NAME = st.text("ab/é", max_size=4)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None, max_examples=60)
@given(
    st.sets(_NAME.filter(bool), max_size=25),
    st.text("a/", max_size=2),
    st.sampled_from(["", "/", "ab"]),
    _NAME,
    st.integers(1, 6),
)
def test_pages_add_up_to_the_whole_listing(run, keys, prefix, delimiter, after, limit):
    run(lambda db: db.execute(delete(schema.records)))
    commit(run, *map(small, [*keys, "\0bucket/a", "a/deleted"]), small("a/deleted", deleted=True))

    def rolled_up(key):
        head, found, _ = key[len(prefix) :].partition(delimiter or "\0")
        return prefix + head + found

    entries = {rolled_up(key) for key in keys if key.startswith(prefix)}
    expected = sorted((entry for entry in entries if entry.encode() > after.encode()), key=str.encode)
    found = []
    for _ in range(len(expected) // limit + 1):
        page = run(listing.page, ListRequest(prefix=prefix, delimiter=delimiter, start_after=after), limit)
        found += sorted([*page.prefixes, *(entry.key for entry in page.objects)], key=str.encode)
        if not (after := page.next_start_after):
            break
    assert (found, after) == (expected, "")
