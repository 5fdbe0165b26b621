"""The operations, and which of them a request asks for."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal

from rackmsr_gateway.s3.operations import (
    absent,
    buckets,
    configuration,
    deleting,
    describing,
    listing,
    multipart,
    reading,
    writing,
)
from rackmsr_gateway.s3.operations.call import Call, Reply
from rackmsr_gateway.s3.protocol import options
from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported
from rackmsr_gateway.s3.protocol.request import SUBRESOURCES, Request, check_bucket, store_key

_COPY_SOURCE = "x-amz-copy-source"
_VERSION = ("versionId",)
_IF = ("if-match", "if-none-match")

Handler = Callable[[Call], Reply]


@dataclass(frozen=True)
class Operation:
    """`selector` is the query parameter that sets it apart from others of the same method and target.

    `options` are those of its parameters and headers that no other operation may pass over.
    """

    handler: Handler
    method: str
    target: Literal["service", "bucket", "object"]
    selector: str = ""
    options: Collection[str] = ()
    body: Literal["none", "document", "data"] = "none"
    shared_as: str = ""

    @property
    def name(self) -> str:
        """As in S3's documentation. A handler that serves several operations is `shared_as` each."""
        return self.shared_as or self.handler.__name__.title().replace("_", "")


def _setting(
    selector: str, get: Handler, put: Handler | None = None, delete: Handler | None = None, name: str = ""
) -> list[Operation]:
    """The operations on one sub-resource of a bucket."""
    return [
        Operation(
            handler,
            verb.upper(),
            "bucket",
            selector,
            (),
            "document" if verb == "Put" else "none",
            name and verb + name,
        )
        for verb, handler in (("Get", get), ("Put", put), ("Delete", delete))
        if handler
    ]


def _missing(
    selector: str, name: str, feature: absent.Missing, put: Handler | None = None
) -> list[Operation]:
    return _setting(selector, feature.get, put or feature.put, absent.delete, name)


def _fixed(selector: str, name: str, feature: absent.Fixed) -> list[Operation]:
    return _setting(selector, feature.get, feature.put, None, name)


POST_OBJECT = Operation(writing.post_object, "POST", "bucket", body="data")

