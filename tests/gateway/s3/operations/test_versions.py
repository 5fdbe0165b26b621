"""Versions, tags and lifecycle rules, as S3 shows them."""

from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from tests.gateway.support import refused


def set_versioning(s3, bucket, status):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})
    assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == status


def tag_set(**tags):
    return [{"Key": name, "Value": value} for name, value in tags.items()]


def history(s3, bucket):
    listed = s3.list_object_versions(Bucket=bucket)
    return [
        [(entry["VersionId"], entry["IsLatest"]) for entry in listed.get(kind, [])]
        for kind in ("Versions", "DeleteMarkers")
    ]


@pytest.fixture
def where(s3, bucket):
    """A key that holds b"before", from before its bucket's versioning was enabled."""
    assert "VersionId" not in s3.put_object(Bucket=bucket, Key="k", Body=b"before")
    assert "VersionId" not in s3.head_object(Bucket=bucket, Key="k")
    set_versioning(s3, bucket, "Enabled")
    return {"Bucket": bucket, "Key": "k"}


def test_every_write_makes_a_version_that_can_be_read_and_copied(gateway, s3, bucket, where):
    assert s3.head_object(**where)["VersionId"] == "null"
    put = s3.put_object(**where, Body=b"put")["VersionId"]
    native = gateway.store.put(f"{bucket}/k", b"native").version_id
    copy = s3.copy_object(**where, CopySource=where | {"VersionId": put})
    upload = where | {"UploadId": s3.create_multipart_upload(**where)["UploadId"]}
    part = s3.upload_part_copy(**upload, PartNumber=1, CopySource=where | {"VersionId": native})
    parts = [{"PartNumber": 1, "ETag": part["CopyPartResult"]["ETag"]}]
    joined = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})["VersionId"]
    assert (copy["CopySourceVersionId"], part["CopySourceVersionId"]) == (put, native)

    contents = {
        joined: b"native",
        copy["VersionId"]: b"put",
        native: b"native",
        put: b"put",
        "null": b"before",
    }
    assert history(s3, bucket) == [[(version, version == joined) for version in contents], []]
    for version, data in contents.items():
        got = s3.get_object(**where, VersionId=version)
        assert (got["Body"].read(), got["VersionId"]) == (data, version)
        assert s3.get_object(**where, VersionId=version, Range="bytes=-2")["Body"].read() == data[-2:]
        found = s3.get_object_attributes(**where, VersionId=version, ObjectAttributes=["ObjectSize"])
        assert (found["ObjectSize"], found["VersionId"]) == (len(data), version)

    for _ in range(2):
        deleted = s3.delete_object(**where, VersionId=joined)
        assert (deleted["VersionId"], "DeleteMarker" in deleted) == (joined, False)
    assert s3.get_object(**where)["VersionId"] == copy["VersionId"]
    with refused("NoSuchVersion"):
        s3.get_object(**where, VersionId=joined)
    with refused("InvalidArgument"):
        s3.get_object(**where, VersionId="nonsense")


def test_a_delete_marker_hides_the_key_until_it_is_removed(gateway, s3, bucket, where):
    deleted = s3.delete_object(**where)
    marker = deleted["VersionId"]
    assert deleted["DeleteMarker"]
    assert history(s3, bucket) == [[("null", False)], [(marker, True)]]
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)
    for method, query in [("GET", ""), ("HEAD", ""), ("GET", "tagging"), ("GET", "partNumber=1")]:
        for named, status in (("", 404), (f"versionId={marker}", 405)):
            answer = gateway.signed(method, f"/{bucket}/k?" + "&".join(filter(None, (query, named))))
            found = (answer.status, answer.headers["x-amz-delete-marker"], answer.headers["x-amz-version-id"])
            assert found == (status, "true", marker)
    with refused("InvalidRequest"):
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=where | {"VersionId": marker})
    with refused("PreconditionFailed"):
        s3.delete_object(**where, IfMatch="*")
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    assert s3.delete_object(**where, VersionId=marker)["DeleteMarker"]
    assert s3.get_object(**where)["Body"].read() == b"before"


def test_while_suspended_writes_replace_the_null_version(s3, bucket, where):
    kept = s3.put_object(**where, Body=b"kept")["VersionId"]
    set_versioning(s3, bucket, "Suspended")
    assert "VersionId" not in s3.put_object(**where, Body=b"replacing")
    assert history(s3, bucket) == [[("null", True), (kept, False)], []]
    deleted = s3.delete_object(**where)
    assert (deleted["VersionId"], deleted["DeleteMarker"]) == ("null", True)
    assert history(s3, bucket) == [[(kept, False)], [("null", True)]]


