"""Credentials, TLS and limits, tried with plain gRPC against the tests' own servers."""

import hashlib
import subprocess
import sys
from contextlib import ExitStack

import grpc
import pytest
import xxhash
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from hypothesis import given, settings
from hypothesis import strategies as st

from rackmsr import Client, InvalidArgument, NotFound, Unauthenticated, Unreachable
from rackmsr_proto import limits
from rackmsr_proto.rpc import channels, methods
from rackmsr_proto.v1.store_pb2 import GetReply, GetRequest, PutRequest
from tests.harness import TINY
from tests.support import content

METHODS = [value for value in vars(methods).values() if isinstance(value, methods.Method)]
OPEN_PATHS = [
    "/grpc.health.v1.Health/Check",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
]
ROLES = {
    "rack0-node0": ("Peer", "Node"),
    "rack0-relayer": ("Peer", "Relayer"),
    "coordinator0": ("Store", "Admin"),
}
Status = grpc.StatusCode


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RACKMSR_DEBUG", "1")
        return start_module_cluster(**TINY)


@pytest.fixture(scope="module")
def lines(cluster):
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(grpc.insecure_channel(cluster.address(name), channels.CLIENT_OPTIONS))
            for name in ROLES
        }


def token(cluster, kind):
    return getattr(cluster.launcher.folder, f"{kind}_token").read_text().strip()


def methods_of(name):
    return [method for method in METHODS if method.service.split(".")[-1] in ROLES[name]]


def send(channel, path, messages, secret=None, headers=()):
    """The status and the replies. On the wire, every shape of call is a stream each way."""
    metadata = [*headers, *([("authorization", f"Bearer {secret}")] if secret else [])]
    try:
        return Status.OK, list(channel.stream_stream(path)(iter(messages), metadata=metadata, timeout=30))
    except grpc.RpcError as error:
        return error.code(), error.details()


@pytest.mark.parametrize("name", ROLES)
def test_every_call_needs_its_credential(cluster, lines, name):
    refused = [None, "wrong", *([] if name == "coordinator0" else [token(cluster, "client")])]
    for path in [*(method.path for method in methods_of(name)), *OPEN_PATHS]:
        for secret in refused:
            assert send(lines[name], path, [b""], secret)[0] == Status.UNAUTHENTICATED, path


def test_the_table_of_methods_is_whole():
    files = (
        methods.access,
        methods.admin,
        methods.direct,
        methods.node,
        methods.peer,
        methods.relayer,
        methods.store,
    )
    services = [service for file in files for service in file.DESCRIPTOR.services_by_name.values()]
    assert {m.path for m in METHODS} == {f"/{s.full_name}/{m.name}" for s in services for m in s.methods}


def test_a_wrong_token_is_a_clear_error(cluster):
    with Client(cluster.address("coordinator0"), token="wrong") as store, pytest.raises(Unauthenticated):
        store.stat("key")


def test_a_call_meant_for_another_process_is_refused(cluster, lines):
    headers = [(channels.ADDRESSEE, "rack1-node0")]
    answer = send(lines["rack0-node0"], methods.PING.path, [b""], token(cluster, "cluster"), headers)
    assert answer == (Status.UNAVAILABLE, "the address of rack1-node0 now belongs to rack0-node0")


@pytest.mark.parametrize("name", ROLES)
def test_health_and_reflection(cluster, lines, name):
    class Signing(grpc.UnaryUnaryClientInterceptor, grpc.StreamStreamClientInterceptor):
        def intercept_unary_unary(self, proceed, details, request):
            return proceed(
                details._replace(metadata=[("authorization", f"Bearer {token(cluster, 'cluster')}")]), request
            )

        intercept_stream_stream = intercept_unary_unary

    channel = grpc.intercept_channel(lines[name], Signing())
    health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    reflection, service = ProtoReflectionDescriptorDatabase(channel), f"rackmsr.v1.{ROLES[name][1]}"
    assert service in reflection.get_services()
    assert reflection.FindFileContainingSymbol(service).service[0].name == ROLES[name][1]


def test_a_request_id_follows_a_repair_through_every_hop_and_no_secret_is_logged(cluster):
    cluster.client.put("traced", b"x")
    cluster.client.pack()
    cluster.fault("wipe", "rack0-node0")
    reset = channels.request_id.set("follow-me")
    cluster.client.repair()
    channels.request_id.reset(reset)
    for name in ("coordinator0", "rack0-relayer", "rack1-relayer", "rack1-node0", "rack0-node0"):
        log = cluster.log(name)
        assert "[follow-me]" in log, name
        assert token(cluster, "cluster") not in log and token(cluster, "client") not in log


def put_messages(key, body, **changes):
    finish = {"size": len(body), "xxh3": xxhash.xxh3_64_intdigest(body), "md5": hashlib.md5(body).digest()}
    messages = [PutRequest(start={"key": key}), PutRequest(data=body), PutRequest(finish=finish | changes)]
    return [message.SerializeToString() for message in messages]


