"""The catalog's rules, on both databases."""

import os
import time

import pytest
from alembic import command, config
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sqlalchemy import delete, event, insert, select, text, update

from rackmsr_coordinator.catalog import (
    damage,
    listing,
    members,
    queue,
    schema,
    segments,
    stray_files,
    trash,
    versions,
)
from rackmsr_coordinator.catalog.database import _create_engine, open_engine, transact
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.catalog.versions import Outcome
from rackmsr_coordinator.reports import status
from rackmsr_proto.errors import PreconditionFailed, RackmsrError, Unavailable
from rackmsr_proto.v1.storage_pb2 import Condition, Version
from rackmsr_proto.v1.store_pb2 import ListRequest


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/what? 100%/catalog"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def run(url):
    engine = open_engine(url)
    yield lambda work, *args, **kwargs: transact(engine, "jot", lambda db: work(db, *args, **kwargs))
    engine.dispose()


def begin(run, key="key", owner=None):
    """A write with durable shards on nodes 1 to 3. Returns its owner and its segments."""
    segment_id, owner = os.urandom(16), owner or os.urandom(16)
    serial = run(segments.register, segment_id, key, owner, [1, 2, 3])
    return owner, [segments.Written(serial, segment_id, b"", 10, [])]


def write(run, number, key="key", owner=None, **fields):
    return run(versions.commit, Version(key=key, number=number, **fields), *begin(run, key, owner))


def files(written):
    return [trash.File(node, written[0].id, node - 1) for node in (1, 2, 3)]


def states(run):
    return run(
        lambda db: list(db.scalars(select(schema.segments.c.state).order_by(schema.segments.c.serial)))
    )


def let_time_pass(run):
    for moment in (schema.segments.c.held_until, schema.segments.c.review_at):
        run(
            lambda db, moment=moment: db.execute(
                update(schema.segments).where(moment > 0).values({moment: 1})
            )
        )


def test_the_migrations_make_the_schema(run):
    assert run(lambda db: compare_metadata(MigrationContext.configure(db), schema.metadata)) == []


