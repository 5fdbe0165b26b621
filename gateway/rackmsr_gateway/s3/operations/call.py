"""What a handler is given, and what it gives back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from rackmsr import Client, NotFound, ObjectInfo
from rackmsr.s3_calls import S3Calls
from rackmsr_gateway.s3.operations.directory import Directory
from rackmsr_gateway.s3.protocol import conditions, documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.payload import Payload
from rackmsr_gateway.s3.protocol.request import Request, store_key, version_id
from rackmsr_proto.v1.storage_pb2 import BucketSettings

# Of a version that was written with versioning off.
NULL_VERSION = "null"


@dataclass(frozen=True)
class Call:
    """An authenticated request, with the store as its key sees it."""

    request: Request
    payload: Payload
    store: Client
    calls: S3Calls
    directory: Directory

    @property
    def key(self) -> str:
        """The store's key for the object addressed."""
        return store_key(self.request.bucket, self.request.key)

    @property
    def version_id(self) -> str:
        return version_id(self.request.query.get("versionId"))

    @contextmanager
    def finding(self, key: str, version_id: str = "") -> Iterator[None]:
        """Says what is missing. That is looked into only then, to spare a call."""
        try:
            yield
        except NotFound:
            bucket, _, name = key.partition("/")
            if self.directory.require(bucket).versioning:
                with suppress(NotFound):
                    refuse_marker(self.calls.describe(key, version_id).info, version_id)
            if version_id:
                raise S3Error("NoSuchVersion", f"{name!r} in {bucket} has no such version") from None
            raise S3Error("NoSuchKey", f"there is no key {name!r} in {bucket}") from None


@dataclass(frozen=True)
class Stream:
    """The rest of a body. `read` blocks, and gives no pieces at the end; `close` does not block."""

    read: Callable[[], list[memoryview]]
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


def version_header(
    info: ObjectInfo, settings: BucketSettings, name: str = "x-amz-version-id"
) -> dict[str, str]:
    """A bucket that has never had versioning names no versions."""
    return {name: info.version_id or NULL_VERSION} if info.version_id or settings.versioning else {}


def refuse_marker(info: ObjectInfo, version_id: str) -> None:
    if not info.delete_marker:
        return
    headers = {"x-amz-delete-marker": "true", "x-amz-version-id": info.version_id or NULL_VERSION}
    if not version_id:
        raise S3Error("NoSuchKey", f"{info.key!r} has been deleted", headers)
    headers |= {"Allow": "DELETE", "Last-Modified": conditions.validators(info)["Last-Modified"]}
    raise S3Error("MethodNotAllowed", "that version is a delete marker, which can only be deleted", headers)
