"""Scoped keys, through S3."""

import asyncio
import os
import time
from contextlib import AsyncExitStack

import pytest

from rackmsr import Client
from rackmsr_gateway.s3.operations import accounts
from rackmsr_gateway.s3.operations.table import OPERATIONS
from rackmsr_gateway.s3.protocol.signatures import Credentials, Keyring
from rackmsr_proto import access
from tests.gateway.support import MIB, Gateway, refused
from tests.harness import wait_until


def add_key(gateway, **scope):
    """The same gateway, as a new key sees it."""
    key = gateway.store.keys.add(f"key-{os.urandom(4).hex()}", **scope)
    seen = Gateway(gateway.cluster, key.access_key, key.secret_key)
    seen.name = key.name
    return seen


def every_request(gateway, bucket, methods=("GET", "HEAD", "PUT", "POST", "DELETE")):
    """For each operation on a bucket or an object, the status of a request that is as valid as need be."""
    upload_id = gateway.store.uploads.create(f"{bucket}/k").upload_id
    for operation in OPERATIONS:
        if operation.target != "service" and operation.method in methods:
            query = {"uploadId": f"uploadId={upload_id}", "list-type": "list-type=2"}.get(
                operation.selector, operation.selector
            )
            query += "&partNumber=1" * (operation.selector == "uploadId" and operation.method == "PUT")
            headers = {"x-amz-acl": "private", "x-amz-object-attributes": "ETag"}
            if "x-amz-copy-source" in operation.options:
                headers["x-amz-copy-source"] = f"{bucket}/k"
            path = f"/{bucket}/k" if operation.target == "object" else f"/{bucket}"
            yield operation.name, gateway.signed(operation.method, f"{path}?{query}", b"", headers).status


def test_no_operation_reaches_another_bucket(gateway, s3, bucket):
    other = f"{bucket}2"
    before = gateway.store.put(f"{other}/k", b"private")
    mine = add_key(gateway, buckets=[bucket])
    s3.head_object(Bucket=other, Key="k")
    assert {name: status for name, status in every_request(mine, other) if status != 403} == {}

    upload = {"Bucket": bucket, "Key": "k"}
    upload["UploadId"] = mine.s3.create_multipart_upload(**upload)["UploadId"]
    with refused("AccessDenied"):
        mine.s3.copy_object(Bucket=bucket, Key="k", CopySource=f"{other}/k")
    with refused("AccessDenied"):
        mine.s3.upload_part_copy(**upload, PartNumber=1, CopySource=f"{other}/k")
    for version in ("s3", "s3v4"):
        signer = mine.client(signature_version=version)
        for name, statuses in ((other, (403, 403)), (bucket, (204, 200))):
            form = signer.generate_presigned_post(name, "k")
            url = signer.generate_presigned_url("get_object", {"Bucket": name, "Key": "k"})
            assert (mine.post(form["url"], form["fields"], b"new").status, mine.fetch(url).status) == statuses
    assert gateway.store.stat(f"{other}/k") == before


def test_a_key_works_in_its_buckets_and_lists_only_those(gateway, bucket):
    gateway.store.put("never-created/k", b"")
    mine = add_key(gateway, buckets=[bucket, "never-created", "not-yet"]).s3

    def names():
        return [entry["Name"] for entry in mine.list_buckets()["Buckets"]]

    assert names() == [bucket, "never-created"]
    mine.create_bucket(Bucket="not-yet")
    assert names() == [bucket, "never-created", "not-yet"]
    data = os.urandom(3 * MIB)
    mine.put_object(Bucket=bucket, Key="k", Body=data)
    mine.copy_object(Bucket="not-yet", Key="k", CopySource=f"{bucket}/k")
    assert mine.get_object(Bucket="not-yet", Key="k")["Body"].read() == data
    assert "Errors" not in mine.delete_objects(Bucket="not-yet", Delete={"Objects": [{"Key": "k"}]})
    mine.delete_bucket(Bucket="not-yet")
    assert names() == [bucket, "never-created"]


def test_a_read_only_key_is_denied_every_write_and_no_read(gateway, bucket):
    before = gateway.store.put(f"{bucket}/k", b"kept")
    reader = add_key(gateway, read_only=True)
    assert {status for _, status in every_request(reader, bucket, ("PUT", "POST", "DELETE"))} == {403}
    assert dict(every_request(reader, bucket, ("GET", "HEAD"))) == dict(
        every_request(gateway, bucket, ("GET", "HEAD"))
    )
    assert gateway.store.stat(f"{bucket}/k") == before


def test_a_removed_key_stops_working_and_its_secrets_are_in_no_log(gateway, bucket):
    key = add_key(gateway, buckets=[bucket])
    key.s3.put_object(Bucket=bucket, Key="k")
    url = key.s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "k"})
    with refused("SignatureDoesNotMatch"):
        key.client(gateway.secret_key).list_buckets()
    gateway.store.keys.remove(key.name)
    removed = time.monotonic()
    wait_until(lambda: key.fetch(url).status == 403)
    assert time.monotonic() - removed < 5
    assert {status for _, status in every_request(key, bucket)} == {403}
    with refused("InvalidAccessKeyId"):
        key.s3.list_buckets()
    log = gateway.cluster.log("gateway") + gateway.cluster.log("coordinator0")
    assert key.secret_key not in log
    assert access.token(gateway.token, key.access_key).partition(".")[2] not in log


def test_idle_connections_are_bounded_and_one_in_use_stays_open(gateway, monkeypatch):
    def connect(token):
        opened.append(
            Client(list(gateway.cluster.launcher.folder.inventory().coordinators.values()), token=token)
        )
        return opened[-1]

    async def use_many():
        pool = accounts.Accounts(
            gateway.store, Keyring(Credentials("main", "secret"), gateway.token), connect
        )
        async with AsyncExitStack() as stack:
            stack.callback(pool.close)
            busy = await stack.enter_async_context(pool.use(keys[0].access_key))
            for key in keys[1:]:
                async with pool.use(key.access_key) as account:
                    assert account.calls.identify().name == key.name
            assert busy.calls.identify().name == keys[0].name
            with pytest.raises(ValueError, match="closed"):
                opened[1].stat("k")

    monkeypatch.setattr(accounts, "IDLE_ACCOUNTS", 1)
    opened, keys = [], [gateway.store.keys.add(f"many-{number}") for number in range(4)]
    asyncio.run(use_many())