@pytest.mark.parametrize("page_size", [1, 4, 1000])
def test_a_bucket_is_emptied_by_deleting_each_page_of_versions_as_it_comes(s3, bucket, where, page_size):
    keys = [{"Key": key} for key in ("a", "dir/b", "k")]
    for key in keys * 2:
        s3.put_object(Bucket=bucket, **key)
    marked = s3.delete_objects(Bucket=bucket, Delete={"Objects": [*keys, {"Key": "never"}]})["Deleted"]
    markers = {entry["DeleteMarkerVersionId"] for entry in marked if entry["DeleteMarker"]}
    removed = []
    for page in s3.get_paginator("list_object_versions").paginate(Bucket=bucket, MaxKeys=page_size):
        entries = page.get("Versions", []) + page.get("DeleteMarkers", [])
        named = [{"Key": entry["Key"], "VersionId": entry["VersionId"]} for entry in entries]
        result = s3.delete_objects(Bucket=bucket, Delete={"Objects": named}, BypassGovernanceRetention=True)
        removed += result["Deleted"]
    assert (len(removed), len(markers)) == (11, 4)
    assert {entry["VersionId"] for entry in removed if entry.get("DeleteMarker")} == markers
    s3.delete_bucket(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    assert "VersionId" not in s3.put_object(**where)


def test_each_version_has_its_own_tags(s3, bucket, where):
    def tags(key="k", **version):
        return s3.get_object_tagging(Bucket=bucket, Key=key, **version)["TagSet"]

    version = s3.put_object(**where, Tagging="b=%3C%26+%C3%A9&a")["VersionId"]
    assert (tags(), s3.get_object(**where)["TagCount"]) == (tag_set(a="", b="<& é"), 2)
    changed = s3.put_object_tagging(**where, VersionId="null", Tagging={"TagSet": tag_set(old="1")})
    assert (changed["VersionId"], tags(VersionId="null")) == ("null", tag_set(old="1"))
    with refused("InvalidTag"):
        s3.put_object_tagging(**where, Tagging={"TagSet": tag_set(a="1") * 2})

    s3.copy_object(Bucket=bucket, Key="same", CopySource=where, MetadataDirective="REPLACE", Tagging="c=3")
    s3.copy_object(Bucket=bucket, Key="other", CopySource=where, TaggingDirective="REPLACE", Tagging="c=3")
    assert (tags("same"), tags("other")) == (tags(), tag_set(c="3"))
    upload = {"Bucket": bucket, "Key": "parts"}
    upload["UploadId"] = s3.create_multipart_upload(**upload, Tagging="d=4")["UploadId"]
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1)["ETag"]}]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert tags("parts") == tag_set(d="4")

    assert s3.delete_object_tagging(**where)["VersionId"] == version
    assert (tags(), tags(VersionId="null")) == ([], tag_set(old="1"))
    with refused("NoSuchKey"):
        s3.delete_object_tagging(Bucket=bucket, Key="absent")


def test_a_buckets_tags(s3):
    s3.create_bucket(Bucket="tagged", CreateBucketConfiguration={"Tags": tag_set(a="1")})
    assert s3.get_bucket_tagging(Bucket="tagged")["TagSet"] == tag_set(a="1")
    s3.put_bucket_tagging(Bucket="tagged", Tagging={"TagSet": tag_set(b="2")})
    assert s3.get_bucket_tagging(Bucket="tagged")["TagSet"] == tag_set(b="2")
    s3.delete_bucket_tagging(Bucket="tagged")
    with refused("NoSuchTagSet"):
        s3.get_bucket_tagging(Bucket="tagged")


def test_lifecycle_rules_come_back_and_show_in_headers(s3, bucket):
    def midnight_after(moment, days):
        return datetime.combine(moment.date() + timedelta(days=days + 1), datetime.min.time(), UTC)

    narrow = {"Prefix": "logs/", "Tags": tag_set(a="1"), "ObjectSizeGreaterThan": 1}
    rules = [
        {"ID": "old logs", "Filter": {"And": narrow}, "Status": "Enabled", "Expiration": {"Days": 3}},
        {
            "ID": "up",
            "Prefix": "",
            "Status": "Enabled",
            "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 2},
        },
        {"ID": "never", "Filter": {"Prefix": "far"}, "Status": "Enabled", "Expiration": {"Days": 2**31 - 1}},
    ]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})
    moving = rules[0] | {"Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}
    with refused("NotImplemented", "Transition"):
        s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [moving]})
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules

    where = {"Bucket": bucket, "Key": "logs/1"}
    assert "Expiration" not in s3.put_object(**where, Body=b"untagged")
    assert "Expiration" not in s3.put_object(Bucket=bucket, Key="far")
    put, head = s3.put_object(**where, Body=b"tagged", Tagging="a=1"), s3.head_object(**where)
    date = format_datetime(midnight_after(head["LastModified"], 3), usegmt=True)
    assert put["Expiration"] == head["Expiration"] == f'expiry-date="{date}", rule-id="old%20logs"'
    upload = s3.create_multipart_upload(**where)
    [listed] = s3.list_multipart_uploads(Bucket=bucket)["Uploads"]
    for answer in (upload, s3.list_parts(**where, UploadId=upload["UploadId"])):
        assert (answer["AbortDate"], answer["AbortRuleId"]) == (midnight_after(listed["Initiated"], 2), "up")

    s3.delete_bucket_lifecycle(Bucket=bucket)
    assert "Expiration" not in s3.head_object(**where)
