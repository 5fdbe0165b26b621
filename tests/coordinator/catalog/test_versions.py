"""Versions in the catalog, on both databases: against the simulator's model, in pages, and when adopted."""

import os
import random
from dataclasses import replace

import pytest
from sqlalchemy import event

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.engines import open_engine, transact
from rackmsr_coordinator.catalog.keys import adoption, ages, commits, entries, listing, names, versions
from rackmsr_coordinator.catalog.keys.commits import Change, Circumstances
from rackmsr_proto.errors import NotFound, Overtaken
from rackmsr_proto.v1.storage_pb2 import Ages, Entry, Version
from rackmsr_proto.v1.store_pb2 import ListRequest, ListVersionsRequest
from tests.coordinator.catalog.test_catalog import commit, pack, small
from tests.simulator.judge import versions as model

KEYS = ["b/a", "b/a/1", "b/a/2", "b/ab", "b/\x01"]
NOW = Circumstances(0, 0, (), 2, 3)


def configure(run, versioning):
    current = run(versions.find, names.BUCKETS + "b", "").object
    change = small(names.BUCKETS + "b", amends=current.number if current else 0)
    change.version.bucket.versioning = versioning
    return change


def all_versions(run, limit, delimiter=""):
    request, found = ListVersionsRequest(keys={"prefix": "b/", "delimiter": delimiter}), []
    while True:
        page = run(listing.versions_page, request, limit)
        infos = [(each.info, each.is_latest) for each in page.versions]
        found += [
            (model.Version(i.key, i.version_id or "null", i.etag or None), latest) for i, latest in infos
        ]
        found += page.prefixes
        if not page.next_start_after:
            return found
        request.keys.start_after, request.after_version_id = page.next_start_after, page.next_version_id


def random_history(run, rng):
    """Commits batches of writes, and holds each answer and listing against the model. Returns the entries."""
    bucket, payloads = model.Bucket(), []
    for turn in range(25):
        changes, effects = [], []
        if turn and rng.random() < 0.3:
            changes.append(configure(run, state := rng.choice([1, 1, 2])))
            effects.append(model.configure(versioning=state))
        for key in rng.choices(KEYS, [6, 1, 1, 1, 1], k=rng.randint(1, 5)):
            version_id = rng.choice(["null", *(each.id for each in bucket.versions if each.key == key)])
            etag = rng.randbytes(4).hex()
            change, effect = rng.choices(
                [
                    (Change(os.urandom(16), Version(key=key, etag=etag)), model.put(key, etag, "")),
                    (
                        Change(os.urandom(16), Version(key=key, deleted=True), always_mark=True),
                        model.delete(key),
                    ),
                    (small(key, deleted=True, version_id=version_id), model.remove(key, version_id)),
                ],
                [3, 1, 2],
            )[0]
            changes.append(change)
            effects.append(effect)
        done = run(commits.commit, changes, NOW)
        payloads += [done.payload] if done.number else []
        for effect, verdict in zip(effects, done.verdicts, strict=True):
            answer = (
                model.NOT_FOUND if isinstance(verdict.refusal, NotFound) else verdict.outcome.info.version_id
            )
            bucket = effect(bucket, answer or "null")
            assert bucket is not None
        if rng.random() < 0.3:
            run(entries.set_recorded, {number: {} for number in run(entries.unrecorded)}, 1)
            pack(run)
        assert model.all_versions(bucket, all_versions(run, rng.choice([1, 2, 3, 1000])))
        current = run(listing.page, ListRequest(prefix="b/"), 1000).objects
        assert model.listing(bucket, [(each.key, each.etag) for each in current])
    return [Entry.FromString(payload) for payload in payloads]


@pytest.mark.parametrize("seed", range(2))
def test_versions_follow_the_model_and_are_adopted_alike_in_any_order(run, tmp_path, seed):
    rng = random.Random(seed)
    found, expected = random_history(run, rng), all_versions(run, 1000)
    rolled_up = [each for each in expected if each[0].key.count("/") == 1]
    for limit in (1, 1000):
        listed = all_versions(run, limit, "/")
        assert [each for each in listed if each != "b/a/"] == rolled_up
        assert listed.count("b/a/") == (rolled_up != expected)

    engine = open_engine(f"sqlite:///{tmp_path}/recovered")

    def recovered(work, *arguments):
        return transact(engine, "jot", lambda db: work(db, *arguments))

    rng.shuffle(found)
    for start in range(0, len(found), 3):
        recovered(adoption.adopt_entries, found[start : start + 3], 1, "first", 1)
    assert all_versions(recovered, 1000) == expected
    engine.dispose()