def test_a_catalog_of_the_first_revision_keeps_its_times_and_owners(url):
    before = {"pending": 1, "garbage": 2, "tombstone": 3, "gone": 4, "orphan": 0, "live": None}
    columns = "id, key, write_id, state, shard_bytes, due"
    add = f"INSERT INTO segments ({columns}) VALUES (:id, :id, :id, :state, 0, :due)"

    def fill(db):
        settings = config.Config(attributes={"connection": db})
        settings.set_main_option("script_location", "rackmsr_coordinator.catalog:migrations")
        command.upgrade(settings, "1")
        db.execute(text(add), [{"id": s.encode(), "state": s, "due": due} for s, due in before.items()])

    def look(db):
        rows = db.execute(select(schema.segments)).all()
        assert all(row.owner == row.id for row in rows)
        assert (stray_files.count_orphans(db), trash.stalled_writes(db)) == (1, {b"pending"})
        return {row.state: (row.held_until, row.review_at) for row in rows}

    old = _create_engine(url)
    transact(old, "write", fill)
    old.dispose()
    engine = open_engine(url)
    assert transact(engine, "read", look) == {
        "pending": (1, None),
        "garbage": (2, None),
        "tombstone": (None, 3),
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
    assert write(run, 1, owner=b"first") is Outcome.INSTALLED
    write(run, 2)
    assert write(run, 3, owner=b"first") is Outcome.NEEDLESS
    assert run(versions.current, "key").version == 2


def test_a_late_write_is_dropped_only_where_nobody_could_tell(run):
    write(run, 10)
    assert write(run, 9) is Outcome.NEEDLESS
    assert write(run, 9, deleted=True) is Outcome.OUTRUN
    write(run, 20, deleted=True)
    assert write(run, 19) is Outcome.OUTRUN
    write(run, 30, condition=Condition(absent=True))
    assert write(run, 29) is Outcome.OUTRUN


def test_an_abandoned_write_cannot_commit_and_a_committed_one_cannot_be_abandoned(run):
    owner, written = begin(run)
    assert len(run(trash.abandon, files(written))) == 3
    with pytest.raises(Unavailable):
        run(versions.commit, Version(key="key", number=1), owner, written)
    owner, written = begin(run)
    run(versions.commit, Version(key="key", number=1), owner, written)
    assert run(trash.abandon, files(written)) == []


def test_files_written_after_their_segment_was_given_up_are_trashed_again(run):
    _, written = begin(run)
    run(trash.confirm, run(trash.abandon, files(written)))
    assert states(run) == ["gone"]
    assert run(trash.abandon, files(written)) == files(written)
    assert (states(run), len(run(trash.copies_of, [written[0].id]))) == (["trashed"], 3)


def test_a_busy_key_keeps_only_its_newest_tombstone(run):
    for number in range(1, 7):
        write(run, number, deleted=number % 2 == 0)
    let_time_pass(run)
    run(trash.retire_tombstones)
    assert states(run)[1::2] == ["trashed", "trashed", "tombstone"]


def test_new_damage_is_queued_without_the_old(run):
    for key in ("old", "new"):
        since = time.time()
        write(run, 1, key)
        run(damage.mark, 1, [(run(versions.anchor_of, key).id, 0)], ShardState.MISSING)
    run(queue.add_damaged_since, queue.Survey([2], [2], time.time()), since)
    assert run(queue.head, 10) == [("new", 2, "")]


def test_a_tombstone_outlasts_the_last_file_of_what_it_deleted(run):
    def collect(*nodes):
        let_time_pass(run)
        run(trash.trash_garbage, ())
        for node in nodes:
            run(trash.confirm, run(trash.due_on, node))
        run(trash.retire_tombstones)

    write(run, 1, owner=b"read")
    write(run, 2, deleted=True)
    let_time_pass(run)
    run(segments.hold, [b"read"], time.time() + 100)
    assert run(trash.trash_garbage, ()) == 0
    collect(1, 2)
    assert states(run) == ["trashed", "tombstone"]
    collect(3)
    assert states(run) == ["gone", "trashed"]


def test_claims_go_by_danger_and_pass_on_when_they_run_out(run):
    for key, lost in (("a", [1]), ("b", [1, 2]), ("c", [])):
        write(run, 1, key)
        for node in lost:
            run(damage.mark, node, [(run(versions.anchor_of, key).id, node - 1)], ShardState.MISSING)
    run(queue.add_damaged, queue.Survey([], [], time.time()), urgent=False)
    assert [run(queue.claim, name) for name in ("one", "two", "three")] == [[2], [1], []]
    run(queue.renew, "one", 0)
    assert run(queue.claim, "three") == [2]

    [task] = run(queue.load, [2])
    run(queue.record_placed, "one", [(task.segment, {0: 9})])
    assert run(damage.summarize, [], 1) == ({1: 2, 2: 1}, 2, 1)
    run(queue.record_placed, "three", [(task.segment, {0: 9, 1: 2})])
    assert run(damage.summarize, [9], 1) == ({1: 1, 9: 1}, 2, 0)
    assert run(trash.copies_of, [task.segment.id]) == [(task.segment.id, 1)]


@pytest.mark.parametrize("down", [[], [1]])
def test_no_routine_query_walks_a_table_that_grows_with_the_objects(tmp_path, down):
    engine, plans = open_engine(f"sqlite:///{tmp_path}/catalog"), []

    @event.listens_for(engine, "before_cursor_execute")
    def explain(_, cursor, statement, parameters, *__):
        plans.extend(
            row[3] for row in cursor.connection.execute(f"EXPLAIN QUERY PLAN {statement}", parameters)
        )

    def routine(db):
        survey = queue.Survey(down, down, time.time())
        status.look_up(db, down, 1)
        damage.count_in_object(db, b"write", down)
        queue.add_damaged(db, survey, urgent=False)
        queue.add_damaged_since(db, survey, 1.0)
        queue.preview(db, survey, 0)
        trash.anything_due(db)

    transact(engine, "jot", routine)
    engine.dispose()
    assert any(plan.startswith("SEARCH shards") for plan in plans)
    walks = {plan for plan in plans if plan.startswith(("SCAN shards", "SCAN segments", "SCAN objects"))}
    assert all(plan.endswith("INDEX segments_orphaned") for plan in walks), "that index holds only orphans"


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
    row = {
        "version": 1,
        "size": 0,
        "etag": "",
        "modified_ns": 0,
        "anchor": 0,
        "owner": b"",
        "conditional": False,
    }
    run(lambda db: db.execute(delete(schema.objects)))
    run(
        lambda db: db.execute(
            insert(schema.objects), [{"key": k.encode(), **row} for k in [*keys, "\0bucket/a"]]
        )
    )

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
