"""Objects through boto3 with its default settings, over HTTP and over HTTPS, where it frames its bodies."""

import base64
import gzip
import hashlib
import os
import zlib
from datetime import timedelta
from email.utils import parsedate_to_datetime

import pytest

from tests.gateway.support import MIB, refused

pytestmark = pytest.mark.parametrize("gateway", ["http", "https"], indirect=True)

ODD_KEYS = [
    "a",
    "a/b",
    "a//b",
    "/a",
    "../x",
    "./",
    "%2F",
    "a+b c",
    "?x=1#y",
    "<&>\"'",
    "日本語/ключ",
    " \r\n\t",
]


@pytest.mark.parametrize("size", [0, 1, MIB - 1, MIB, 3 * MIB + 1])
def test_an_object_is_the_same_through_s3_and_natively(gateway, s3, bucket, size):
    data = os.urandom(size)
    etag = f'"{hashlib.md5(data).hexdigest()}"'
    assert s3.put_object(Bucket=bucket, Key="from-s3", Body=data)["ETag"] == etag
    assert gateway.store.get(f"{bucket}/from-s3") == data
    gateway.store.put(f"{bucket}/native", data)
    got = s3.get_object(Bucket=bucket, Key="native")
    assert (got["Body"].read(), got["ETag"], got["ContentLength"]) == (data, etag, size)


def test_odd_keys_stay_as_they_are(gateway, s3, bucket):
    for key in ODD_KEYS:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
        s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": key})
        assert s3.get_object(Bucket=bucket, Key="copy")["Body"].read() == key.encode()
    s3.delete_object(Bucket=bucket, Key="copy")
    assert gateway.keys(bucket) == sorted(ODD_KEYS)
    for listing in (s3.list_objects, s3.list_objects_v2):
        assert [entry["Key"] for entry in listing(Bucket=bucket)["Contents"]] == sorted(ODD_KEYS)
    deleted = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in ODD_KEYS]})
    assert [entry["Key"] for entry in deleted["Deleted"]] == ODD_KEYS
    assert gateway.keys(bucket) == []


def test_attributes_come_back_and_an_encoded_body_is_left_encoded(gateway, s3, bucket):
    data = gzip.compress(b"text" * 100)
    described = {
        "ContentType": "text/x-test; charset=utf-8",
        "ContentEncoding": "gzip",
        "CacheControl": "max-age=5",
        "ContentDisposition": 'attachment; filename="a b"',
        "ContentLanguage": "pl",
        "Metadata": {"under_score": "two  spaces", "empty": ""},
    }
    s3.put_object(Bucket=bucket, Key="k", Body=data, **described)
    got = s3.get_object(Bucket=bucket, Key="k")
    assert got["Body"].read() == data
    for answer in (got, s3.head_object(Bucket=bucket, Key="k")):
        assert {name: answer[name] for name in described} == described
    assert gateway.store.stat(f"{bucket}/k").attributes.metadata == described["Metadata"]
    assert s3.get_object(Bucket=bucket, Key="k", ResponseContentType="a/b")["ContentType"] == "a/b"


def test_checksums_are_kept_and_left_off_ranges(s3, bucket):
    data = os.urandom(1000)
    assert s3.put_object(Bucket=bucket, Key="crc", Body=data)["ChecksumType"] == "FULL_OBJECT"
    s3.put_object(Bucket=bucket, Key="sha", Body=data, ChecksumAlgorithm="SHA256")
    crc = s3.get_object(Bucket=bucket, Key="crc")["ChecksumCRC32"]
    assert base64.b64decode(crc) == zlib.crc32(data).to_bytes(4)
    sha = s3.head_object(Bucket=bucket, Key="sha", ChecksumMode="ENABLED")["ChecksumSHA256"]
    assert base64.b64decode(sha) == hashlib.sha256(data).digest()
    assert "ChecksumCRC32" not in s3.get_object(Bucket=bucket, Key="crc", Range="bytes=0-9")
    listings = (
        s3.list_objects_v2(Bucket=bucket)["Contents"],
        s3.list_object_versions(Bucket=bucket)["Versions"],
    )
    for entries in listings:
        found = [(entry["ChecksumAlgorithm"], entry["ChecksumType"]) for entry in entries]
        assert found == [(["CRC32"], "FULL_OBJECT"), (["SHA256"], "FULL_OBJECT")]


