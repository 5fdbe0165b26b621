"""What the gateway refuses, and that a refusal leaves the store as it was."""

import base64
import hashlib
import os
import re
import socket
from pathlib import Path

import botocore.session
import pytest

from rackmsr_gateway.s3.connections import HEADERS
from rackmsr_gateway.s3.operations.table import OPERATIONS
from rackmsr_proto import limits
from tests.gateway.support import MIB, read_answer, refused
from tests.harness import wait_until

CHUNKED = {
    "X-Amz-Content-SHA256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
    "x-amz-trailer": "x-amz-checksum-crc32",
}
# The smaller is stored in one message, and the larger in a stream that is under way when it goes wrong.
small_and_large = pytest.mark.parametrize("size", [100, 3 * MIB])


@pytest.fixture
def target(gateway, bucket):
    """The path of an object, which must be there, alone and unchanged, when the test ends."""
    before = gateway.store.put(f"{bucket}/k", b"old")
    yield f"/{bucket}/k"
    assert gateway.keys(bucket) == ["k"]
    assert gateway.store.stat(f"{bucket}/k") == before


def test_a_wrong_or_missing_signature(gateway, bucket, target):
    with refused("SignatureDoesNotMatch"):
        gateway.client("wrong").put_object(Bucket=bucket, Key="k", Body=os.urandom(3 * MIB))
    for method in ("GET", "PUT", "DELETE"):
        assert gateway.fetch(gateway.url + target, method).code == "AccessDenied"


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_an_expired_url(gateway, bucket, target, version):
    presign = gateway.client(signature_version=version).generate_presigned_url
    put, get = (presign(f"{verb}_object", {"Bucket": bucket, "Key": "k"}, 1) for verb in ("put", "get"))
    wait_until(lambda: gateway.fetch(get).status == 403)
    answer = gateway.fetch(put, "PUT", b"new")
    assert (answer.status, b"expired" in answer.body) == (403, True)


@small_and_large
@pytest.mark.parametrize(
    ("header", "value", "code"),
    [
        ("Content-MD5", base64.b64encode(bytes(16)).decode(), "BadDigest"),
        ("x-amz-checksum-crc64nvme", base64.b64encode(bytes(8)).decode(), "BadDigest"),
        ("X-Amz-Content-SHA256", hashlib.sha256().hexdigest(), "XAmzContentSHA256Mismatch"),
    ],
)
def test_a_body_that_does_not_match(gateway, s3, bucket, target, size, header, value, code):
    upload_id = s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]
    for query in ("", f"?partNumber=1&uploadId={upload_id}"):
        answer = gateway.signed("PUT", target + query, os.urandom(size), {header: value})
        assert (answer.status, answer.code) == (400, code)
    assert "Parts" not in s3.list_parts(Bucket=bucket, Key="k", UploadId=upload_id)


@small_and_large
def test_a_wrong_or_missing_trailer(gateway, target, size):
    chunk = b"%x\r\n%s\r\n" % (size, bytes(size))
    wrong = chunk + b"0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n"
    assert gateway.signed("PUT", target, wrong, CHUNKED).code == "BadDigest"
    assert gateway.signed("PUT", target, chunk, CHUNKED).code == "IncompleteBody"


@small_and_large
@pytest.mark.parametrize("framing", ["length", "chunked"])
def test_a_body_that_is_cut_off(gateway, target, size, framing):
    if framing == "length":
        headers, sent = {"Content-Length": str(size + 1)}, bytes(size)
    else:
        headers, sent = {"Transfer-Encoding": "chunked"}, b"%x\r\n%s\r\n" % (size, bytes(size))
    with gateway.begin("PUT", target, headers) as connection:
        connection.sendall(sent)
    wait_until(lambda: re.search(f"{target}.*IncompleteBody", gateway.cluster.log("gateway")))


def test_unfit_xml(gateway, bucket, target, tmp_path):
    (tmp_path / "key").write_text("k")
    entry = "<Object><Key>k</Key></Object>"
    by_entity = "<!DOCTYPE Delete [<!ENTITY key {}>]><Delete><Object><Key>&key;</Key></Object></Delete>"
    for document, code in [
        (by_entity.format('"k"'), "MalformedXML"),
        (by_entity.format(f'SYSTEM "{(tmp_path / "key").as_uri()}"'), "MalformedXML"),
        (f"<Delete>{entry * 1001}</Delete>", "MalformedXML"),
        (f"<Delete>{entry}", "MalformedXML"),
        (f"<Delete>{entry}{' ' * 5 * MIB}</Delete>", "MaxMessageLengthExceeded"),
    ]:
        assert gateway.signed("POST", f"/{bucket}?delete", document.encode()).code == code
    digest = {"Content-MD5": base64.b64encode(bytes(16)).decode()}
    assert (
        gateway.signed("POST", f"/{bucket}?delete", f"<Delete>{entry}</Delete>", digest).code == "BadDigest"
    )


