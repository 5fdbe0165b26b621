"""Multipart uploads. Each part is stored as it arrives, and completing moves no data."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from rackmsr import NotFound, ObjectInfo
from rackmsr.results import Part, Upload
from rackmsr_gateway.s3.operations.call import Call, Reply, xml_reply
from rackmsr_gateway.s3.operations.listing import page_limit
from rackmsr_gateway.s3.operations.reading import open_copy_source
from rackmsr_gateway.s3.operations.writing import copy_fields, write_condition, written_headers
from rackmsr_gateway.s3.protocol import attributes, checksums, conditions, documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.features import lifecycle
from rackmsr_gateway.s3.protocol.features.grants import OWNER
from rackmsr_gateway.s3.protocol.payload import Hashed
from rackmsr_gateway.s3.protocol.request import whole_number
from rackmsr_proto import limits

_SMALLEST_PART_BYTES = 5 << 20
_CHECKSUM_FIELDS = {f"Checksum{name.upper()}": name for name in checksums.ALGORITHMS}


def create_multipart_upload(call: Call) -> Reply:
    headers = call.request.headers
    algorithm = checksums.algorithm_named(headers.get("x-amz-checksum-algorithm", ""))
    kind = headers.get("x-amz-checksum-type", "")
    if kind and not algorithm:
        raise S3Error("InvalidRequest", "x-amz-checksum-type needs x-amz-checksum-algorithm")
    plan = {algorithm: checksums.multipart_type(algorithm, kind)} if algorithm else {}
    settings = call.directory.require(call.request.bucket)
    upload = call.store.uploads.create(call.key, checksums=plan, **attributes.from_headers(headers))
    answer = lifecycle.abort_headers(settings.lifecycle.rules, upload)
    if plan:
        answer |= {"x-amz-checksum-algorithm": algorithm.upper(), "x-amz-checksum-type": plan[algorithm]}
    return xml_reply(
        "InitiateMultipartUploadResult",
        {"Bucket": call.request.bucket, "Key": call.request.key, "UploadId": upload.upload_id},
        answer,
    )


def upload_part(call: Call) -> Reply:
    part = _put_part(call, call.payload)
    return Reply(headers={"ETag": conditions.quoted(part.etag), **checksums.as_headers(part.checksums)})


def upload_part_copy(call: Call) -> Reply:
    with open_copy_source(call) as (source, about_source):
        part = _put_part(call, Hashed(source))
    return xml_reply("CopyPartResult", copy_fields(part.etag, part.modified_ns, part.checksums), about_source)


def abort_multipart_upload(call: Call) -> Reply:
    with _open_upload(call) as upload_id:
        call.store.uploads.abort(call.key, upload_id)
    return Reply(204)


def list_parts(call: Call) -> Reply:
    limit = page_limit(call.request.query, "max-parts")
    marker = whole_number(call.request.query.get("part-number-marker", "0"), "part-number-marker")
    with _open_upload(call) as upload_id:
        page = call.store.uploads.parts_page(
            call.key, upload_id, after_number=min(marker, limits.PARTS), limit=max(limit, 1)
        )
    parts = page.parts[:limit]
    entries: list[documents.Fields] = [
        {
            "PartNumber": part.number,
            "LastModified": documents.timestamp(part.modified_ns),
            "ETag": conditions.quoted(part.etag),
            "Size": part.size,
            **checksums.as_fields(part.checksums),
        }
        for part in parts
    ]
    fields: documents.Fields = {
        "Bucket": call.request.bucket,
        "Key": call.request.key,
        "UploadId": upload_id,
        "Initiator": OWNER,
        "Owner": OWNER,
        "StorageClass": "STANDARD",
        **checksums.plan_fields(page.upload.attributes.checksums),
        "PartNumberMarker": marker,
        "NextPartNumberMarker": parts[-1].number if parts else marker,
        "MaxParts": limit,
        "IsTruncated": page.more and bool(parts),
        "Part": entries,
    }
    rules = call.directory.require_lately(call.request.bucket).lifecycle.rules
    return xml_reply("ListPartsResult", fields, lifecycle.abort_headers(rules, page.upload))


def complete_multipart_upload(call: Call) -> Reply:
    request = call.request
    listed = _listed_parts(call.payload.whole(documents.DOCUMENT_BYTES))
    settings = call.directory.require_lately(request.bucket)
    with _open_upload(call) as upload_id:
        try:
            upload, uploaded = _all_parts(call, upload_id)
        except NotFound:
            # The store knows whether this repeats the request that closed it, as after a lost answer.
            etags = [(number, conditions.unquoted(fields["ETag"])) for number, fields in listed]
            info = call.store.uploads.complete(call.key, upload_id, etags)
        else:
            info = _complete(call, upload, [_matching(number, fields, uploaded) for number, fields in listed])
    fields = {
        "Location": request.url_of(request.key),
        "Bucket": request.bucket,
        "Key": request.key,
        "ETag": conditions.quoted(info.etag),
        **checksums.as_fields(info.attributes.checksums),
        "ChecksumType": checksums.type_of(info.attributes.checksums),
    }
    return xml_reply("CompleteMultipartUploadResult", fields, written_headers(info, settings))


def _all_parts(call: Call, upload_id: str) -> tuple[Upload, dict[int, Part]]:
    page = call.store.uploads.parts_page(call.key, upload_id)
    uploaded = {part.number: part for part in page.parts}
    while page.more:
        page = call.store.uploads.parts_page(call.key, upload_id, after_number=page.parts[-1].number)
        uploaded |= {part.number: part for part in page.parts}
    return page.upload, uploaded


def _complete(call: Call, upload: Upload, parts: list[Part]) -> ObjectInfo:
    _check_sizes(parts, call.request.headers)
    stored = _object_checksums(upload, parts, call.request.headers)
    # The store checks the ETags again as it commits, in case a part has been replaced since.
    etags = [(part.number, part.etag) for part in parts]
    try:
        return call.store.uploads.complete(
            call.key, upload.upload_id, etags, checksums=stored, **write_condition(call)
        )
    except NotFound:
        # If the upload is still there, what is missing is the object that If-Match asks for.
        call.store.uploads.parts_page(call.key, upload.upload_id, limit=1)
        raise S3Error("NoSuchKey", "there is no object to match the ETag") from None


@contextmanager
def _open_upload(call: Call) -> Iterator[str]:
    missing = S3Error("NoSuchUpload", "this key has no such upload: it may have been completed or aborted")
    upload_id = call.request.query["uploadId"]
    # To the store, a part with an empty id would be a put of the whole object.
    if not (upload_id and upload_id.isprintable()):
        raise missing
    try:
        yield upload_id
    except NotFound:
        call.directory.require(call.request.bucket)
        raise missing from None


def _put_part(call: Call, data: Hashed) -> Part:
    number = whole_number(call.request.query.get("partNumber", ""), "partNumber")
    with _open_upload(call) as upload_id:
        upload = call.store.uploads.parts_page(call.key, upload_id, limit=1).upload
        data.keep(checksums.plan_of(upload.attributes.checksums)[0])
        return call.store.uploads.put_part(call.key, upload_id, number, data, checksums=data.checksums)


def _listed_parts(document: bytes) -> list[tuple[int, dict[str, str]]]:
    tree = documents.parse(document, "CompleteMultipartUpload")
    records = [
        documents.record(part, ("PartNumber", "ETag"), _CHECKSUM_FIELDS)
        for part in documents.children(tree, ["Part"])
    ]
    if not records:
        raise documents.malformed("it names no part")
    numbers = [whole_number(record["PartNumber"].strip()[:32], "PartNumber") for record in records]
    for earlier, later in itertools.pairwise(numbers):
        if later <= earlier:
            raise S3Error("InvalidPartOrder", f"part numbers must rise, and {later} follows {earlier}")
    return list(zip(numbers, records, strict=True))


def _matching(number: int, fields: Mapping[str, str], uploaded: Mapping[int, Part]) -> Part:
    part = uploaded.get(number)
    if part is None or part.etag != conditions.unquoted(fields["ETag"]):
        raise S3Error("InvalidPart", f"no part {number} with that ETag was uploaded")
    for field, algorithm in _CHECKSUM_FIELDS.items():
        if fields.get(field) and fields[field] != part.checksums.get(algorithm):
            raise S3Error("InvalidPart", f"part {number} was not uploaded with that {algorithm} checksum")
    return part


def _check_sizes(parts: list[Part], headers: Mapping[str, str]) -> None:
    for part in parts[:-1]:
        if part.size < _SMALLEST_PART_BYTES:
            raise S3Error(
                "EntityTooSmall",
                f"part {part.number} has {part.size:,} bytes; all but the last need {_SMALLEST_PART_BYTES:,}",
            )
    size = sum(part.size for part in parts)
    if whole_number(headers.get("x-amz-mp-object-size", str(size)), "x-amz-mp-object-size") != size:
        raise S3Error("InvalidRequest", f"the parts hold {size:,} bytes, which is not x-amz-mp-object-size")


def _object_checksums(upload: Upload, parts: list[Part], headers: Mapping[str, str]) -> dict[str, str]:
    """What the upload was created to have and what this request claims, worked out from the parts'."""
    planned, planned_kind = checksums.plan_of(upload.attributes.checksums)
    asked_kind = headers.get("x-amz-checksum-type", "")
    if planned and asked_kind not in ("", planned_kind):
        raise S3Error("BadDigest", f"the upload was created with the checksum type {planned_kind}")
    claimed, result = checksums.in_headers(headers), {}
    for algorithm in filter(None, {planned, *claimed}):
        if lacking := [part.number for part in parts if algorithm not in checksums.known(part.checksums)]:
            raise S3Error("InvalidRequest", f"part {lacking[0]} was uploaded without a {algorithm} checksum")
        kind = checksums.multipart_type(algorithm, planned_kind or asked_kind)
        value = checksums.of_parts(
            algorithm, kind, [(part.checksums[algorithm], part.size) for part in parts]
        )
        if claimed.get(algorithm, value) not in (value, value.partition("-")[0]):
            raise S3Error("BadDigest", f"the parts do not match {checksums.HEADER_PREFIX}{algorithm}")
        result[algorithm] = value
    return result