def test_ranges(s3, bucket):
    size = 2 * MIB + 5
    data = os.urandom(size)
    s3.put_object(Bucket=bucket, Key="k", Body=data)
    for wanted, start, stop in [
        ("0-0", 0, 1),
        (f"7-{MIB + 7}", 7, MIB + 8),
        (f"{size - 1}-", size - 1, size),
        ("9-9999999999999999999", 9, size),
        ("-3", size - 3, size),
        (f"-{size + 1}", 0, size),
    ]:
        got = s3.get_object(Bucket=bucket, Key="k", Range=f"bytes={wanted}")
        assert got["ResponseMetadata"]["HTTPStatusCode"] == 206
        assert got["ContentRange"] == f"bytes {start}-{stop - 1}/{size}"
        assert got["Body"].read() == data[start:stop]
    for wanted in (f"{size}-", f"{size + 1}-{size + 2}", "-0"):
        with refused("InvalidRange"):
            s3.get_object(Bucket=bucket, Key="k", Range=f"bytes={wanted}")
    assert s3.head_object(Bucket=bucket, Key="k", Range="bytes=1-4")["ContentLength"] == 4
    for no_range in ("bytes=5-2", "bytes=0-1,4-5"):
        assert s3.get_object(Bucket=bucket, Key="k", Range=no_range)["Body"].read() == data


