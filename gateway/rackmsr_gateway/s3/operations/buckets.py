"""Operations on buckets themselves."""

import re
from contextlib import suppress

from rackmsr import NotFound
from rackmsr_gateway.s3.operations.call import Call, Reply, xml_reply
from rackmsr_gateway.s3.protocol import documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.features import grants, tags
from rackmsr_gateway.s3.protocol.request import whole_number
from rackmsr_proto import limits
from rackmsr_proto.v1.storage_pb2 import BucketSettings

_NEW_NAME = re.compile(r"(?!.*\.\.)[a-z0-9]([a-z0-9.-]{0,61}[a-z0-9])?")
_PAGE_BUCKETS = 10_000


def list_buckets(call: Call) -> Reply:
    query = call.request.query
    limit = whole_number(query.get("max-buckets", str(_PAGE_BUCKETS)), "max-buckets")
    if not 1 <= limit <= _PAGE_BUCKETS:
        raise S3Error("InvalidArgument", f"max-buckets must be 1 to {_PAGE_BUCKETS:,}, not {limit}")
    created = call.directory.created_ns(query.get("prefix", ""))
    names = [name for name in created if name > query.get("continuation-token", "")]
    buckets = [{"Name": name, "CreationDate": documents.timestamp(created[name])} for name in names[:limit]]
    return xml_reply(
        "ListAllMyBucketsResult",
        {
            "Owner": grants.OWNER,
            "Buckets": {"Bucket": buckets},
            "Prefix": query.get("prefix"),
            "ContinuationToken": names[limit - 1] if len(names) > limit else None,
        },
    )


def create_bucket(call: Call) -> Reply:
    bucket = call.request.bucket
    if not _NEW_NAME.fullmatch(bucket):
        raise S3Error(
            "InvalidBucketName",
            f"a new bucket's name is up to 63 lower-case letters and digits, with dots and hyphens "
            f"between them, not {bucket!r}",
        )
    given: dict[str, str] = {}
    if body := call.payload.whole(documents.SETTINGS_DOCUMENT_BYTES):
        # Clients name whatever region they are set to, and the cluster answers to all.
        tree = documents.parse(body, "CreateBucketConfiguration")
        found = documents.members(tree, (), ("LocationConstraint", "Location", "Bucket", "Tags"))
        if "Tags" in found:
            given = tags.from_elements(documents.children(found["Tags"], ["Tag"]), limits.BUCKET_TAGS)
    call.directory.create(bucket)
    if given:
        call.directory.configure(bucket, "tags", BucketSettings(tags=given))
    return Reply(headers={"Location": f"/{bucket}"})


def head_bucket(call: Call) -> Reply:
    call.directory.require(call.request.bucket)
    return Reply(headers={"x-amz-bucket-region": "us-east-1"})


def get_bucket_location(call: Call) -> Reply:
    call.directory.require(call.request.bucket)
    return xml_reply("LocationConstraint", {})


def get_bucket_acl(call: Call) -> Reply:
    call.directory.require(call.request.bucket)
    return xml_reply("AccessControlPolicy", grants.PRIVATE)


def put_bucket_acl(call: Call) -> Reply:
    grants.check_document(call.payload.whole(documents.SETTINGS_DOCUMENT_BYTES), call.request.headers)
    call.directory.require(call.request.bucket)
    return Reply()


def delete_bucket(call: Call) -> Reply:
    call.directory.delete(call.request.bucket)
    # Open uploads go with their bucket, as in S3. Otherwise they would keep their space unseen.
    more = True
    while more:
        page = call.store.uploads.list_page(f"{call.request.bucket}/")
        for upload in page.uploads:
            with suppress(NotFound):
                call.store.uploads.abort(upload.key, upload.upload_id)
        more = page.more
    return Reply(204)