# The first that fits is taken, so those with a selector come before those without.
OPERATIONS = (
    Operation(buckets.list_buckets, "GET", "service"),
    *_setting("location", buckets.get_bucket_location),
    *_setting("acl", buckets.get_bucket_acl, buckets.put_bucket_acl),
    *_setting("versioning", configuration.get_bucket_versioning, configuration.put_bucket_versioning),
    *_setting(
        "cors", configuration.get_bucket_cors, configuration.put_bucket_cors, configuration.delete_bucket_cors
    ),
    *_setting(
        "tagging",
        configuration.get_bucket_tagging,
        configuration.put_bucket_tagging,
        configuration.delete_bucket_tagging,
    ),
    *_setting(
        "lifecycle",
        configuration.get_bucket_lifecycle_configuration,
        configuration.put_bucket_lifecycle_configuration,
        configuration.delete_bucket_lifecycle,
    ),
    *_missing("policy", "BucketPolicy", absent.POLICY),
    *_missing("encryption", "BucketEncryption", absent.ENCRYPTION),
    *_missing("replication", "BucketReplication", absent.REPLICATION),
    *_missing("website", "BucketWebsite", absent.WEBSITE),
    *_missing(
        "ownershipControls", "BucketOwnershipControls", absent.OWNERSHIP, absent.put_bucket_ownership_controls
    ),
    *_missing(
        "publicAccessBlock", "PublicAccessBlock", absent.PUBLIC_ACCESS_BLOCK, absent.put_public_access_block
    ),
    *_fixed("accelerate", "BucketAccelerateConfiguration", absent.ACCELERATION),
    *_fixed("logging", "BucketLogging", absent.LOGGING),
    *_fixed("notification", "BucketNotificationConfiguration", absent.NOTIFICATION),
    *_fixed("requestPayment", "BucketRequestPayment", absent.PAYMENT),
    *_setting("object-lock", absent.OBJECT_LOCK.get, absent.OBJECT_LOCK.put, name="ObjectLockConfiguration"),
    *_setting("policyStatus", absent.POLICY_STATUS.get, name="BucketPolicyStatus"),
    *(
        Operation(
            absent.get_reports,
            "GET",
            "bucket",
            kind,
            shared_as=f"ListBucket{kind.title().replace('-', '')}Configurations",
        )
        for kind in absent.REPORTS
    ),
    Operation(listing.list_object_versions, "GET", "bucket", "versions"),
    Operation(listing.list_multipart_uploads, "GET", "bucket", "uploads"),
    Operation(listing.list_objects_v2, "GET", "bucket", "list-type"),
    Operation(listing.list_objects, "GET", "bucket"),
    Operation(buckets.create_bucket, "PUT", "bucket", body="document"),
    Operation(buckets.head_bucket, "HEAD", "bucket"),
    Operation(buckets.delete_bucket, "DELETE", "bucket"),
    Operation(deleting.delete_objects, "POST", "bucket", "delete", body="document"),
    Operation(describing.get_object_attributes, "GET", "object", "attributes", _VERSION),
    Operation(describing.get_object_tagging, "GET", "object", "tagging", _VERSION),
    Operation(describing.put_object_tagging, "PUT", "object", "tagging", _VERSION, "document"),
    Operation(describing.delete_object_tagging, "DELETE", "object", "tagging", _VERSION),
    Operation(describing.get_object_acl, "GET", "object", "acl", _VERSION),
    Operation(describing.put_object_acl, "PUT", "object", "acl", _VERSION, "document"),
    *(
        Operation(absent.refuse_lock, verb.upper(), "object", selector, _VERSION, "document", verb + name)
        for selector, name in (("retention", "ObjectRetention"), ("legal-hold", "ObjectLegalHold"))
        for verb in ("Get", "Put")
    ),
    Operation(multipart.create_multipart_upload, "POST", "object", "uploads"),
    Operation(multipart.upload_part, "PUT", "object", "uploadId", ["partNumber"], "data"),
    Operation(
        multipart.upload_part_copy,
        "PUT",
        "object",
        "uploadId",
        ("partNumber", _COPY_SOURCE, f"{_COPY_SOURCE}-range"),
    ),
    Operation(multipart.complete_multipart_upload, "POST", "object", "uploadId", _IF, "document"),
    Operation(multipart.abort_multipart_upload, "DELETE", "object", "uploadId"),
    Operation(multipart.list_parts, "GET", "object", "uploadId"),
    Operation(reading.get_object, "GET", "object", "", ("versionId", "partNumber")),
    Operation(reading.head_object, "HEAD", "object", "", ("versionId", "partNumber")),
    Operation(writing.put_object, "PUT", "object", "", _IF, "data"),
    Operation(writing.copy_object, "PUT", "object", "", (*_IF, _COPY_SOURCE)),
    Operation(deleting.delete_object, "DELETE", "object", "", ("versionId", *deleting.CONDITIONS.values())),
)

_BY_ADDRESS: dict[tuple[str, str], list[Operation]] = defaultdict(list)
for _operation in OPERATIONS:
    _BY_ADDRESS[_operation.method, _operation.target].append(_operation)


def is_form(request: Request) -> bool:
    """A form's signature is in its body."""
    return (
        request.method == "POST"
        and bool(request.bucket)
        and not (request.key or SUBRESOURCES & request.query.keys())
    )


def route(request: Request) -> Operation:
    target = "object" if request.key else "bucket" if request.bucket else "service"
    for operation in _BY_ADDRESS.get((request.method, target), ()):
        is_selected = not operation.selector or operation.selector in request.query
        if is_selected and (_COPY_SOURCE in operation.options) == (_COPY_SOURCE in request.headers):
            break
    else:
        if names := SUBRESOURCES & request.query.keys():
            raise unsupported(f"{request.method} with the parameter {min(names)!r}")
        raise S3Error("MethodNotAllowed", f"there is no such {request.method} on this {target}")
    check(operation, request)
    if operation.body == "data" and not {"content-length", "transfer-encoding"} & request.headers.keys():
        raise S3Error("MissingContentLength", "the request has no Content-Length")
    return operation


def check(operation: Operation, request: Request) -> None:
    options.check(request, operation.name, (operation.selector, *operation.options))
    if operation.target != "service":
        check_bucket(request.bucket)
    if request.key:
        store_key(request.bucket, request.key)
