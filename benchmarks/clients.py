"""One interface over the ways in: the native client, S3, and the peers' HTTP."""

import http.client
import json
import os
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Protocol

from benchmarks.peers.seaweed import COLLECTION
from rackmsr import Client
from rackmsr_deploy.folder import Folder
from tests.harness import RunningCluster


class Door(Protocol):
    """Safe to share between threads."""

    def prepare(self, key: str) -> None:
        """Whatever need not be timed."""

    def put(self, key: str, body: bytes) -> None: ...

    def get_into(self, key: str, buffer: bytearray) -> int:
        """Returns how many bytes came."""


class Native:
    def __init__(self, client: Client) -> None:
        self._client = client

    def prepare(self, key: str) -> None:
        pass

    def put(self, key: str, body: bytes) -> None:
        self._client.put(f"bench/{key}", body)

    def get_into(self, key: str, buffer: bytearray) -> int:
        size, view = 0, memoryview(buffer)
        with self._client.read(f"bench/{key}") as reader:
            for chunk in reader:
                view[size : size + len(chunk)] = chunk
                size += len(chunk)
        return size


class Http:
    """A connection for each thread, kept open."""

    def __init__(self, address: str, target: Callable[[str, str], str]) -> None:
        self._address = address
        self._target = cache(target)
        self._local = threading.local()

    def prepare(self, key: str) -> None:
        for method in ("PUT", "GET"):
            self._target(method, key)

    def put(self, key: str, body: bytes) -> None:
        self._request("PUT", key, body).read()

    def get_into(self, key: str, buffer: bytearray) -> int:
        return self._request("GET", key, None).readinto(buffer)

    def _request(self, method: str, key: str, body: bytes | None) -> http.client.HTTPResponse:
        if not hasattr(self._local, "connection"):
            self._local.connection = http.client.HTTPConnection(self._address, timeout=300)
        self._local.connection.request(method, self._target(method, key), body)
        response = self._local.connection.getresponse()
        if response.status >= 300:
            raise RuntimeError(f"{method} {key}: {response.status} {response.read(300)!r}")
        return response


def swift_door(address: str) -> Http:
    door = Http(address, lambda _, key: f"/v1/AUTH_bench/bench/{key}".rstrip("/"))
    door.put("", b"")
    return door


def seaweed_door(address: str) -> Http:
    return Http(address, lambda _, key: f"/{COLLECTION}/{key}")


def presigner(address: str, cluster: Path, bucket: str) -> Callable[[str, str], str]:
    """From a method and a key to the path and query of a request to the cluster's gateway."""
    import boto3
    from botocore.config import Config

    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    keys = json.loads(Folder(cluster).s3_credentials.read_text())
    signer = boto3.client(
        "s3",
        endpoint_url=f"http://{address}",
        aws_access_key_id=keys["access_key"],
        aws_secret_access_key=keys["secret_key"],
        region_name="us-east-1",
        config=Config(signature_version="s3v4"),
    )

    def target(method: str, key: str) -> str:
        url = signer.generate_presigned_url(f"{method.lower()}_object", {"Bucket": bucket, "Key": key}, 86400)
        return url.removeprefix(f"http://{address}")

    return target


def s3_door(cluster: RunningCluster) -> Http:
    """With presigned URLs, so that it is driven by the same HTTP client as the peers.

    Its keys are those of `Native`.
    """
    cluster.client.buckets.create("bench")
    address = cluster.address("gateway")
    return Http(address, presigner(address, cluster.dir, "bench"))
