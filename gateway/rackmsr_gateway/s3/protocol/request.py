"""A request's line and headers, decoded once."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import quote, unquote

from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.hosts import Hosts
from rackmsr_proto import limits

# What S3 clients will put in a URL. It is wider than the rule for new buckets, to show more native keys.
BUCKET_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9._-]{0,254}")
_VERSION_ID = re.compile(r"[!-~]{1,1024}")
_WHOLE_NUMBER = re.compile(r"[0-9]{1,18}")

# Parameters that change what a request is about. The first kind narrows an object down.
OBJECT_QUALIFIERS = {"versionId", "uploadId", "partNumber"}
SUBRESOURCES = {
    *("abac", "accelerate", "acl", "analytics", "annotation", "attributes", "cors", "default-storage-class"),
    *("delete", "encryption", "intelligent-tiering", "inventory", "legal-hold", "lifecycle", "location"),
    *("logging", "metadataAnnotationTable", "metadataConfiguration", "metadataInventoryTable"),
    *("metadataJournalTable", "metadataTable", "metrics", "notification", "object-lock", "ownershipControls"),
    *("part", "policy", "policyStatus", "publicAccessBlock", "renameObject", "replication", "requestPayment"),
    *("restore", "retention", "select", "session", "tagging", "torrent", "uploads", "versioning", "versions"),
    "website",
}


@dataclass(frozen=True)
class Request:
    """`raw_path` is still percent-encoded. Header names are in lower case, and repeats are joined."""

    method: str
    # SCHEME://HOST
    site: str
    raw_path: str
    bucket: str
    key: str
    query: dict[str, str]
    headers: dict[str, str]
    # Whether the Host header named the bucket, and the buckets that it may have been meant to name.
    is_virtual_hosted: bool
    doubtful_buckets: list[str]

    def url_of(self, key: str) -> str:
        """Where a key of this bucket is, on this host."""
        return self.site + quote(f"/{key}" if self.is_virtual_hosted else f"/{self.bucket}/{key}")


def parse_request(
    method: str, scheme: str, target: str, headers: Iterable[tuple[str, str]], hosts: Hosts
) -> Request:
    """The path is never normalised: `a//b` and `../x` are keys like any other."""
    joined: dict[str, str] = {}
    for name, value in headers:
        name, value = name.lower(), _text(value, f"the header {name}").strip(" \t")
        joined[name] = f"{joined[name]},{value}" if name in joined else value
    raw_path, _, raw_query = _text(target, "the URL").partition("?")
    if not raw_path.startswith("/"):
        raise S3Error("InvalidURI", "the path must start with /")
    query: dict[str, str] = {}
    for pair in filter(None, raw_query.replace("+", " ").split("&")):
        name, _, value = map(decode, pair.partition("="))
        if name in query:
            raise S3Error("InvalidArgument", f"the parameter {name!r} is given twice")
        query[name] = value
    in_host, doubtful = hosts.read(joined.get("host", ""))
    path = decode(raw_path)[1:]
    bucket, key = (in_host, path) if in_host else path.partition("/")[::2]
    site = f"{scheme}://{quote(joined.get('host', ''), ':[]')}"
    return Request(method, site, raw_path, bucket, key, query, joined, bool(in_host), doubtful)


def decode(text: str) -> str:
    try:
        return unquote(text, errors="strict")
    except UnicodeDecodeError:
        raise S3Error("InvalidURI", "a percent-encoded name is not UTF-8") from None


def check_bucket(bucket: str) -> None:
    if not BUCKET_NAME.fullmatch(bucket):
        raise S3Error("InvalidBucketName", f"{bucket!r} is not a bucket's name")


def store_key(bucket: str, key: str) -> str:
    whole = f"{bucket}/{key}"
    if not key:
        raise S3Error("InvalidArgument", "the key is empty")
    if (size := len(whole.encode())) > limits.KEY_BYTES:
        raise S3Error(
            "KeyTooLongError", f"bucket, slash and key take {size:,} bytes; the limit is {limits.KEY_BYTES:,}"
        )
    return whole


def version_id(text: str | None) -> str:
    """For the store, where "" is the current version."""
    if text is not None and not _VERSION_ID.fullmatch(text):
        raise S3Error("InvalidArgument", f"{text[:64]!r} is not a version id")
    return text or ""


def whole_number(text: str, what: str) -> int:
    if not _WHOLE_NUMBER.fullmatch(text):
        raise S3Error("InvalidArgument", f"{what} must be a whole number, not {text!r}")
    return int(text)


def _text(value: str, what: str) -> str:
    try:
        value.encode()
    except UnicodeEncodeError:
        raise S3Error("InvalidArgument", f"{what} is not UTF-8") from None
    return value
