"""Direct reads from real nodes under TLS, and what a grant is good for."""

import asyncio
import gc
import itertools
import random
from contextlib import ExitStack, contextmanager

import grpc
import pytest

from rackmsr import Client
from rackmsr._direct import doors
from rackmsr_gateway.s3.operations.accounts import Accounts
from rackmsr_gateway.s3.protocol.signatures import Credentials, Keyring
from rackmsr_proto import grants
from rackmsr_proto.rpc import channels, methods
from rackmsr_proto.v1.direct_pb2 import FetchRequest, Grant
from rackmsr_proto.v1.store_pb2 import GetRequest
from tests.gateway.support import Gateway
from tests.harness import SMALL, wait_until
from tests.support import MIB, content, files_of, flip, wait_healthy

DATA = content(41 * MIB + 17)
Status = grpc.StatusCode


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    cluster = start_module_cluster(**SMALL, tls=True, gateway=True, segment_bytes=32 * MIB)
    cluster.client.buckets.create("bucket")
    cluster.client.put("bucket/key", DATA)
    return cluster


@pytest.fixture
def store(cluster):
    """One that has learned nothing of the nodes."""
    with Client.open(cluster.dir) as client:
        yield client


@contextmanager
def counting(store):
    """Afterwards, by destination, the bytes that nodes sent for gets."""

    def totals():
        flows = [flow for flow in store.traffic().flows if flow.operation == "get"]
        assert not any(flow.crosses_racks for flow in flows)
        ends = ("client", "coordinator")
        return {end: sum(flow.payload_bytes for flow in flows if flow.destination == end) for end in ends}

    before, sent = totals(), {}
    yield sent
    sent |= {end: count - before[end] for end, count in totals().items()}


@contextmanager
def granted(store):
    """Of the first segment, by shard."""
    line = store._transport._coordinators[0].line
    call = line.invoke(methods.GET, GetRequest(key="bucket/key", direct=True), None)
    try:
        yield next(call).fields.route.legs[0].sources
    finally:
        call.cancel()


@contextmanager
def dialled(cluster, address):
    credentials = grpc.ssl_channel_credentials(cluster.launcher.folder.ca.read_bytes())
    with grpc.secure_channel(address, credentials, channels.CLIENT_OPTIONS) as channel:
        yield channel


def ask(cluster, address, method, request, metadata=()):
    with dialled(cluster, address) as channel:
        call = channel.unary_stream(method.path)(methods.serialize(request), metadata=metadata, timeout=30)
        try:
            list(call)
        except grpc.RpcError as error:
            return error.code()
        return Status.OK


def test_whole_objects_ranges_and_parts_pass_no_coordinator(store):
    upload, rng = store.uploads.create("parts").upload_id, random.Random(0)
    cuts = [0, 5 * MIB + 1, 5 * MIB + 2, 5 * MIB + 2, 9 * MIB]
    parts = [
        (number, store.uploads.put_part("parts", upload, number, DATA[start:end]).etag)
        for number, (start, end) in enumerate(itertools.pairwise(cuts), 1)
    ]
    store.uploads.complete("parts", upload, parts)
    with counting(store) as sent:
        assert store.get("bucket/key") == DATA
    assert sent == {"client": pytest.approx(len(DATA), abs=64), "coordinator": 0}
    with counting(store) as sent:
        assert store.get("parts") == DATA[: cuts[-1]]
        for start in (32 * MIB - 1, 32 * MIB, 28 * MIB, *(rng.randrange(36 * MIB) for _ in range(5))):
            length = rng.choice([4 * MIB, rng.randrange(4 * MIB, 12 * MIB)])
            assert store.get("bucket/key", start, length) == DATA[start : start + length]
    assert sent["coordinator"] == 0


def test_the_gateway_reads_directly(cluster, store):
    with counting(store) as sent:
        assert Gateway(cluster).s3.get_object(Bucket="bucket", Key="key")["Body"].read() == DATA
    assert sent["coordinator"] == 0 and sent["client"] >= len(DATA)


def test_all_keys_of_a_gateway_share_its_places_for_direct_reads(cluster, store):
    async def read_with_each_key():
        pool = Accounts(store, Keyring(Credentials("main", "secret"), token), connect)
        with ExitStack() as stack:
            stack.callback(pool.close)
            for number in range(doors._READS_AT_ONCE + 1):
                async with pool.use(keys[number % 2].access_key) as account:
                    pieces = iter(stack.enter_context(account.store.read("bucket/key")))
                    first = bytes(next(pieces))
                    stack.callback(pieces.close)
            assert first + b"".join(pieces) == DATA

    def connect(token):
        folder = cluster.launcher.folder
        return Client(list(folder.inventory().coordinators.values()), token=token, ca_file=folder.ca)

    token, keys = Gateway(cluster).token, [store.keys.add(name) for name in ("one", "other")]
    with counting(store) as sent:
        asyncio.run(read_with_each_key())
    assert sent["coordinator"] >= len(DATA)
    with counting(store) as sent:  # Closing those keys' clients has left the doors open.
        assert store.get("bucket/key") == DATA
    assert sent["coordinator"] == 0


