"""Putting, copying and deleting objects."""

from rackmsr import NotFound, ObjectInfo, RackmsrError
from rackmsr_gateway.s3.operations.call import Call, Reply, check_version, xml_reply
from rackmsr_gateway.s3.operations.reading import open_copy_source
from rackmsr_gateway.s3.protocol import attributes, checksums, conditions, documents
from rackmsr_gateway.s3.protocol.errors import S3Error, from_store
from rackmsr_gateway.s3.protocol.payload import Hashed
from rackmsr_gateway.s3.protocol.request import store_key

_KEYS_PER_DELETE = 1000


def put_object(call: Call) -> Reply:
    info = _put(call, call.payload, attributes.from_headers(call.request.headers))
    return Reply(
        headers={"ETag": conditions.quoted(info.etag), **checksums.as_headers(info.attributes.checksums)}
    )


def copy_object(call: Call) -> Reply:
    headers = call.request.headers
    directive = headers.get("x-amz-metadata-directive", "COPY")
    if directive not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", f"x-amz-metadata-directive is COPY or REPLACE, not {directive!r}")
    algorithm = checksums.algorithm_named(headers.get("x-amz-checksum-algorithm", ""))
    with open_copy_source(call) as source:
        old = source.info.attributes
        if directive == "REPLACE":
            description = attributes.from_headers(headers)
        elif source.info.key == call.key and not algorithm:
            raise S3Error("InvalidRequest", "a copy onto itself must replace the metadata or the checksum")
        else:
            description = {"content_type": old.content_type, "metadata": old.metadata, "headers": old.headers}
        info = _put(
            call, Hashed(source, [algorithm] if algorithm else checksums.known(old.checksums)), description
        )
    return copy_reply("CopyObjectResult", info.etag, info.modified_ns, info.attributes.checksums)


def copy_reply(root: str, etag: str, modified_ns: int, stored: dict[str, str]) -> Reply:
    fields = {"ETag": conditions.quoted(etag), "LastModified": documents.timestamp(modified_ns)}
    return xml_reply(root, {**fields, **checksums.as_fields(stored)})


def delete_object(call: Call) -> Reply:
    check_version(call.request.query.get("versionId"))
    if not _delete(call, call.key, call.request.headers.get("if-match")):
        call.directory.require(call.request.bucket)
    return Reply(204)


def delete_objects(call: Call) -> Reply:
    tree = documents.parse(call.payload.whole(documents.DOCUMENT_BYTES), "Delete")
    objects = [
        documents.record(child, ["Key"], ["VersionId", "ETag"])
        for child in documents.children(tree, ("Object", "Quiet"))
        if child.tag == "Object"
    ]
    if not 1 <= len(objects) <= _KEYS_PER_DELETE:
        raise documents.malformed(f"it must name 1 to {_KEYS_PER_DELETE:,} objects, not {len(objects):,}")
    call.directory.require(call.request.bucket)
    # Those with a condition go one by one, and the rest together.
    keys = [None if "ETag" in entry else _key_of(call, entry) for entry in objects]
    results = call.store.delete_many(key for key in keys if isinstance(key, str))
    outcomes = [
        _outcome(entry, results[key] if isinstance(key, str) else key or _delete_if_matching(call, entry))
        for entry, key in zip(objects, keys, strict=True)
    ]
    quiet = tree.findtext("Quiet", "").strip().lower() in ("true", "1")
    return xml_reply(
        "DeleteResult",
        {
            "Deleted": [outcome for outcome in outcomes if "Code" not in outcome and not quiet],
            "Error": [outcome for outcome in outcomes if "Code" in outcome],
        },
    )


def _put(call: Call, data: Hashed, description: attributes.Description) -> ObjectInfo:
    if_absent = conditions.must_be_absent(call.request.headers.get("if-none-match"))
    if_etag = conditions.required_etag(call.request.headers.get("if-match"))
    call.directory.require_lately(call.request.bucket)
    with call.finding(call.request.bucket, call.request.key):
        return call.store.put(
            call.key, data, checksums=data.checksums, if_absent=if_absent, if_etag=if_etag, **description
        )


def _delete(call: Call, key: str, if_match: str | None) -> bool:
    """Whether there was such an object. In S3 it is no error if there was not."""
    try:
        call.store.delete(key, if_etag="" if if_match == "*" else conditions.required_etag(if_match))
    except NotFound:
        if if_match is not None:
            raise S3Error("PreconditionFailed", "there is no object to match the ETag") from None
        return False
    return True


def _key_of(call: Call, entry: dict[str, str]) -> str | S3Error:
    try:
        check_version(entry.get("VersionId"))
        return store_key(call.request.bucket, entry["Key"])
    except S3Error as error:
        return error


def _delete_if_matching(call: Call, entry: dict[str, str]) -> S3Error | RackmsrError | None:
    if isinstance(key := _key_of(call, entry), S3Error):
        return key
    try:
        _delete(call, key, entry["ETag"])
    except (S3Error, RackmsrError) as error:
        return error
    return None


def _outcome(entry: dict[str, str], error: S3Error | RackmsrError | None) -> documents.Fields:
    named = {"Key": entry["Key"], "VersionId": entry.get("VersionId")}
    if error is None or isinstance(error, NotFound):
        return named
    refusal = error if isinstance(error, S3Error) else from_store(error, conditional="ETag" in entry)
    return named | {"Code": refusal.code, "Message": str(refusal)}