def test_delete_objects_needs_no_digest(gateway, bucket):
    gateway.store.put(f"{bucket}/k", b"")
    gateway.signed("POST", f"/{bucket}?delete", "<Delete><Object><Key>k</Key></Object></Delete>")
    assert gateway.keys(bucket) == []


def test_keys_past_the_limits(s3, bucket, target):
    with refused("KeyTooLongError"):
        s3.put_object(Bucket=bucket, Key="k" * (limits.KEY_BYTES - len(bucket)))
    with refused("InvalidArgument", "NUL"):
        s3.put_object(Bucket=bucket, Key="k\0")
    with refused("404"):
        s3.head_object(Bucket=bucket, Key="k" * (limits.KEY_BYTES - len(bucket) - 1))


@pytest.mark.parametrize(
    "option",
    [
        {"ACL": "public-read"},
        {"ServerSideEncryption": "AES256"},
        {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32},
        {"GrantRead": "id=somebody"},
        {"ObjectLockLegalHoldStatus": "ON"},
        {"WriteOffsetBytes": 3},
    ],
    ids=lambda option: next(iter(option)),
)
def test_an_option_that_makes_a_promise_is_not_ignored(s3, bucket, target, option):
    with refused("NotImplemented"):
        s3.put_object(Bucket=bucket, Key="k", Body=b"new", **option)


def test_an_option_that_changes_nothing_is_accepted(gateway, s3, bucket):
    harmless = {
        "x-amz-metadata-directive": "REPLACE",
        "x-amz-bypass-governance-retention": "true",
        "x-amz-expected-bucket-owner": "123456789012",
        "x-amz-request-payer": "requester",
        "x-amz-optional-object-attributes": "RestoreStatus",
        "x-amz-storage-class": "STANDARD_IA",
        "x-amz-acl": "bucket-owner-read",
        "Content-Encoding": "aws-chunked",
        **{f"x-amz-meta-{number}": "v" for number in range(120)},
    }
    assert gateway.signed("PUT", f"/{bucket}/k?x-anything", b"4\r\nplain", harmless).status == 200
    assert gateway.store.get(f"{bucket}/k") == b"4\r\nplain"
    assert len(gateway.store.stat(f"{bucket}/k").attributes.metadata) == 120
    for method, path, status in [
        ("POST", f"/{bucket}/k?uploads", 200),
        ("GET", f"/{bucket}?list-type=2&unknown", 200),
        ("GET", "/?bucket-region=eu-west-1", 200),
        ("DELETE", f"/{bucket}/k?unknown=1", 204),
    ]:
        assert gateway.signed(method, path, b"", harmless).status == status, path


def test_a_feature_that_is_not_set_reads_as_in_s3(s3, bucket, target):
    for name, code in {
        "bucket_tagging": "NoSuchTagSet",
        "bucket_cors": "NoSuchCORSConfiguration",
        "bucket_lifecycle_configuration": "NoSuchLifecycleConfiguration",
        "bucket_policy": "NoSuchBucketPolicy",
        "bucket_encryption": "ServerSideEncryptionConfigurationNotFoundError",
        "object_lock_configuration": "ObjectLockConfigurationNotFoundError",
    }.items():
        with refused(code, status=404):
            getattr(s3, f"get_{name}")(Bucket=bucket)
        with refused("NoSuchBucket"):
            getattr(s3, f"get_{name}")(Bucket="no-such-bucket")
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    assert s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == []
    assert s3.list_bucket_metrics_configurations(Bucket=bucket)["IsTruncated"] is False
    s3.put_bucket_logging(Bucket=bucket, BucketLoggingStatus={})
    with refused("NotImplemented"):
        s3.put_bucket_request_payment(Bucket=bucket, RequestPaymentConfiguration={"Payer": "Requester"})
    with refused("NotImplemented", "policy"):
        s3.put_bucket_policy(Bucket=bucket, Policy="{}")


@pytest.mark.parametrize("kind", ["bucket", "object"])
def test_an_acl_is_accepted_unless_it_grants_access(s3, bucket, target, kind):
    where = {"Bucket": bucket} | ({"Key": "k"} if kind == "object" else {})
    get, put = getattr(s3, f"get_{kind}_acl"), getattr(s3, f"put_{kind}_acl")
    owner, grants = get(**where)["Owner"], get(**where)["Grants"]
    assert grants == [{"Grantee": owner | {"Type": "CanonicalUser"}, "Permission": "FULL_CONTROL"}]
    put(**where, ACL="private")
    put(**where, AccessControlPolicy={"Owner": owner, "Grants": grants})
    everyone = {"Grantee": {"Type": "Group", "URI": "AllUsers"}, "Permission": "READ"}
    for granting in ({"ACL": "public-read"}, {"AccessControlPolicy": {"Grants": [*grants, everyone]}}):
        with refused("NotImplemented", "grants access"):
            put(**where, **granting)


