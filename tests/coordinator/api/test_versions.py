"""Versions, tags and bucket settings on a live cluster, and after the loss of its catalog."""

import random

import pytest

from rackmsr import InvalidArgument, NotFound, PreconditionFailed
from rackmsr.s3_calls import Deletion, S3Calls
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1.storage_pb2 import BucketSettings
from rackmsr_proto.v1.store_pb2 import GetRequest
from tests.harness import SMALL, running_cluster, wait_until
from tests.support import lose_catalog

LARGE = random.Random(1).randbytes(400_000)


@pytest.fixture(scope="module")
def cluster():
    with running_cluster(**SMALL) as running:
        yield running


@pytest.fixture
def store(cluster):
    return cluster.client


@pytest.fixture
def s3(store):
    return S3Calls(store)


def versioning(store, bucket, state="ENABLED"):
    if bucket not in [each.key for each in store.buckets.list()]:
        store.buckets.create(bucket)
    S3Calls(store).configure(bucket, "versioning", BucketSettings(versioning=state))


def listed(s3, prefix):
    found = s3.versions_page(prefix).versions
    return [(each.info.key, each.info.version_id, each.info.delete_marker, each.is_latest) for each in found]


def test_native_calls_see_the_current_version_and_make_new_ones(store, s3):
    store.put("native/key", b"from before")
    versioning(store, "native")
    large, small = store.put("native/key", LARGE), store.put("native/key", b"small")
    assert store.get("native/key") == b"small"
    assert [(each.key, each.version_id) for each in store.list("native/")] == [
        ("native/key", small.version_id)
    ]
    store.delete("native/key")
    assert not list(store.list("native/")) and isinstance(
        store.get_many(["native/key"])["native/key"], NotFound
    )
    with pytest.raises(NotFound):
        store.delete("native/key")

    marker = s3.describe("native/key").info
    assert listed(s3, "native/") == [
        ("native/key", marker.version_id, True, True),
        ("native/key", small.version_id, False, False),
        ("native/key", large.version_id, False, False),
        ("native/key", "", False, False),
    ]
    for version_id, data in ((large.version_id, LARGE), ("null", b"from before")):
        assert b"".join(store.read("native/key", version_id=version_id)) == data
    with pytest.raises(PreconditionFailed, match="not empty"):
        store.buckets.delete("native")
    removed = s3.delete_each([Deletion("native/key", each.version_id) for each in (marker, small)])
    assert [each.delete_marker for each in removed] == [True, False]
    assert store.get("native/key") == LARGE
    s3.delete_each([Deletion("native/key", each) for each in ("null", large.version_id)])
    store.buckets.delete("native")


def test_a_direct_read_of_a_version_gets_new_grants_under_its_own_key_alone(store):
    versioning(store, "direct")
    old, _ = (store.put("direct/key", LARGE * 50) for _ in range(2))
    with store.read("direct/key", version_id=old.version_id) as reader:
        assert store._transport.call(methods.RENEW, reader._request).legs
        with pytest.raises(PreconditionFailed, match="no such hold"):
            store._transport.call(methods.RENEW, GetRequest(key="other/key", hold=reader._request.hold))
        assert b"".join(reader) == LARGE * 50


@pytest.mark.parametrize("data", [b"", b"small", LARGE], ids=["empty", "small", "large"])
def test_a_change_of_tags_changes_nothing_else(store, s3, data):
    before = store.put("tags/key", data, tags={"a": "1"}, metadata={"colour": "green"})
    s3.set_tags("tags/key", {"b": "2"})
    store.pack()
    after = store.stat("tags/key")
    assert (after.attributes.tags, after.attributes.metadata) == ({"b": "2"}, {"colour": "green"})
    assert (after.etag, after.version, after.modified_ns) == (before.etag, before.version, before.modified_ns)
    assert b"".join(store.read("tags/key", version=before.version)) == data