def test_it_can_be_turned_off(cluster, monkeypatch):
    monkeypatch.setenv("RACKMSR_DIRECT_READS", "0")
    with Client.open(cluster.dir) as store, counting(store) as sent:
        assert store.get("bucket/key") == DATA
    assert sent["client"] == 0


@pytest.mark.parametrize(
    "change", [{"stripe_count": 17}, {"expires": 1e12}, {"shard": {"segment_id": bytes(16), "index": 1}}]
)
def test_an_altered_grant_is_refused(cluster, store, change):
    with granted(store) as sources:
        grant = sources[0].grant
        terms = Grant.Terms.FromString(grant.terms)
        terms.MergeFrom(Grant.Terms(**change))
        altered = FetchRequest(grant={"terms": terms.SerializeToString(), "signature": grant.signature})
        assert ask(cluster, sources[0].address, methods.FETCH, altered) == Status.UNAUTHENTICATED


def test_a_grant_opens_its_own_stripes_at_its_own_node_and_no_token_opens_anything(cluster, store):
    with granted(store) as sources:
        door, grant = sources[0].address, sources[0].grant
        assert ask(cluster, door, methods.FETCH, FetchRequest(grant=grant, first_stripe=15)) == Status.OK
        for address, request in (
            (door, FetchRequest(grant=grant, first_stripe=16)),
            (sources[1].address, FetchRequest(grant=grant)),
        ):
            assert ask(cluster, address, methods.FETCH, request) == Status.UNAUTHENTICATED
    assert ask(cluster, door, methods.FETCH, b"\xff") == Status.INVALID_ARGUMENT
    for file in (cluster.launcher.folder.client_token, cluster.launcher.folder.cluster_token):
        headers = [(channels.AUTHORIZATION, channels.bearer(channels.read_token(file)))]
        assert ask(cluster, door, methods.FETCH, b"", headers) == Status.UNAUTHENTICATED
        for method in (methods.PING, methods.READ, methods.WRITE, methods.INVENTORY, methods.DELETE_SHARDS):
            assert ask(cluster, door, method, b"", headers) == Status.UNIMPLEMENTED


def test_a_grant_expires_under_an_open_stream(cluster, store):
    with granted(store) as sources, dialled(cluster, sources[0].address) as channel:
        door, grant = sources[0].address, sources[0].grant
        call = channel.unary_stream(methods.FETCH.path)(FetchRequest(grant=grant).SerializeToString())
        received = len(next(call))
        last = FetchRequest(grant=grant, first_stripe=15)
        wait_until(
            lambda: ask(cluster, door, methods.FETCH, last) == Status.UNAUTHENTICATED,
            10 * grants.LIFE_SECONDS,
        )
        with pytest.raises(grpc.RpcError, match="expired"):
            for message in call:
                received += len(message)
        assert received < 7 * MIB


def test_reads_that_are_given_up_leave_no_call_behind(store):
    def calls():
        gc.collect()
        return sum(type(each).__name__ == "_CallState" for each in gc.get_objects())

    def give_up():
        with store.read("bucket/key") as reader:
            assert next(iter(reader)) == DATA[: MIB // 2]

    give_up()
    before = calls()
    for _ in range(5):
        give_up()
    wait_until(lambda: calls() <= before)


def test_rot_is_caught_by_the_reader_and_marked(cluster, store):
    files = files_of(cluster, lambda: store.put("rotten", DATA[: 8 * MIB]))
    flip(files[1][1], MIB + 5)
    with counting(store) as sent:
        assert store.get("rotten", 1) == DATA[1 : 8 * MIB]  # No checksum of the put covers a range.
    assert sent["client"] and sent["coordinator"] < 5 * MIB
    assert store.stat("rotten").missing_shards == 1 == store.repair().rebuilt_shards


@pytest.mark.parametrize("fault", ["kill", "pause", "isolate"])
def test_a_get_goes_on_from_where_a_node_failed_it(cluster, store, fault):
    with granted(store) as sources:
        victim = sources[2].node
    try:
        with counting(store) as sent, store.read("bucket/key") as reader:
            pieces = iter(reader)
            start = b"".join(next(pieces) for _ in range(8))
            cluster.fault(fault, victim)
            assert start + b"".join(pieces) == DATA
    finally:
        cluster.fault("restore", victim)
        wait_healthy(cluster)
    assert 0 < sent["coordinator"] < len(DATA) - 2 * MIB
    with Client.open(cluster.dir) as other, counting(other) as sent:
        assert other.get("bucket/key") == DATA
    assert sent["coordinator"] == 0