def test_conditional_reads(gateway, s3, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    etag = s3.put_object(**where, Body=b"data")["ETag"]
    then = s3.head_object(**where)["LastModified"]
    before = then - timedelta(seconds=1)
    for holds in (
        {"IfMatch": f'"other", {etag}'},
        {"IfMatch": "*"},
        {"IfNoneMatch": '"other"'},
        {"IfModifiedSince": before},
        {"IfUnmodifiedSince": then},
        {"IfMatch": etag, "IfUnmodifiedSince": before},
        {"IfNoneMatch": '"other"', "IfModifiedSince": then},
    ):
        assert s3.get_object(**where, **holds)["Body"].read() == b"data"
    for fails, code in (
        ({"IfMatch": '"other"'}, "PreconditionFailed"),
        ({"IfUnmodifiedSince": before}, "PreconditionFailed"),
        ({"IfNoneMatch": etag}, "304"),
        ({"IfModifiedSince": then}, "304"),
    ):
        with refused(code):
            s3.get_object(**where, **fails)
    s3.put_object(**where, Body=b"data", CacheControl="max-age=5", Expires=then)
    unchanged = gateway.signed("GET", f"/{bucket}/k", headers={"If-None-Match": etag})
    assert (unchanged.status, unchanged.headers["Cache-Control"]) == (304, "max-age=5")
    assert parsedate_to_datetime(unchanged.headers["Expires"]) == then
    for validator, body in ((etag, b"ta"), ('"other"', b"data")):
        headers = {"Range": "bytes=2-", "If-Range": validator}
        assert gateway.signed("GET", f"/{bucket}/k", headers=headers).body == body


def test_conditional_writes(gateway, s3, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    first = s3.put_object(**where, Body=b"first", IfNoneMatch="*")["ETag"]
    with refused("PreconditionFailed"):
        s3.put_object(**where, Body=os.urandom(5 * MIB), IfNoneMatch="*")
    second = s3.put_object(**where, Body=b"second", IfMatch=first)["ETag"]
    with refused("PreconditionFailed"):
        s3.put_object(**where, Body=b"third", IfMatch=first)
    with refused("PreconditionFailed"):
        s3.delete_object(**where, IfMatch=first)
    with refused("InvalidArgument"):
        s3.delete_object(**where, IfMatch='""')
    assert gateway.store.get(f"{bucket}/k") == b"second"
    with refused("PreconditionFailed"):
        s3.put_object(**where, Body=b"third", IfNoneMatch=second)
    for wrong in ({"IfMatchSize": 1}, {"IfMatchLastModifiedTime": "2020-01-01"}):
        with refused("PreconditionFailed"):
            s3.delete_object(**where, **wrong)
    s3.put_object(**where, Body=b"second", IfMatch="*", IfNoneMatch=first)
    modified = s3.head_object(**where)["LastModified"]
    s3.delete_object(**where, IfMatch=second, IfMatchSize=6, IfMatchLastModifiedTime=modified)
    for call in (s3.put_object, s3.delete_object):
        for etag in (second, "*"):
            with refused("NoSuchKey"):
                call(**where, IfMatch=etag)
    s3.delete_object(**where, IfMatchSize=6)
    assert gateway.keys(bucket) == []


def test_copy(s3, bucket):
    data = os.urandom(2 * MIB + 1)
    put = s3.put_object(Bucket=bucket, Key="old", Body=data, ContentType="a/b", Metadata={"m": "1"})
    copy = {"Bucket": bucket, "Key": "new", "CopySource": f"{bucket}/old"}
    result = s3.copy_object(**copy, CopySourceIfMatch=put["ETag"])["CopyObjectResult"]
    assert (result["ETag"], result["ChecksumCRC32"]) == (put["ETag"], put["ChecksumCRC32"])
    assert result["ChecksumType"] == "FULL_OBJECT"
    got = s3.get_object(Bucket=bucket, Key="new")
    assert (got["Body"].read(), got["ContentType"], got["Metadata"]) == (data, "a/b", {"m": "1"})

    with refused("PreconditionFailed"):
        s3.copy_object(**copy, CopySourceIfNoneMatch=put["ETag"])
    with refused("NoSuchKey", "absent"):
        s3.copy_object(**copy | {"CopySource": f"{bucket}/absent"})
    with refused("InvalidRequest"):
        s3.copy_object(**copy | {"Key": "old"})
    s3.copy_object(**copy | {"Key": "old"}, MetadataDirective="REPLACE", Metadata={"n": "2"})
    got = s3.get_object(Bucket=bucket, Key="old")
    assert (got["Body"].read(), got["Metadata"]) == (data, {"n": "2"})


def test_deleting_many_reports_each(gateway, s3, bucket):
    for key in "abc":
        s3.put_object(Bucket=bucket, Key=key)
    objects = [
        {"Key": "a", "VersionId": "null"},
        {"Key": "absent"},
        {"Key": "b", "ETag": "other"},
        {"Key": "c", "VersionId": "7"},
    ]
    result = s3.delete_objects(Bucket=bucket, Delete={"Objects": objects, "Quiet": True})
    assert "Deleted" not in result
    assert {e["Key"]: e["Code"] for e in result["Errors"]} == {
        "b": "PreconditionFailed",
        "c": "NoSuchVersion",
    }
    assert gateway.keys(bucket) == ["b", "c"]


@pytest.mark.parametrize("config", [{}, {"signature_version": "s3v4"}], ids=["default", "v4"])
def test_presigned_urls(gateway, bucket, config):
    presign = gateway.client(**config).generate_presigned_url
    where = {"Bucket": bucket, "Key": "a +%/ü"}
    headers = {"Content-Type": "text/plain", "x-amz-meta-by": "url"}
    url = presign("put_object", where | {"ContentType": "text/plain", "Metadata": {"by": "url"}})
    assert gateway.fetch(url, "PUT", b"data", headers).status == 200
    got = gateway.fetch(presign("get_object", where | {"ResponseContentDisposition": "inline; a=b c"}))
    assert (got.body, got.headers["x-amz-meta-by"]) == (b"data", "url")
    assert got.headers["Content-Disposition"] == "inline; a=b c"
    assert (
        gateway.fetch(presign("put_object", where), "PUT", b"new", {"Content-Type": "any/type"}).status == 200
    )
    assert b"<Size>3</Size>" in gateway.fetch(presign("list_objects", {"Bucket": bucket})).body
