"""Buckets and their listings."""

import pytest

from tests.gateway.support import refused

KEYS = ["a", "a b+%/1", "a/", "a/1", "a/2/x", "a/2/y", "a0", "b--1", "b--2", "z/\x01", "é/1"]


@pytest.fixture(scope="module")
def filled(gateway):
    """A bucket that was never created, between two whose names start like its own."""
    for key in [*(f"filled/{key}" for key in KEYS), "filled.x/a", "filled0/a", "filled", "no bucket/a"]:
        gateway.store.put(key, b"123")
    return "filled"


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2", "list_object_versions"])
@pytest.mark.parametrize("page_size", [1, 3, 1000])
@pytest.mark.parametrize(
    ("prefix", "delimiter", "keys", "prefixes"),
    [
        ("", "", KEYS, []),
        ("", "/", ["a", "a0", "b--1", "b--2"], ["a b+%/", "a/", "z/", "é/"]),
        ("a/", "/", ["a/", "a/1"], ["a/2/"]),
        ("b", "--", [], ["b--"]),
        ("nothing", "/", [], []),
    ],
)
def test_pages_add_up(s3, filled, operation, page_size, prefix, delimiter, keys, prefixes):
    pages = s3.get_paginator(operation).paginate(
        Bucket=filled, Prefix=prefix, Delimiter=delimiter, PaginationConfig={"PageSize": page_size}
    )
    found_keys, found_prefixes = [], []
    for page in pages:
        objects, rolled_up = page.get("Contents", page.get("Versions", [])), page.get("CommonPrefixes", [])
        count = len(objects) + len(rolled_up)
        assert count == page.get("KeyCount", count)
        assert count == page_size if page["IsTruncated"] else count <= page_size
        assert page["Prefix"] == prefix
        found_keys += [entry["Key"] for entry in objects]
        found_prefixes += [entry["Prefix"] for entry in rolled_up]
    assert (found_keys, found_prefixes) == (keys, prefixes)


def test_an_entry_agrees_with_its_object(s3, filled):
    [entry] = s3.list_object_versions(Bucket=filled, Prefix="a0")["Versions"]
    head = s3.head_object(Bucket=filled, Key="a0", VersionId=entry["VersionId"])
    assert (entry["VersionId"], entry["IsLatest"], entry["Size"]) == ("null", True, 3)
    assert (entry["ETag"], entry["LastModified"]) == (head["ETag"], head["LastModified"])


def test_listing_parameters(gateway, s3, filled):
    assert [e["Key"] for e in s3.list_objects_v2(Bucket=filled, StartAfter="b--2")["Contents"]] == KEYS[-2:]
    assert s3.list_objects_v2(Bucket=filled, MaxKeys=0)["KeyCount"] == 0
    assert s3.list_objects_v2(Bucket=filled, MaxKeys=5000)["MaxKeys"] == 1000
    for query in ("max-keys=-1", "encoding-type=rot13", "list-type=2&continuation-token=%21", "list-type=3"):
        assert gateway.signed("GET", f"/{filled}?{query}").code == "InvalidArgument"
    assert b"encoding-type=url" in gateway.signed("GET", f"/{filled}?prefix=z").body
    assert b"<Key>a b+%/1</Key>" in gateway.signed("GET", f"/{filled}?prefix=a%20").body


def test_buckets_are_those_created_and_those_with_keys(s3, filled):
    s3.create_bucket(Bucket="filled-not")
    pages = s3.get_paginator("list_buckets").paginate(Prefix="fil", PaginationConfig={"PageSize": 3})
    names = [[entry["Name"] for entry in page["Buckets"]] for page in pages]
    assert names == [["filled", "filled-not", "filled.x"], ["filled0"]]
    assert "no bucket" not in [entry["Name"] for entry in s3.list_buckets()["Buckets"]]
    assert s3.get_bucket_location(Bucket=filled)["LocationConstraint"] is None
    with refused("404"):
        s3.head_bucket(Bucket="filled-no")


def test_a_bucket_from_creation_to_deletion(gateway, s3):
    name = {"Bucket": "life"}
    s3.create_bucket(**name, CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
    s3.put_object(**name, Key="k")
    s3.create_bucket(**name)
    with refused("BucketNotEmpty"):
        s3.delete_bucket(**name)
    s3.delete_object(**name, Key="k")
    s3.delete_object(**name, Key="k")
    with refused("NoSuchKey"):
        s3.get_object(**name, Key="k")
    s3.create_multipart_upload(**name, Key="left open")
    s3.delete_bucket(**name)
    assert gateway.store.uploads.list_page("life/").uploads == []
    for call in (s3.put_object, s3.get_object, s3.delete_object, s3.create_multipart_upload):
        with refused("NoSuchBucket"):
            call(**name, Key="k")
    for call in (s3.delete_bucket, s3.list_objects, s3.list_objects_v2, s3.list_multipart_uploads):
        with refused("NoSuchBucket"):
            call(**name)


@pytest.mark.parametrize("name", ["Upper", "under_score", "-dash", "two..dots", "x" * 64])
def test_a_new_bucket_needs_a_proper_name(s3, name):
    with refused("InvalidBucketName"):
        s3.create_bucket(Bucket=name)
