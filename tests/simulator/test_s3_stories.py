"""Lifecycle rules and scoped keys, when clocks jump and catalogs are lost. A day lasts a minute here."""

import pytest

from rackmsr import Unauthenticated, Unavailable
from rackmsr.s3_calls import Deletion, S3Calls
from rackmsr_coordinator.upkeep import expirer
from rackmsr_proto import lifecycle, limits
from rackmsr_proto.v1.storage_pb2 import BucketSettings
from tests.simulator import test_stories
from tests.simulator.test_stories import LARGE, SMALL, lose_catalog, restart

YEAR_SECONDS = 365 * 86_400


def play(script, **changes):
    """The rules are taken away at the end, since a cluster that has some is never quite at rest."""

    def whole(run, store):
        store.buckets.create("b")
        script(run, store)
        set_rules(store)
        days(run, 1)

    test_stories.play(whole, profile=(3, 1, 1), write_quorum=2, **changes)


def set_rules(store, *rules):
    settings = BucketSettings(lifecycle={"rules": [{"enabled": True, **rule} for rule in rules]})
    S3Calls(store).configure("b", "lifecycle", settings)


def days(run, count):
    run.scheduler.sleep(count * lifecycle.DAY_SECONDS)


def keys(store):
    return [each.key for each in store.list("b/")]


def set_clocks(run, offset):
    for host in run.cluster.having("coordinator"):
        host.clock.offset = offset


@pytest.mark.parametrize("coordinators", [1, 2])
def test_a_clock_that_jumps_ahead_expires_nothing_early(coordinators):
    def script(run, store):
        store.put_many({"b/days": SMALL, "b/date": SMALL})
        store.uploads.create("b/upload")
        date = int(run.cluster.having("coordinator")[0].clock.time()) + 6 * lifecycle.DAY_SECONDS
        rules = {"prefix": "days", "expire_days": 6}, {"prefix": "date", "expire_date": date}
        set_rules(store, *rules, {"abort_upload_days": 6})
        set_clocks(run, YEAR_SECONDS)
        days(run, 5.9)
        assert keys(store) == ["b/date", "b/days"] and store.uploads.list_page().uploads
        days(run, 3)
        assert not keys(store) and not store.uploads.list_page().uploads

    play(script, coordinators=coordinators)


def test_a_time_from_a_clock_that_was_ahead_does_not_put_expiry_off():
    def script(run, store):
        set_clocks(run, YEAR_SECONDS)
        store.put("b/key", SMALL)
        set_clocks(run, 0)
        set_rules(store, {"expire_days": 2})
        days(run, 5)
        assert not keys(store)

    play(script)


def test_a_recovery_keeps_the_rules_and_the_time_that_has_passed():
    def script(run, store):
        store.put("b/key", LARGE)
        set_rules(store, {"expire_days": 8})
        days(run, 7)
        lose_catalog(run)
        store.recover_catalog()
        assert keys(store)
        days(run, 5)
        assert not keys(store)

    play(script)


def test_filters_choose_by_prefix_tag_and_size():
    def script(run, store):
        for key, data, tags in (
            ("logs/1", SMALL, {}),
            ("log", SMALL, {}),
            ("tagged", SMALL, {"a": "1", "b": "2", "c": "3"}),
            ("half tagged", SMALL, {"a": "1"}),
            ("untagged later", SMALL, {"a": "1", "b": "2"}),
            ("100", bytes(100), {}),
            ("101", bytes(101), {}),
            ("200", bytes(200), {}),
        ):
            store.put(f"b/{key}", data, tags=tags)
        store.put("b2/logs/1", SMALL)
        S3Calls(store).set_tags("b/untagged later", {})
        filters = (
            {"prefix": "logs/"},
            {"tags": {"a": "1", "b": "2"}},
            {"larger_than": 100, "smaller_than": 200},
        )
        set_rules(store, *({"expire_days": 1, **each} for each in filters))
        days(run, 4)
        assert keys(store) == ["b/100", "b/200", "b/half tagged", "b/log", "b/untagged later"]
        assert store.get("b2/logs/1") == SMALL

    play(script)


