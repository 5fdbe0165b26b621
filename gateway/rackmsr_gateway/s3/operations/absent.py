"""Features that no bucket here has. They read as S3's do when unset, and can be set to what is so anyway."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rackmsr_gateway.s3.operations.call import Call, Reply, xml_reply
from rackmsr_gateway.s3.operations.describing import describe
from rackmsr_gateway.s3.protocol import documents
from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported


@dataclass(frozen=True)
class Missing:
    """While it is unset, S3 answers with an error."""

    what: str
    code: str

    def get(self, call: Call) -> Reply:
        call.directory.require(call.request.bucket)
        raise S3Error(self.code, f"the bucket has no {self.what}")

    def put(self, call: Call) -> Reply:
        call.directory.require(call.request.bucket)
        raise unsupported(f"setting a bucket's {self.what}")


@dataclass(frozen=True)
class Fixed:
    """S3 answers with a document. `also` has the other texts of its fields that would change nothing."""

    root: str
    fields: Mapping[str, str] = field(default_factory=dict)
    also: Mapping[str, str] = field(default_factory=dict)

    def get(self, call: Call) -> Reply:
        call.directory.require(call.request.bucket)
        return xml_reply(self.root, self.fields)

    def put(self, call: Call) -> Reply:
        tree = documents.parse(call.payload.whole(documents.SETTINGS_DOCUMENT_BYTES), self.root)
        call.directory.require(call.request.bucket)
        for child in tree:
            if (child.tag, child.text) not in {*self.fields.items(), *self.also.items()}:
                raise unsupported(f"this {child.tag[:64]!r} in a {self.root}")
        return Reply()


POLICY = Missing("policy", "NoSuchBucketPolicy")
ENCRYPTION = Missing("encryption", "ServerSideEncryptionConfigurationNotFoundError")
OBJECT_LOCK = Missing("object lock", "ObjectLockConfigurationNotFoundError")
REPLICATION = Missing("replication", "ReplicationConfigurationNotFoundError")
WEBSITE = Missing("website", "NoSuchWebsiteConfiguration")
OWNERSHIP = Missing("ownership controls", "OwnershipControlsNotFoundError")
PUBLIC_ACCESS_BLOCK = Missing("public access block", "NoSuchPublicAccessBlockConfiguration")
POLICY_STATUS = Fixed("PolicyStatus", {"IsPublic": "false"})
ACCELERATION = Fixed("AccelerateConfiguration", also={"Status": "Suspended"})
LOGGING = Fixed("BucketLoggingStatus")
NOTIFICATION = Fixed("NotificationConfiguration")
PAYMENT = Fixed("RequestPaymentConfiguration", {"Payer": "BucketOwner"})
# A bucket could have several of each, told apart by the parameter `id`. These are the roots of their lists.
REPORTS = {
    "analytics": "ListBucketAnalyticsConfigurationResult",
    "intelligent-tiering": "ListBucketIntelligentTieringConfigurationsOutput",
    "inventory": "ListInventoryConfigurationsResult",
    "metrics": "ListMetricsConfigurationsResult",
}


def delete(call: Call) -> Reply:
    call.directory.require(call.request.bucket)
    return Reply(204)


def get_reports(call: Call) -> Reply:
    [kind] = REPORTS.keys() & call.request.query.keys()
    if "id" in call.request.query:
        return Missing(f"{kind} configuration", "NoSuchConfiguration").get(call)
    return Fixed(REPORTS[kind], {"IsTruncated": "false"}).get(call)


def put_public_access_block(call: Call) -> Reply:
    """Nothing is public, whatever it says."""
    tree = documents.parse(
        call.payload.whole(documents.SETTINGS_DOCUMENT_BYTES), "PublicAccessBlockConfiguration"
    )
    blocks = ("BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets")
    for block in documents.members(tree, (), blocks).values():
        documents.choice(block, ("true", "false"))
    call.directory.require(call.request.bucket)
    return Reply()


def put_bucket_ownership_controls(call: Call) -> Reply:
    """There is one owner, whatever they say."""
    tree = documents.parse(call.payload.whole(documents.SETTINGS_DOCUMENT_BYTES), "OwnershipControls")
    rule = documents.members(documents.members(tree, ["Rule"])["Rule"], ["ObjectOwnership"])
    documents.choice(rule["ObjectOwnership"], ("BucketOwnerEnforced", "BucketOwnerPreferred", "ObjectWriter"))
    call.directory.require(call.request.bucket)
    return Reply()


def refuse_lock(call: Call) -> Reply:
    """For an object's retention and legal hold, as S3 does in a bucket without object lock."""
    describe(call)
    raise S3Error(
        "InvalidRequest", "Bucket is missing Object Lock Configuration: object lock is not supported"
    )
