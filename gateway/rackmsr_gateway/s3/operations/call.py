"""What a handler is given, and what it gives back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from rackmsr import Client, NotFound
from rackmsr_gateway.s3.operations.directory import Directory
from rackmsr_gateway.s3.protocol import documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.payload import Payload
from rackmsr_gateway.s3.protocol.request import Request, store_key

# A cluster has one account.
OWNER = {"ID": "rackmsr", "DisplayName": "rackmsr"}


@dataclass(frozen=True)
class Call:
    """An authenticated request, all of whose options its handler understands."""

    request: Request
    payload: Payload
    store: Client
    directory: Directory

    @property
    def key(self) -> str:
        """The store's key for the object addressed."""
        return store_key(self.request.bucket, self.request.key)

    @contextmanager
    def finding(self, bucket: str, key: str) -> Iterator[None]:
        """Says which of the two is missing. The bucket is looked up only then, to spare a call."""
        try:
            yield
        except NotFound:
            self.directory.require(bucket)
            raise S3Error("NoSuchKey", f"there is no key {key!r} in {bucket}") from None


@dataclass(frozen=True)
class Stream:
    """The rest of a body. `read` blocks, and gives None at the end; `close` does not block."""

    read: Callable[[], memoryview | None]
    close: Callable[[], None]


@dataclass(frozen=True)
class Reply:
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""
    rest: Stream | None = None


def xml_reply(
    root: str, fields: documents.Fields, headers: dict[str, str] | None = None, status: int = 200
) -> Reply:
    return Reply(
        status, {"Content-Type": "application/xml", **(headers or {})}, documents.render(root, fields)
    )


def check_version(version_id: str | None) -> None:
    if version_id not in (None, "null"):
        raise S3Error("NoSuchVersion", 'buckets are not versioned: the only version id is "null"')
