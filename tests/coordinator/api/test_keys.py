"""A scoped key reaches data alone, in its buckets alone, until it is removed."""

import os
from contextlib import ExitStack

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from rackmsr import Client, NotFound, PermissionDenied, Unauthenticated
from rackmsr.s3_calls import Deletion, S3Calls
from rackmsr_coordinator.api import permissions
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1.storage_pb2 import BucketSettings
from tests.harness import TINY, refusal, running_cluster, wait_until

LARGE = os.urandom(3 << 20)


@pytest.fixture(scope="module")
def cluster():
    with running_cluster(**TINY) as running:
        for bucket in ("mine", "mine2", "other"):
            running.client.buckets.create(bucket)
            running.client.put_many({f"{bucket}/small": b"kept", f"{bucket}/large": LARGE})
        running.client.put("mine", b"in no bucket")
        yield running


@pytest.fixture
def with_key(cluster):
    """Makes a key, and gives a client that has only its token."""
    with ExitStack() as stack:

        def connect(name, **scope):
            token = cluster.client.keys.add(name, **scope).token
            return stack.enter_context(Client(cluster.address("coordinator0"), token=token))

        yield connect


def reads(store, key):
    s3, bucket = S3Calls(store), key.partition("/")[0] if "/" in key else f"{key}/x"
    return [
        lambda: store.get(key),
        lambda: b"".join(store.read(key)),
        lambda: store.stat(key),
        lambda: s3.describe(key),
        lambda: store.list_page(key),
        lambda: s3.versions_page(key),
        lambda: store.uploads.list_page(key),
        lambda: s3.settings(bucket),
    ]


def writes(store, key, upload_id):
    s3, bucket = S3Calls(store), key.partition("/")[0] if "/" in key else f"{key}/x"

    def in_batch(result):
        raise result[key] if isinstance(result, dict) else result[0]

    return [
        lambda: store.put(key, b"changed"),
        lambda: store.put(key, LARGE[1:]),
        lambda: store.delete(key),
        lambda: in_batch(store.put_many({key: b"changed"})),
        lambda: in_batch(store.delete_many([key])),
        lambda: in_batch(s3.delete_each([Deletion(key, "null")])),
        lambda: s3.set_tags(key, {"changed": "yes"}),
        lambda: store.uploads.create(key),
        lambda: store.uploads.put_part(key, upload_id, 1, b"part"),
        lambda: store.uploads.complete(key, upload_id, [(1, "0" * 32)]),
        lambda: store.uploads.abort(key, upload_id),
        lambda: store.buckets.create(bucket),
        lambda: store.buckets.delete(bucket),
        lambda: s3.configure(bucket, "versioning", BucketSettings(versioning="ENABLED")),
    ]


def expect_denied(calls, message):
    for call in calls:
        with pytest.raises(PermissionDenied, match=message):
            call()


def test_a_key_reaches_its_buckets_and_nothing_that_only_starts_alike(cluster, with_key):
    store, before = with_key("app", buckets=["mine"]), list(cluster.client.list())
    for key in ("mine2/small", "other/large", "mine"):
        upload_id = cluster.client.uploads.create(key).upload_id
        calls = [*reads(store, key), *writes(store, key, upload_id)]
        expect_denied(
            [*calls, lambda k=key, u=upload_id: store.uploads.parts_page(k, u)], "starts with mine/"
        )
    expect_denied([store.list_page, store.uploads.list_page], "starts with mine/")
    assert list(cluster.client.list()) == before
    assert [bucket.key for bucket in store.buckets.list()] == ["mine"]

    results = store.put_many({"mine/new": b"1", "mine2/new": b"2", "mine/next": b"3"})
    assert [isinstance(each, PermissionDenied) for each in results.values()] == [False, True, False]
    assert list(store.get_many(results).values())[::2] == [b"1", b"3"]
    store.put("mine/new", LARGE)
    assert store.get("mine/new") == LARGE
    store.delete("mine/new")