def test_bad_input_is_refused_by_name_and_changes_nothing(store, s3):
    store.put("bad/key", b"kept", tags={"a": "1"})
    cors = BucketSettings(cors=[{"origins": ["x" * 300_000]}])
    for kind, message, call in (
        (InvalidArgument, "version id", lambda: store.stat("bad/key", version_id="../other")),
        (InvalidArgument, "limit is 10", lambda: s3.set_tags("bad/key", dict.fromkeys("abcdefghijk", ""))),
        (InvalidArgument, "1 to 128", lambda: store.put("bad/key", b"", tags={"": "x"})),
        (InvalidArgument, "not unset", lambda: s3.configure("bad", "versioning", BucketSettings())),
        (InvalidArgument, "settings would take", lambda: s3.configure("bad", "cors", cors)),
        (NotFound, "no bucket", lambda: s3.configure("none", "tags", BucketSettings())),
        (NotFound, "no object", lambda: s3.set_tags("bad/none", {})),
    ):
        with pytest.raises(kind, match=message):
            call()
    assert (store.get("bad/key"), store.stat("bad/key").attributes.tags) == (b"kept", {"a": "1"})
    assert s3.settings("bad") == BucketSettings()


def test_rules_that_are_already_due_are_applied_at_once(store, s3):
    versioning(store, "rules")
    store.put_many({"rules/logs/a": b"1", "rules/kept": b"2"})
    s3.delete_each([Deletion("rules/lone")])
    rules = [
        {"enabled": True, "prefix": "logs/", "expire_date": 86_400},
        {"enabled": True, "expire_lone_markers": True},
        {"enabled": True, "expire_days": 1},
        {"enabled": False, "expire_date": 86_400},
    ]
    s3.configure("rules", "lifecycle", BucketSettings(lifecycle={"rules": rules}))
    wait_until(lambda: [each.key for each in store.list("rules/")] == ["rules/kept"])
    found = [(key, is_marker) for key, _, is_marker, _ in listed(s3, "rules/")]
    assert found == [("rules/kept", False), ("rules/logs/a", True), ("rules/logs/a", False)]


def test_all_of_it_comes_back_from_packs_and_journals_with_a_rack_away(cluster, store, s3):
    versioning(store, "kept")
    puts = [store.put("kept/key", data) for data in (b"one", LARGE, b"three", LARGE[1:])]
    upload = store.uploads.create("kept/parts", tags={"from": "upload"})
    part = store.uploads.put_part(
        "kept/parts", upload.upload_id, 7, b"part", checksums=lambda: {"crc32": "AA"}
    )
    store.uploads.complete("kept/parts", upload.upload_id, [(7, part.etag)], checksums={"crc32": "BB-1"})
    store.keys.add("removed")
    store.pack()
    s3.set_tags("kept/key", {"large": "yes"}, puts[1].version_id)
    s3.delete_each([Deletion("kept/key", puts[3].version_id), Deletion("kept/other")])
    s3.configure("kept", "tags", BucketSettings(tags={"owner": "us"}))
    store.keys.remove("removed")
    key = store.keys.add("kept", buckets=["kept"], read_only=True)

    def state():
        return s3.versions_page("kept/"), s3.settings("kept"), s3.describe("kept/parts"), store.keys.list()

    before = state()
    assert [(each.number, each.size, each.checksum) for each in before[2].parts] == [(7, 4, "AA")]
    assert before[2].info.attributes.tags == {"from": "upload"}
    lose_catalog(cluster)
    cluster.up()
    cluster.fault("kill", "rack1")
    store.recover_catalog()
    assert state() == before
    assert [each.access_key for each in before[3]] == [key.access_key]
    assert store.get("kept/key") == b"three"
    with store.read("kept/key", version_id=puts[1].version_id) as reader:
        assert (reader.info.attributes.tags, b"".join(reader)) == ({"large": "yes"}, LARGE)
