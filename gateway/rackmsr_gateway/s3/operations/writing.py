"""Putting and copying objects."""

from typing import TypedDict
from urllib.parse import quote, urlencode

from rackmsr import NotFound, ObjectInfo
from rackmsr_gateway.s3.operations.call import Call, Reply, xml_reply
from rackmsr_gateway.s3.operations.reading import open_copy_source
from rackmsr_gateway.s3.protocol import attributes, checksums, conditions, documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.features import lifecycle
from rackmsr_gateway.s3.protocol.payload import Hashed
from rackmsr_proto.v1.storage_pb2 import BucketSettings

# What may stand in a URL as it is.
_URL_CHARACTERS = "%/:?#[]@!$&'()*+,;="


class Condition(TypedDict, total=False):
    """Keyword arguments of a write, which the store checks at the moment of the commit."""

    if_absent: bool
    if_etag: str


def put_object(call: Call) -> Reply:
    info, headers = _put(call, call.payload, attributes.from_headers(call.request.headers))
    stored = info.attributes.checksums
    headers |= checksums.as_headers(stored) | checksums.type_header(stored)
    return Reply(headers={"ETag": conditions.quoted(info.etag), **headers})


def post_object(call: Call) -> Reply:
    """The form's fields have been made the request's headers, and those about the answer its query."""
    request, headers = call.request, put_object(call).headers
    redirect = request.query.get("success_action_redirect") or request.query.get("redirect", "")
    if redirect.lower().startswith(("http://", "https://")):
        url, mark, fragment = quote(redirect, _URL_CHARACTERS).partition("#")
        added = urlencode(
            {"bucket": request.bucket, "key": request.key, "etag": headers["ETag"]}, quote_via=quote
        )
        return Reply(303, headers | {"Location": f"{url}{'&' if '?' in url else '?'}{added}{mark}{fragment}"})
    headers["Location"] = request.url_of(request.key)
    status = request.query.get("success_action_status")
    if status != "201":
        return Reply(200 if status == "200" else 204, headers)
    fields = {
        "Location": headers["Location"],
        "Bucket": request.bucket,
        "Key": request.key,
        "ETag": headers["ETag"],
    }
    return xml_reply("PostResponse", fields, headers, 201)


def copy_object(call: Call) -> Reply:
    headers = call.request.headers
    new_metadata, new_tags = (_replaces(call, f"x-amz-{what}-directive") for what in ("metadata", "tagging"))
    algorithm = checksums.algorithm_named(headers.get("x-amz-checksum-algorithm", ""))
    description = attributes.from_headers(headers)
    with open_copy_source(call) as (source, about_source):
        old = source.info.attributes
        changes = new_metadata or new_tags or algorithm or "x-amz-storage-class" in headers
        if source.info.key == call.key and not (changes or "?versionId=" in headers["x-amz-copy-source"]):
            raise S3Error("InvalidRequest", "a copy onto itself must replace metadata, tags or the checksum")
        if not new_metadata:
            description.update(
                {"content_type": old.content_type, "metadata": old.metadata, "headers": old.headers}
            )
        if not new_tags:
            description["tags"] = old.tags
        data = Hashed(source, [algorithm] if algorithm else checksums.known(old.checksums))
        info, about_copy = _put(call, data, description)
    stored = info.attributes.checksums
    fields = {**copy_fields(info.etag, info.modified_ns, stored), "ChecksumType": checksums.type_of(stored)}
    return xml_reply("CopyObjectResult", fields, about_source | about_copy)


def copy_fields(etag: str, modified_ns: int, stored: dict[str, str]) -> dict[str, str]:
    fields = {"ETag": conditions.quoted(etag), "LastModified": documents.timestamp(modified_ns)}
    return fields | checksums.as_fields(stored)


def write_condition(call: Call) -> Condition:
    """The store knows one ETag, and absence. Any other condition is judged here, and pinned to those."""
    if_match, if_none_match = (call.request.headers.get(name) for name in ("if-match", "if-none-match"))
    etag = "" if if_match is None else conditions.one_etag(if_match)
    if if_none_match in (None, "*") and (if_match is None or etag):
        return Condition(if_absent=if_none_match == "*", if_etag=etag)
    with call.finding(call.key):
        try:
            info = call.store.stat(call.key)
        except NotFound:
            if if_match is None:
                return Condition(if_absent=True)
            raise
    conditions.check_write(call.request.headers, info)
    return Condition(if_etag=info.etag)


def written_headers(info: ObjectInfo, settings: BucketSettings) -> dict[str, str]:
    version = {"x-amz-version-id": info.version_id} if info.version_id else {}
    return version | lifecycle.expiration_header(settings.lifecycle.rules, info)


def _put(call: Call, data: Hashed, description: attributes.Description) -> tuple[ObjectInfo, dict[str, str]]:
    settings = call.directory.require_lately(call.request.bucket)
    condition = write_condition(call)
    with call.finding(call.key):
        info = call.store.put(call.key, data, checksums=data.checksums, **condition, **description)
    return info, written_headers(info, settings)


def _replaces(call: Call, header: str) -> bool:
    if (directive := call.request.headers.get(header, "COPY")) not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", f"{header} is COPY or REPLACE, not {directive!r}")
    return directive == "REPLACE"