def test_a_read_only_key_changes_nothing(cluster, with_key):
    store, upload_id = (
        with_key("reader", read_only=True),
        cluster.client.uploads.create("mine/large").upload_id,
    )
    expect_denied(writes(store, "mine/large", upload_id), "read-only")
    assert [call() for call in reads(store, "mine/large")][:2] == [LARGE, LARGE]
    assert len(list(store.list())) == len(list(cluster.client.list()))


def test_no_key_can_administer_or_make_keys(cluster, with_key):
    store = with_key("all")
    closed = [
        method
        for method in vars(methods).values()
        if isinstance(method, methods.Method) and method.service.endswith((".Admin", ".Access"))
    ]
    closed.remove(methods.IDENTIFY)
    assert len(closed) >= 15
    expect_denied([lambda each=each: store._transport.call(each, b"") for each in closed], "only data")


def test_every_call_on_data_says_what_it_reaches():
    calls = {
        m for m in vars(methods).values() if isinstance(m, methods.Method) and m.service.endswith(".Store")
    }
    assert calls == {*permissions._READS, *permissions._WRITES, methods.LIST_BUCKETS}


def test_a_removed_key_stops_in_calls_under_way_and_its_name_can_be_used_again(cluster, with_key):
    cluster.client.put("mine/long", LARGE * 16)
    store = with_key("brief")
    chunks = iter(store.read("mine/long"))
    next(chunks)

    def body():
        yield LARGE
        cluster.client.keys.remove("brief")
        yield LARGE

    with pytest.raises(Unauthenticated, match="removed"):
        store.put("mine/cut", body())
    with pytest.raises(NotFound):
        cluster.client.stat("mine/cut")
    with pytest.raises(Unauthenticated, match="removed"):
        wait_until(lambda: next(chunks) is None, 10)
    assert with_key("brief").get("mine/small") == b"kept"
    with pytest.raises(Unauthenticated, match="removed"):
        store.get("mine/small")


def test_the_commands_show_a_secret_once_and_it_is_kept_nowhere(cluster):
    key = cluster.json("key", "add", "shown", "--bucket", "mine", "--bucket", "other", "--read-only")
    assert list(key) == ["name", "access_key", "secret_key", "token"]
    [entry] = [each for each in cluster.json("key", "ls") if each["name"] == "shown"]
    assert (entry["buckets"], entry["read_only"]) == (["mine", "other"], True)
    remote = {"RACKMSR_COORDINATOR": cluster.address("coordinator0"), "RACKMSR_TOKEN": key["token"]}
    assert cluster.cli("get", "other/small", "-", env=remote).stdout == "kept"
    assert "only data" in refusal(cluster.cli("scrub", env=remote, check=False))
    assert "exists already" in refusal(cluster.cli("key", "add", "shown", check=False))
    assert "a bucket's name" in refusal(cluster.cli("key", "add", "bad", "--bucket", "a/b", check=False))

    secrets = key["secret_key"], key["token"].partition(".")[2]
    files = [path.read_bytes() for path in cluster.dir.rglob("*") if path.is_file()]
    texts = [
        *files,
        cluster.cli("key", "ls").stdout.encode(),
        cluster.cli("status", "--json").stdout.encode(),
    ]
    assert not any(secret.encode() in text for secret in secrets for text in texts)
    with (
        grpc.insecure_channel(cluster.address("coordinator0")) as channel,
        pytest.raises(grpc.RpcError) as caught,
    ):
        metadata = [("authorization", f"Bearer {key['token']}")]
        health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), metadata=metadata)
    assert caught.value.code() == grpc.StatusCode.UNAUTHENTICATED
    forged = Client(cluster.address("coordinator0"), token=f"{key['access_key']}.{'0' * 64}")
    with forged, pytest.raises(Unauthenticated, match="not one that it accepts"):
        forged.get("mine/small")
    cluster.cli("key", "rm", "shown")
    assert "no key" in refusal(cluster.cli("key", "rm", "shown", check=False))
