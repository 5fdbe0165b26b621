"""What the gateway's tests share."""

import http.client
import json
import os
import shutil
import socket
import ssl
import sysconfig
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from urllib.parse import urlsplit
from xml.etree import ElementTree

import boto3
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError
from urllib3 import encode_multipart_formdata

from rackmsr_gateway.s3.protocol.errors import S3Error
from tests.harness import RunningCluster

MIB = 1 << 20
SOCKET_SECONDS = 60


@contextmanager
def refused(code: str, saying: str = "", status: int = 0) -> Iterator[None]:
    """The block fails with this S3 error, whether from the gateway's own code or through boto3."""
    with pytest.raises((S3Error, ClientError)) as caught:
        yield
    error = caught.value
    assert (error.code if isinstance(error, S3Error) else error.response["Error"]["Code"]) == code, error
    assert saying in str(error)
    assert not status or error.response["ResponseMetadata"]["HTTPStatusCode"] == status


def program(name: str, source: str) -> str:
    """The path of a program. Without it the test is skipped, except in CI, which must install it."""
    path = shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
    if not path:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {name}, from {source}")
    return path


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def code(self) -> str:
        return ElementTree.fromstring(self.body).findtext("Code")


class Gateway:
    """Ways to talk to a cluster's gateway."""

    def __init__(self, cluster: RunningCluster, access_key: str = "", secret_key: str = "") -> None:
        folder = cluster.launcher.folder
        keys = json.loads(folder.s3_credentials.read_bytes())
        self.cluster, self.store = cluster, cluster.client
        self.url, self.dashboard_url = folder.inventory().s3_url, folder.inventory().dashboard_url
        self.access_key, self.secret_key = access_key or keys["access_key"], secret_key or keys["secret_key"]
        self.token = folder.client_token.read_text().strip()
        self.ca_file = str(folder.ca) if self.url.startswith("https:") else None
        self.s3 = self.client()
        # boto3 tries a put with a bad digest, and any 5xx, again and again.
        self.s3_once = self.client(retries={"total_max_attempts": 1})

    def client(self, secret_key: str = "", access_key: str = "", url: str = "", **config: object):
        """With no `config`, boto3 as it comes."""
        return boto3.Session().client(
            "s3",
            endpoint_url=url or self.url,
            aws_access_key_id=access_key or self.access_key,
            aws_secret_access_key=secret_key or self.secret_key,
            verify=self.ca_file,
            config=Config(**config) if config else None,
        )

    def keys(self, bucket: str) -> list[str]:
        """As the store itself has them."""
        return [info.key.removeprefix(f"{bucket}/") for info in self.store.list(f"{bucket}/")]

    def fetch(self, url: str, method: str = "GET", body=None, headers=None) -> Answer:
        """One plain HTTP request, with no redirects and no cookies."""
        parts = urlsplit(url)
        with closing(http.client.HTTPConnection(parts.netloc)) as connection:
            connection.sock = self._connect(url)
            connection.request(
                method, url.removeprefix(f"{parts.scheme}://{parts.netloc}"), body, headers or {}
            )
            return read_answer(connection.getresponse())

    def signed(self, method: str, target: str, body=None, headers=None) -> Answer:
        return self.fetch(self.url + target, method, body, self._sign(method, target, headers))

    def post(self, url: str, fields: dict[str, str], data: bytes, headers=None) -> Answer:
        """A form, with its file last."""
        body, content_type = encode_multipart_formdata([*fields.items(), ("file", ("my file.txt", data))])
        return self.fetch(url, "POST", body, {"Content-Type": content_type, **(headers or {})})

    def begin(self, method: str, target: str, headers=None) -> socket.socket:
        """A connection on which the signed head of a request has been sent, and nothing more."""
        headers = {"Host": urlsplit(self.url).netloc, **self._sign(method, target, headers)}
        lines = [f"{method} {target} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
        connection = self._connect(self.url)
        connection.sendall("\r\n".join([*lines, "", ""]).encode())
        return connection

    def _sign(self, method: str, target: str, headers) -> dict[str, str]:
        headers = {"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD", **(headers or {})}
        request = AWSRequest(method, self.url + target, headers)
        SigV4Auth(Credentials(self.access_key, self.secret_key), "s3", "us-east-1").add_auth(request)
        return dict(request.headers)

    def _connect(self, url: str) -> socket.socket:
        parts = urlsplit(url)
        connection = socket.create_connection((parts.hostname, parts.port), SOCKET_SECONDS)
        if self.ca_file:
            context = ssl.create_default_context(cafile=self.ca_file)
            return context.wrap_socket(connection, server_hostname=parts.hostname)
        return connection


def read_answer(source: socket.socket | http.client.HTTPResponse) -> Answer:
    if isinstance(source, socket.socket):
        source = http.client.HTTPResponse(source)
        source.begin()
    return Answer(source.status, source.headers, source.read())
