"""Multipart uploads."""

import base64
import hashlib
import os
import zlib

import pytest

from tests.gateway.support import MIB, refused

PARTS = [os.urandom(5 * MIB), b"the last part"]
WHOLE = b"".join(PARTS)


def upload(s3, bucket, parts=PARTS, **options):
    """Where the upload is, and its parts as they are to be listed. They are sent in reverse."""
    where = {"Bucket": bucket, "Key": "k"}
    where["UploadId"] = s3.create_multipart_upload(**where, **options)["UploadId"]
    listed = [
        {"PartNumber": number, "ETag": s3.upload_part(**where, PartNumber=number, Body=data)["ETag"]}
        for number, data in reversed(list(enumerate(parts, 1)))
    ]
    return where, listed[::-1]


def complete(s3, where, parts, **options):
    return s3.complete_multipart_upload(**where, MultipartUpload={"Parts": parts}, **options)


def put_bytes(gateway):
    return sum(flow.payload_bytes for flow in gateway.store.traffic().flows if flow.operation == "put")


def test_parts_become_the_object_and_completing_moves_no_data(gateway, s3, bucket):
    at_first = put_bytes(gateway)
    where, parts = upload(s3, bucket, ContentType="a/b", Metadata={"m": "1"})
    s3.upload_part(**where, PartNumber=9, Body=b"left out")
    assert gateway.keys(bucket) == []
    uploaded = put_bytes(gateway)
    etag = complete(s3, where, parts, MpuObjectSize=len(WHOLE))["ETag"]
    assert put_bytes(gateway) == uploaded > at_first + len(WHOLE)
    assert etag == f'"{hashlib.md5(b"".join(hashlib.md5(part).digest() for part in PARTS)).hexdigest()}-2"'
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got["ETag"], got["ContentType"], got["Metadata"]) == (
        WHOLE,
        etag,
        "a/b",
        {"m": "1"},
    )
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_a_refused_completion_leaves_the_upload_open(gateway, s3, bucket):
    where, (big, small, last) = upload(s3, bucket, [*PARTS, b"more"])
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    for code, parts, options in [
        ("InvalidPartOrder", [small, big], {}),
        ("InvalidPartOrder", [big, big], {}),
        ("InvalidPart", [big, small | {"ETag": big["ETag"]}], {}),
        ("InvalidPart", [big, small | {"PartNumber": 4}], {}),
        ("InvalidPart", [big, small | {"ChecksumCRC32": "AAAAAA=="}], {}),
        ("EntityTooSmall", [big, small, last], {}),
        ("MalformedXML", [], {}),
        ("InvalidRequest", [big, small], {"MpuObjectSize": 1}),
        ("BadDigest", [big, small], {"ChecksumCRC32": "AAAAAA=="}),
        ("PreconditionFailed", [big, small], {"IfNoneMatch": "*"}),
    ]:
        with refused(code):
            complete(gateway.s3_once, where, parts, **options)
    assert gateway.store.get(f"{bucket}/k") == b"old"
    again = s3.upload_part(**where, PartNumber=3, Body=b"replaced")["ETag"]
    complete(s3, where, [big, last | {"ETag": again}])
    assert gateway.store.get(f"{bucket}/k") == PARTS[0] + b"replaced"


def test_a_composite_checksum_is_of_the_parts_checksums(s3, bucket):
    complete(s3, *upload(s3, bucket, ChecksumAlgorithm="SHA256"))
    digest = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in PARTS)).digest()
    head = s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (head["ChecksumSHA256"], head["ChecksumType"]) == (
        f"{base64.b64encode(digest).decode()}-2",
        "COMPOSITE",
    )


def test_a_full_object_checksum_is_of_all_the_bytes(s3, bucket):
    crc = base64.b64encode(zlib.crc32(WHOLE).to_bytes(4)).decode()
    complete(
        s3, *upload(s3, bucket, ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT"), ChecksumCRC32=crc
    )
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got["ChecksumCRC32"], got["ChecksumType"]) == (WHOLE, crc, "FULL_OBJECT")
    with refused("InvalidRequest"):
        upload(s3, bucket, ChecksumAlgorithm="SHA1", ChecksumType="FULL_OBJECT")


def test_only_the_same_completion_succeeds_again(s3, bucket):
    where, parts = upload(s3, bucket, [b"first", b"other"], ChecksumAlgorithm="SHA256")
    [listed] = s3.list_multipart_uploads(Bucket=bucket)["Uploads"]
    assert (listed["ChecksumAlgorithm"], listed["ChecksumType"]) == ("SHA256", "COMPOSITE")
    for etag in ('"etag"', "*"):
        with refused("NoSuchKey"):
            complete(s3, where, parts[:1], IfMatch=etag)
    first, again = (
        complete(s3, where, parts[:1], IfNoneMatch="*") | {"ResponseMetadata": 0} for _ in range(2)
    )
    assert (again, "ChecksumSHA256" in again) == (first, True)
    with refused("NoSuchUpload"):
        complete(s3, where, parts[1:])
    s3.delete_object(Bucket=bucket, Key="k")
    with refused("NoSuchUpload"):
        complete(s3, where, parts[:1])