def test_old_versions_age_from_their_successor_and_the_newest_are_kept(monkeypatch):
    monkeypatch.setattr(limits, "PAGE_ENTRIES", 12)

    def script(run, store):
        s3 = S3Calls(store)
        s3.configure("b", "versioning", BucketSettings(versioning="ENABLED"))
        store.put("b/a", SMALL)
        days(run, 4)
        ids = [store.put("b/a", SMALL).version_id for _ in range(30)][::-1]
        set_rules(store, {"old_version_days": 3, "old_versions_kept": 2})
        days(run, 2.9)
        assert s3.versions_page("b/", start_after="b/a", after_version_id=ids[-1], limit=12).versions
        days(run, 3)
        assert [each.info.version_id for each in s3.versions_page("b/", limit=12).versions] == ids[:3]
        s3.delete_each([Deletion("b/a")])
        set_rules(store, {"old_version_days": 1, "expire_lone_markers": True})
        days(run, 4)
        assert not s3.versions_page("b/", limit=12).versions
        monkeypatch.undo()

    play(script)


def restore(run, copy):
    [coordinator] = run.cluster.having("coordinator")
    run.cluster.stop(coordinator)
    run.cluster.catalog.restore(copy)
    restart(run, coordinator)


@pytest.mark.parametrize("from_empty", [False, True])
def test_a_removed_key_is_not_let_in_by_an_old_copy_of_the_catalog(from_empty):
    def script(run, store):
        user = run.cluster.client("app", store.keys.add("app").token)
        user.put("b/key", SMALL)
        copy = run.cluster.catalog.copy()
        store.keys.remove("app")
        store.pack()
        restore(run, copy)
        with pytest.raises(Unavailable, match="scoped keys are refused"):
            user.get("b/key")
        if from_empty:
            lose_catalog(run)
        store.recover_catalog()
        with pytest.raises(Unauthenticated, match="removed"):
            user.get("b/key")

    play(script)


def test_an_old_copy_of_the_catalog_changes_no_tags_or_settings():
    def script(run, store):
        s3 = S3Calls(store)
        store.put("b/key", SMALL)
        copy = run.cluster.catalog.copy()
        store.put("b/key", b"newer")
        restore(run, copy)
        for change in (lambda: s3.set_tags("b/key", {"a": "1"}), lambda: set_rules(store)):
            with pytest.raises(Unavailable, match="no tags or settings"):
                change()
        store.recover_catalog()
        assert store.get("b/key") == b"newer"

    play(script)


def test_rules_that_are_saved_again_under_a_wrong_clock_keep_their_date():
    def script(run, store):
        date = int(run.cluster.having("coordinator")[0].clock.time()) + 100 * lifecycle.DAY_SECONDS
        set_rules(store, {"expire_date": date})
        set_clocks(run, YEAR_SECONDS)
        set_rules(store, {"expire_date": date}, {"abort_upload_days": 1})
        store.put("b/key", SMALL)
        days(run, 2)
        assert keys(store)

    play(script)


def test_an_expiry_with_versioning_suspended_does_not_remove_its_own_marker():
    def script(run, store):
        s3 = S3Calls(store)
        store.put("b/key", b"null")
        for state in ("ENABLED", "SUSPENDED"):
            s3.configure("b", "versioning", BucketSettings(versioning=state))
            if state == "ENABLED":
                store.put("b/key", SMALL)
        days(run, 4)
        set_rules(store, {"expire_days": 1, "old_version_days": 1})
        run.scheduler.sleep(3)
        assert not keys(store)

    play(script)


def test_below_the_write_quorum_passes_keep_their_pace(monkeypatch):
    passes, survey = [], expirer._survey
    monkeypatch.setattr(expirer, "_survey", lambda db: passes.append(None) or survey(db))

    def script(run, store):
        set_rules(store, {"expire_days": 9})
        for host in (away := run.cluster.having("node")[:2]):
            run.cluster.stop(host)
        passes.clear()
        run.scheduler.sleep(3 * expirer.PASS_SECONDS)
        assert 2 <= len(passes) <= 4
        restart(run, *away)

    play(script)


def test_a_key_that_is_removed_at_one_coordinator_stops_at_the_other():
    def script(run, store):
        user = run.cluster.client("app", store.keys.add("app").token)
        user._transport._coordinators[:] = [
            each
            for each in user._transport._coordinators
            if each.name != store._transport._coordinators[0].name
        ]
        user.put("b/key", SMALL)
        store.keys.remove("app")
        run.scheduler.sleep(1.1)
        with pytest.raises(Unauthenticated, match="removed"):
            user.get("b/key")

    play(script, coordinators=2)