def test_what_a_key_holds_waits_for_the_removal_that_uncovered_it(run):
    commit(run, configure(run, 1))
    numbers = commit(run, *(small("b/a") for _ in range(3)))
    removals = [small("b/a", deleted=True, version_id=names.version_id(each)) for each in numbers[:0:-1]]
    commit(run, removals[0], recorded=False)
    commit(run, removals[1])
    head = run(versions.find, "b/a", "")
    assert (head.object.number, list(head.awaits)) == (numbers[0], run(entries.unrecorded))
    assert run(commits.commit, [small("b/a")], NOW).awaits == [head.awaits]


def test_an_expiry_is_refused_if_its_key_or_its_rules_have_changed_since(run):
    commit(run, configure(run, 1))
    commit(run, *(small(key) for key in ("b/1", "b/2", "b/3", "b/4")))
    as_of = run(marks.load).last_number
    expiries = [small(f"b/{number}", deleted=True, as_of=as_of) for number in range(1, 5)]
    commit(run, small("b/1"))
    verdicts = commit(run, expiries[0], small("b/2"), *expiries[1:3])
    assert [each is Overtaken for each in verdicts] == [True, False, True, False]
    commit(run, configure(run, 2))
    assert commit(run, expiries[3]) == [Overtaken]


def test_a_page_of_versions_starts_neither_among_the_stores_own_keys_nor_twice_at_one_version(run):
    commit(run, small("b/a"), configure(run, 1), small("b/a"), small("b/z"))
    page = run(listing.versions_page, ListVersionsRequest(after_version_id="null"), 2)
    assert [each.info.key for each in page.versions] == ["b/a", "b/a"]
    commit(run, configure(run, 2), small("b/a"))
    request = ListVersionsRequest(
        keys={"start_after": page.next_start_after}, after_version_id=page.next_version_id
    )
    assert [each.info.key for each in run(listing.versions_page, request, 9).versions] == ["b/z"]


def test_a_batch_in_a_versioned_bucket_takes_no_more_statements_than_a_few_writes(run):
    def statements(changes):
        def work(db):
            event.listen(db, "before_cursor_execute", listener := lambda *_: made.append(None))
            done = commits.commit(db, changes, NOW)
            event.remove(db, "before_cursor_execute", listener)
            return [each.outcome.info.version_id for each in done.verdicts]

        made = []
        return run(work), len(made)

    commit(run, configure(run, 1))
    counts = []
    for keys in (["b/1", "b/2"], [f"b/many/{number}" for number in range(100)]):
        (ids, first), (_, second) = (statements([small(key) for key in keys]) for _ in range(2))
        removals = [small(key, deleted=True, version_id=each) for key, each in zip(keys, ids, strict=True)]
        counts.append((first, second, statements(removals)[1]))
    assert counts[0] == counts[1]


def test_a_listing_leaves_out_checksums_of_which_a_page_would_not_fit_a_message(run):
    changes = small("b/huge"), small("b/usual")
    for change, length in zip(changes, (10_000, 88), strict=True):
        change.version.attributes.checksums["sha512"] = "A" * length
    commit(run, *changes)
    found = run(listing.page, ListRequest(with_checksums=True), 9).objects
    assert [list(each.attributes.checksums) for each in found] == [[], ["sha512"]]


def test_a_change_of_settings_does_not_undo_one_that_came_between(run):
    first, second = configure(run, 1), configure(run, 2)
    assert commit(run, first, second)[1] is Overtaken
    assert commit(run, replace(second, amends=first.version.number)) != [Overtaken]


def test_listing_and_look_ups_take_no_more_steps_with_many_old_versions_and_markers(tmp_path):
    engine, steps = open_engine(f"sqlite:///{tmp_path}/catalog"), []

    def run(work, *arguments):
        return transact(engine, "jot", lambda db: work(db, *arguments))

    def count_steps(db):
        connection, count = db.connection.driver_connection, []
        connection.set_progress_handler(lambda: count.append(None), 1)
        found = [listing.page(db, ListRequest(prefix="b/", delimiter=each), 10) for each in ("", "/")]
        versions.heads(db, [b"b/kept"])
        connection.set_progress_handler(None, 1)
        assert [[each.key for each in page.objects] for page in found] == [["b/kept"]] * 2
        return len(count)

    commit(run, configure(run, 1))
    for count in (2, 200):
        changes = [
            small(key, deleted=gone) for n in range(count) for key, gone in ((f"b/{n}", 0), (f"b/{n}", 1))
        ]
        commit(run, *changes, *(small("b/kept") for _ in range(count)))
        steps.append(run(count_steps))
    assert steps[1] <= steps[0]
    engine.dispose()


def test_ages_are_never_overstated_and_stay_few():
    found, ticks = Ages(), 1000
    for number in range(1, ticks + 1):
        older = (Ages.Mark(number=mark.number, seconds=mark.seconds + 300) for mark in found.marks)
        found = ages.merged([*older, Ages.Mark(number=number)])
    for number in range(1, ticks + 2):
        true = max(0, ticks - number) * 300
        assert 0.98 * true <= ages.of(found, number) <= true
    assert len(found.marks) < 500