def test_an_object_is_read_and_described_part_by_part(s3, bucket):
    etag = complete(s3, *upload(s3, bucket, ChecksumAlgorithm="SHA256"))["ETag"]
    where = {"Bucket": bucket, "Key": "k"}
    digests = [base64.b64encode(hashlib.sha256(part).digest()).decode() for part in PARTS]
    for number, (data, digest) in enumerate(zip(PARTS, digests, strict=True), 1):
        got = s3.get_object(**where, PartNumber=number)
        assert (got["Body"].read(), got["PartsCount"], got["ETag"], got["ChecksumSHA256"]) == (
            data,
            2,
            etag,
            digest,
        )
    head = s3.head_object(**where, PartNumber=2)
    assert head["ContentRange"] == f"bytes {len(PARTS[0])}-{len(WHOLE) - 1}/{len(WHOLE)}"
    for code, options in [
        ("InvalidPart", {"PartNumber": 3}),
        ("InvalidArgument", {"PartNumber": 0}),
        ("InvalidRequest", {"PartNumber": 1, "Range": "bytes=0-1"}),
        ("PreconditionFailed", {"PartNumber": 1, "IfMatch": '"other"'}),
    ]:
        with refused(code):
            s3.get_object(**where, **options)

    everything = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"]
    found = s3.get_object_attributes(**where, ObjectAttributes=everything, MaxParts=1)
    assert (found["ETag"], found["ObjectSize"]) == (etag.strip('"'), len(WHOLE))
    assert found["Checksum"]["ChecksumType"] == "COMPOSITE"
    assert found["ObjectParts"] == {
        "TotalPartsCount": 2,
        "PartNumberMarker": 0,
        "NextPartNumberMarker": 1,
        "MaxParts": 1,
        "IsTruncated": True,
        "Parts": [{"PartNumber": 1, "Size": len(PARTS[0]), "ChecksumSHA256": digests[0]}],
    }
    found = s3.get_object_attributes(**where, ObjectAttributes=["ObjectParts"], PartNumberMarker=1)
    assert ("ETag" in found, found["ObjectParts"]["IsTruncated"]) == (False, False)
    assert [part["ChecksumSHA256"] for part in found["ObjectParts"]["Parts"]] == digests[1:]

    for data in (b"whole", b""):
        s3.put_object(**where, Body=data)
        got = s3.get_object(**where, PartNumber=1)
        assert (got["Body"].read(), "PartsCount" in got) == (data, False)
    assert "ObjectParts" not in s3.get_object_attributes(**where, ObjectAttributes=everything)


def test_parts_can_be_copied(gateway, s3, bucket):
    gateway.store.put(f"{bucket}/source", WHOLE)
    where, _ = upload(s3, bucket, [])

    def copy(number, **options):
        result = s3.upload_part_copy(**where, PartNumber=number, CopySource=f"{bucket}/source", **options)
        return {"PartNumber": number, "ETag": result["CopyPartResult"]["ETag"]}

    for wrong in (f"bytes=1-{len(WHOLE)}", "bytes=5-", "bytes=5-4"):
        with refused("InvalidArgument"):
            copy(1, CopySourceRange=wrong)
    complete(s3, where, [copy(1), copy(2, CopySourceRange="bytes=3-7")])
    assert gateway.store.get(f"{bucket}/k") == WHOLE + WHOLE[3:8]


@pytest.mark.parametrize("upload_id", ["aborted", "unknown", ""])
def test_a_closed_or_unknown_upload_takes_nothing(gateway, s3, bucket, upload_id):
    where, parts = upload(s3, bucket, [b"part"])
    s3.abort_multipart_upload(**where)
    if upload_id != "aborted":
        where["UploadId"] = upload_id
    for call in (
        lambda: s3.upload_part(**where, PartNumber=1, Body=b"part"),
        lambda: s3.list_parts(**where),
        lambda: s3.abort_multipart_upload(**where),
        lambda: complete(s3, where, parts),
    ):
        with refused("NoSuchUpload"):
            call()
    assert gateway.keys(bucket) == []


def test_parts_are_listed_in_pages(s3, bucket):
    where, parts = upload(s3, bucket, [b"1", b"22", b"333"])
    pages = s3.get_paginator("list_parts").paginate(**where, PaginationConfig={"PageSize": 2})
    found = [[(part["Size"], part["ETag"]) for part in page["Parts"]] for page in pages]
    assert found == [[(1, parts[0]["ETag"]), (2, parts[1]["ETag"])], [(3, parts[2]["ETag"])]]
    for number in (0, 10_001):
        with refused("InvalidArgument"):
            s3.upload_part(**where, PartNumber=number, Body=b"part")


@pytest.mark.parametrize("page_size", [1, 1000])
def test_uploads_are_listed_in_pages(s3, bucket, page_size):
    keys = ["a", "a", "b/1", "b/2", "c"]
    made = [(key, s3.create_multipart_upload(Bucket=bucket, Key=key)["UploadId"]) for key in keys]

    def listed(**options):
        paginator = s3.get_paginator("list_multipart_uploads")
        result = paginator.paginate(Bucket=bucket, PaginationConfig={"PageSize": page_size}, **options)
        result = result.build_full_result()
        uploads = [(entry["Key"], entry["UploadId"]) for entry in result["Uploads"]]
        return uploads, [entry["Prefix"] for entry in result.get("CommonPrefixes", [])]

    assert listed() == (made, [])
    assert listed(Prefix="b/") == (made[2:4], [])
    assert listed(Delimiter="/") == ([*made[:2], made[4]], ["b/"])