def test_ordinary_protobuf_works_and_a_cut_off_or_altered_stream_stores_nothing(cluster, lines):
    body, secret, line = content(1_500_000), token(cluster, "client"), lines["coordinator0"]
    for messages, expected in [
        (put_messages("plain", body)[:-1], Status.INVALID_ARGUMENT),
        (put_messages("plain", body)[1:], Status.INVALID_ARGUMENT),
        (put_messages("plain", body, size=1), Status.DATA_LOSS),
        (put_messages("plain", body, xxh3=1), Status.DATA_LOSS),
        (put_messages("plain", bytes(limits.MESSAGE_BYTES)), Status.RESOURCE_EXHAUSTED),
    ]:
        assert send(line, methods.PUT.path, messages, secret)[0] == expected
        with pytest.raises(NotFound):
            cluster.client.stat("plain")
    assert send(line, methods.PUT.path, put_messages("plain", body), secret)[0] == Status.OK
    _, replies = send(line, methods.GET.path, [GetRequest(key="plain").SerializeToString()], secret)
    assert b"".join(GetReply.FromString(reply).data for reply in replies) == body


def test_limits_are_refused_by_name(cluster):
    with pytest.raises(InvalidArgument, match="at most 1,000"):
        cluster.client.list_page(limit=1001)
    with pytest.raises(InvalidArgument, match="limit is 16,384"):
        cluster.client.put("big", b"", metadata={"a": "x" * 20_000})
    with pytest.raises(InvalidArgument, match="auto, rack or plain"):
        cluster.client.repair("fastest")


def messages_for(descriptor, depth=0):
    """Well-formed messages with senseless values. No address is ever set, so nothing is dialled."""
    fields = {}
    for field in descriptor.fields:
        if field.name in ("address", "relayer_address") or (
            field.message_type and field.message_type.GetOptions().map_entry
        ):
            continue
        if field.message_type:
            value = messages_for(field.message_type, depth + 1)
        elif field.type == field.TYPE_STRING:
            value = st.sampled_from(["", "copy", "raw", "rack-words", "compact", "\0", "0" * 32, "é" * 600])
        elif field.type == field.TYPE_BYTES:
            value = st.binary(max_size=4) | st.binary(min_size=16, max_size=16)
        else:
            value = (
                st.booleans() if field.type == field.TYPE_BOOL else st.sampled_from([0, 1, 2, 300, 2**31 - 1])
            )
        fields[field.name] = st.lists(value, max_size=2) if field.is_repeated else value
    return st.fixed_dictionaries({}, optional=fields)


@pytest.mark.parametrize("name", ROLES)
@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_malformed_requests_get_errors_and_crash_nothing(cluster, lines, name, data):
    method = data.draw(
        st.sampled_from([m for m in methods_of(name) if m not in (methods.ADD_RACK, methods.SCRUB)])
    )
    empty = method.parse_request(b"")
    kind = type(getattr(empty, "fields", empty))
    well_formed = messages_for(kind.DESCRIPTOR).map(lambda fields: kind(**fields).SerializeToString())
    status, detail = send(
        lines[name], method.path, [data.draw(st.binary(max_size=40) | well_formed)], token(cluster, "cluster")
    )
    assert status not in (Status.INTERNAL, Status.UNKNOWN, Status.UNAVAILABLE, Status.DEADLINE_EXCEEDED), (
        detail
    )


def test_tls_is_mutual_inside_and_required_of_clients(start_cluster):
    cluster = start_cluster(**TINY, tls=True)
    cluster.client.put("secret", b"x")
    cluster.client.pack()
    cluster.fault("wipe", "rack0-node0")
    assert cluster.client.repair().rebuilt_shards == 1
    plain = Client(cluster.address("coordinator0"), token=token(cluster, "client"), retry_seconds=0)
    with plain, pytest.raises(Unreachable):
        plain.get("secret")
    without_certificate = grpc.ssl_channel_credentials(cluster.launcher.folder.ca.read_bytes())
    for name, expected in (
        ("coordinator0", Status.OK),
        ("rack0-node0", Status.UNAVAILABLE),
        ("rack0-relayer", Status.UNAVAILABLE),
    ):
        with grpc.secure_channel(
            cluster.address(name), without_certificate, channels.CLIENT_OPTIONS
        ) as channel:
            assert send(channel, OPEN_PATHS[0], [b""], token(cluster, "cluster"))[0] == expected


def test_a_server_refuses_to_listen_beyond_loopback_without_tls():
    settings = '{"name": "rack0-node0", "listen": "0.0.0.0:1", "node": {}}'
    command = [sys.executable, "-m", "rackmsr_server"]
    result = subprocess.run(
        command, env={"RACKMSR_SETTINGS": settings}, capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 1 and "beyond loopback" in result.stderr
