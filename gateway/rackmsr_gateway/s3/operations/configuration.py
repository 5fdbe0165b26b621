"""A bucket's versioning, lifecycle rules, CORS rules and tags."""

from rackmsr_gateway.s3.operations.call import Call, Reply, xml_reply
from rackmsr_gateway.s3.protocol import documents
from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported
from rackmsr_gateway.s3.protocol.features import cors, lifecycle, tags
from rackmsr_proto import limits
from rackmsr_proto.v1.storage_pb2 import BucketSettings, Lifecycle

_VERSIONING = {"Enabled": BucketSettings.ENABLED, "Suspended": BucketSettings.SUSPENDED}


def get_bucket_versioning(call: Call) -> Reply:
    state = call.directory.require(call.request.bucket).versioning
    return xml_reply(
        "VersioningConfiguration", {"Status": [n for n in _VERSIONING if _VERSIONING[n] == state]}
    )


def put_bucket_versioning(call: Call) -> Reply:
    tree = documents.parse(call.payload.whole(documents.SETTINGS_DOCUMENT_BYTES), "VersioningConfiguration")
    found = documents.members(tree, (), ("Status", "MfaDelete"))
    if "MfaDelete" in found and documents.choice(found["MfaDelete"], ("Enabled", "Disabled")) == "Enabled":
        raise unsupported("MfaDelete")
    if "Status" not in found:
        raise S3Error("IllegalVersioningConfigurationException", "the configuration has no Status")
    state = _VERSIONING[documents.choice(found["Status"], list(_VERSIONING))]
    call.directory.configure(call.request.bucket, "versioning", BucketSettings(versioning=state))
    return Reply()


def get_bucket_lifecycle_configuration(call: Call) -> Reply:
    if not (rules := call.directory.require(call.request.bucket).lifecycle.rules):
        raise S3Error("NoSuchLifecycleConfiguration", "the bucket has no lifecycle rules")
    return xml_reply("LifecycleConfiguration", lifecycle.as_fields(rules))


def put_bucket_lifecycle_configuration(call: Call) -> Reply:
    rules = lifecycle.parse(call.payload.whole(documents.SETTINGS_DOCUMENT_BYTES))
    call.directory.configure(
        call.request.bucket, "lifecycle", BucketSettings(lifecycle=Lifecycle(rules=rules))
    )
    return Reply()


def delete_bucket_lifecycle(call: Call) -> Reply:
    call.directory.configure(call.request.bucket, "lifecycle", BucketSettings())
    return Reply(204)


def get_bucket_cors(call: Call) -> Reply:
    if not (rules := call.directory.require(call.request.bucket).cors):
        raise S3Error("NoSuchCORSConfiguration", "the bucket has no CORS rules")
    return xml_reply("CORSConfiguration", cors.as_fields(rules))


def put_bucket_cors(call: Call) -> Reply:
    rules = cors.parse(call.payload.whole(cors.DOCUMENT_BYTES))
    call.directory.configure(call.request.bucket, "cors", BucketSettings(cors=rules))
    return Reply()


def delete_bucket_cors(call: Call) -> Reply:
    call.directory.configure(call.request.bucket, "cors", BucketSettings())
    return Reply(204)


def get_bucket_tagging(call: Call) -> Reply:
    if not (found := call.directory.require(call.request.bucket).tags):
        raise S3Error("NoSuchTagSet", "the bucket has no tags")
    return xml_reply("Tagging", {"TagSet": {"Tag": tags.as_fields(found)}})


def put_bucket_tagging(call: Call) -> Reply:
    given = tags.parse(call.payload.whole(documents.SETTINGS_DOCUMENT_BYTES), limits.BUCKET_TAGS)
    call.directory.configure(call.request.bucket, "tags", BucketSettings(tags=given))
    return Reply(204)


def delete_bucket_tagging(call: Call) -> Reply:
    call.directory.configure(call.request.bucket, "tags", BucketSettings())
    return Reply(204)
