"""The supported operations, and the options that each understands. All else is NotImplemented."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal

from rackmsr_gateway.s3.operations import buckets, listing, multipart, reading, writing
from rackmsr_gateway.s3.operations.call import Call, Reply
from rackmsr_gateway.s3.protocol import attributes, checksums
from rackmsr_gateway.s3.protocol.conditions import CONDITIONS
from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported
from rackmsr_gateway.s3.protocol.request import Request, check_bucket, store_key

CHECKSUM_HEADERS = tuple(checksums.HEADER_PREFIX + name for name in checksums.ALGORITHMS)

_COPY_SOURCE = "x-amz-copy-source"
# Headers outside x-amz-* that change what a request means.
_STANDARD_OPTIONS = {*CONDITIONS, "if-range", "range", "content-range"}
_ALWAYS = {
    *("x-amz-date", "x-amz-content-sha256", "x-amz-decoded-content-length", "x-amz-trailer"),
    *("x-amz-sdk-checksum-algorithm", "x-amz-checksum-mode", "x-amz-api-version", "x-amz-user-agent"),
    # An offer to take an MD5 after the body, which a server is free to decline.
    "x-amz-te",
}
# Understood only with a value that asks for what is so anyway.
_ONLY_VALUES = {
    "x-amz-acl": ("private", "bucket-owner-full-control"),
    "x-amz-storage-class": ("STANDARD",),
    "x-amz-bucket-object-lock-enabled": ("false", "False"),
    "x-amz-object-ownership": ("BucketOwnerEnforced",),
}
_NEW_OBJECT = ("x-amz-acl", "x-amz-storage-class", attributes.METADATA_PREFIX)
_WRITE_CONDITIONS = ("if-match", "if-none-match")
_COPY = (_COPY_SOURCE, *(f"{_COPY_SOURCE}-{name}" for name in CONDITIONS))
_READ_HEADERS = (*CONDITIONS, "range", "if-range")
_READ_PARAMETERS = ("versionId", *attributes.OVERRIDES)
_LIST = ("prefix", "delimiter", "encoding-type")


@dataclass(frozen=True)
class Operation:
    """`selector` is the query parameter that sets it apart from others of the same method and target."""

    handler: Callable[[Call], Reply]
    method: str
    target: Literal["service", "bucket", "object"]
    selector: str = ""
    parameters: Collection[str] = ()
    headers: Collection[str] = ()
    body: Literal["none", "document", "data"] = "none"

    @property
    def name(self) -> str:
        """As in S3's documentation."""
        return self.handler.__name__.title().replace("_", "")


# The first that fits is taken, so those with a selector come before those without.
OPERATIONS = (
    Operation(buckets.list_buckets, "GET", "service", "", ("prefix", "max-buckets", "continuation-token")),
    Operation(
        buckets.create_bucket,
        "PUT",
        "bucket",
        headers=(
            "x-amz-acl",
            "x-amz-bucket-object-lock-enabled",
            "x-amz-object-ownership",
            *CHECKSUM_HEADERS,
        ),
        body="document",
    ),
    Operation(buckets.head_bucket, "HEAD", "bucket"),
    Operation(buckets.delete_bucket, "DELETE", "bucket"),
    Operation(buckets.get_bucket_location, "GET", "bucket", "location"),
    Operation(
        listing.list_objects_v2,
        "GET",
        "bucket",
        "list-type",
        (*_LIST, "max-keys", "continuation-token", "start-after", "fetch-owner"),
    ),
    Operation(
        listing.list_object_versions,
        "GET",
        "bucket",
        "versions",
        (*_LIST, "max-keys", "key-marker", "version-id-marker"),
    ),
    Operation(
        listing.list_multipart_uploads,
        "GET",
        "bucket",
        "uploads",
        (*_LIST, "max-uploads", "key-marker", "upload-id-marker"),
    ),
    Operation(listing.list_objects, "GET", "bucket", "", (*_LIST, "max-keys", "marker")),
    Operation(writing.delete_objects, "POST", "bucket", "delete", (), CHECKSUM_HEADERS, "document"),
    Operation(
        multipart.create_multipart_upload,
        "POST",
        "object",
        "uploads",
        headers=(*_NEW_OBJECT, "x-amz-checksum-algorithm", "x-amz-checksum-type"),
    ),
    Operation(multipart.upload_part, "PUT", "object", "uploadId", ["partNumber"], CHECKSUM_HEADERS, "data"),
    Operation(
        multipart.upload_part_copy,
        "PUT",
        "object",
        "uploadId",
        ["partNumber"],
        (*_COPY, f"{_COPY_SOURCE}-range"),
    ),
    Operation(
        multipart.complete_multipart_upload,
        "POST",
        "object",
        "uploadId",
        headers=(*CHECKSUM_HEADERS, *_WRITE_CONDITIONS, "x-amz-checksum-type", "x-amz-mp-object-size"),
        body="document",
    ),
    Operation(multipart.abort_multipart_upload, "DELETE", "object", "uploadId"),
    Operation(multipart.list_parts, "GET", "object", "uploadId", ("max-parts", "part-number-marker")),
    Operation(reading.get_object, "GET", "object", "", _READ_PARAMETERS, _READ_HEADERS),
    Operation(reading.head_object, "HEAD", "object", "", _READ_PARAMETERS, _READ_HEADERS),
    Operation(
        writing.put_object,
        "PUT",
        "object",
        headers=(*_NEW_OBJECT, *_WRITE_CONDITIONS, *CHECKSUM_HEADERS),
        body="data",
    ),
    Operation(
        writing.copy_object,
        "PUT",
        "object",
        headers=(
            *_NEW_OBJECT,
            *_WRITE_CONDITIONS,
            *_COPY,
            "x-amz-metadata-directive",
            "x-amz-checksum-algorithm",
        ),
    ),
    Operation(writing.delete_object, "DELETE", "object", "", ["versionId"], ["if-match"]),
)


def route(request: Request) -> Operation:
    target = "object" if request.key else "bucket" if request.bucket else "service"
    for operation in OPERATIONS:
        if (
            (operation.method, operation.target) == (request.method, target)
            and (not operation.selector or operation.selector in request.query)
            and (_COPY_SOURCE in operation.headers) == (_COPY_SOURCE in request.headers)
        ):
            break
    else:
        raise unsupported(f"{request.method} on this {target}, with the parameters {sorted(request.query)},")
    _check_options(operation, request)
    if target != "service":
        check_bucket(request.bucket)
    if target == "object":
        store_key(request.bucket, request.key)
    if operation.body == "data" and not {"content-length", "transfer-encoding"} & request.headers.keys():
        raise S3Error("MissingContentLength", "the request has no Content-Length")
    return operation


def _check_options(operation: Operation, request: Request) -> None:
    for name in request.query:
        # Some SDKs repeat the operation's name in x-id.
        if name not in (operation.selector, "x-id") and name not in operation.parameters:
            raise unsupported(f"the parameter {name!r} in a {request.method} on this {operation.target}")
    for name, value in request.headers.items():
        if name in _ALWAYS or not (name.startswith("x-amz-") or name in _STANDARD_OPTIONS):
            continue
        kind = attributes.METADATA_PREFIX if name.startswith(attributes.METADATA_PREFIX) else name
        if kind not in operation.headers:
            raise unsupported(f"the header {name} in {operation.name}")
        if name in _ONLY_VALUES and value not in ("", *_ONLY_VALUES[name]):
            raise unsupported(f"{name}: {value}")