def test_every_other_operation_that_boto3_knows_is_not_implemented(gateway, bucket, target):
    # A client rewrites its own model's addresses as it is used.
    model = botocore.session.Session().get_service_model("s3")
    supported = {operation.name for operation in OPERATIONS}
    assert supported < set(model.operation_names)
    addresses = {name: model.operation_model(name).http for name in model.operation_names}
    taken = {(addresses[name]["method"], addresses[name]["requestUri"]) for name in supported}
    # These two go to other hosts in S3, and are told apart by nothing else.
    for name in addresses.keys() - {"ListDirectoryBuckets", "WriteGetObjectResponse"}:
        method, uri = addresses[name]["method"], addresses[name]["requestUri"]
        if (method, uri) not in taken:
            answer = gateway.signed(method, uri.replace("{Bucket}", bucket).replace("{Key+}", "k"), b"")
            assert (answer.status, answer.code) == (501, "NotImplemented"), name


def test_a_request_for_something_else_does_not_replace_or_delete_the_object(gateway, target):
    for method, query, headers, code in [
        ("PUT", "?invented", {}, "NotImplemented"),
        ("PUT", "?x-amz-server-side-encryption=AES256", {}, "NotImplemented"),
        ("DELETE", "?invented", {}, "NotImplemented"),
        ("DELETE", "?acl=1", {}, "NotImplemented"),
        ("PUT", "?partNumber=1", {}, "InvalidArgument"),
        ("PUT", "?versionId=null", {}, "InvalidArgument"),
        ("DELETE", "?versionId=", {}, "InvalidArgument"),
        ("PUT", "", {"Content-Range": "bytes 0-0/3"}, "NotImplemented"),
        ("PUT", "", {"x-amz-checksum-adler32": "AAAAAA=="}, "NotImplemented"),
        ("PUT", "", {"x-amz-storage-class": "FAST"}, "InvalidStorageClass"),
        ("DELETE", "", {"If-None-Match": "*"}, "NotImplemented"),
        ("PATCH", "", {}, "MethodNotAllowed"),
    ]:
        assert gateway.signed(method, target + query, b"", headers).code == code, (method, query, headers)


def test_what_aiohttp_rejects_is_answered_in_xml(gateway, target):
    for headers, code in [
        ({f"x-amz-meta-{number}": "v" for number in range(HEADERS)}, "RequestHeaderSectionTooLarge"),
        ({"x-amz-meta-long": "v" * 20_000}, "RequestHeaderSectionTooLarge"),
        ({"Bad Name": "v"}, "BadRequest"),
    ]:
        with gateway.begin("PUT", target, {"Content-Length": "0", **headers}) as connection:
            answer = read_answer(connection)
        assert (answer.status, answer.code) == (400, code)
        assert f"<RequestId>{answer.headers['x-amz-request-id']}<".encode() in answer.body


def test_the_manual_lists_exactly_the_supported_operations(s3):
    manual = (Path(__file__).parents[4] / "docs/s3.md").read_text()
    table = manual.partition("## Operations")[2].partition("\n## ")[0]
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"^\| (.*?) \|", table, re.MULTILINE))))
    assert listed & set(s3.meta.service_model.operation_names) == {operation.name for operation in OPERATIONS}


def test_the_body_is_asked_for_only_once_the_request_is_accepted(gateway, bucket):
    headers = {"Content-Length": str(2 * MIB), "Expect": "100-continue"}
    with gateway.begin("PUT", "/no-such-bucket/k", headers) as connection:
        assert connection.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 404"
        assert read_answer(connection).headers["Connection"] == "close"
    with gateway.begin("PUT", f"/{bucket}/k", headers) as connection:
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(bytes(2 * MIB))
        assert read_answer(connection).status == 200


def test_the_log_has_the_request_id_and_no_secret(gateway, bucket, target):
    url = gateway.client(signature_version="s3v4").generate_presigned_url(
        "get_object", {"Bucket": bucket, "Key": "k"}
    )
    signature = url.rpartition("X-Amz-Signature=")[2]
    # aiohttp itself rejects the first two, and would quote them.
    for path, headers in ((f"/?{signature} x", {}), ("/", {"Bad Name": signature})):
        with gateway.begin("GET", path, headers) as connection:
            assert read_answer(connection).status == 400
    assert gateway.fetch(f"{gateway.dashboard_url}/?token={gateway.token}").status == 200
    request_id = gateway.fetch(url).headers["x-amz-request-id"]
    wait_until(
        lambda: re.search(rf"\[{request_id}\].* GetObject '{target}' 200", gateway.cluster.log("gateway"))
    )
    log = gateway.cluster.log("gateway")
    assert not [secret for secret in (signature, gateway.token, gateway.secret_key) if secret in log]
