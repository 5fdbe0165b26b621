"""Multipart uploads. Each part is stored as it arrives, and completing moves no data."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from urllib.parse import quote

from rackmsr import NotFound
from rackmsr.results import Part, Upload
from rackmsr_gateway.s3.operations.call import OWNER, Call, Reply, xml_reply
from rackmsr_gateway.s3.operations.listing import page_limit
from rackmsr_gateway.s3.operations.reading import open_copy_source
from rackmsr_gateway.s3.operations.writing import copy_reply
from rackmsr_gateway.s3.protocol import attributes, checksums, conditions, documents
from rackmsr_gateway.s3.protocol.errors import S3Error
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
    # Until it is completed, an upload's checksums hold only this: the algorithm, and the type.
    plan = {algorithm: checksums.multipart_type(algorithm, kind)} if algorithm else {}
    call.directory.require(call.request.bucket)
    upload = call.store.uploads.create(call.key, checksums=plan, **attributes.from_headers(headers))
    return xml_reply(
        "InitiateMultipartUploadResult",
        {"Bucket": call.request.bucket, "Key": call.request.key, "UploadId": upload.upload_id},
        {"x-amz-checksum-algorithm": algorithm.upper(), "x-amz-checksum-type": plan[algorithm]}
        if plan
        else {},
    )


def upload_part(call: Call) -> Reply:
    part = _put_part(call, call.payload)
    return Reply(headers={"ETag": conditions.quoted(part.etag), **checksums.as_headers(part.checksums)})


def upload_part_copy(call: Call) -> Reply:
    with open_copy_source(call) as source:
        part = _put_part(call, Hashed(source))
    return copy_reply("CopyPartResult", part.etag, part.modified_ns, part.checksums)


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
    algorithm, kind = _plan(page.upload)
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
        "ChecksumAlgorithm": algorithm.upper() or None,
        "ChecksumType": kind or None,
        "PartNumberMarker": marker,
        "NextPartNumberMarker": parts[-1].number if parts else marker,
        "MaxParts": limit,
        "IsTruncated": page.more and bool(parts),
        "Part": entries,
    }
    return xml_reply("ListPartsResult", fields)


def complete_multipart_upload(call: Call) -> Reply:
    request = call.request
    if_absent = conditions.must_be_absent(request.headers.get("if-none-match"))
    if_etag = conditions.required_etag(request.headers.get("if-match"))
    listed = _listed_parts(call.payload.whole(documents.DOCUMENT_BYTES))
    with _open_upload(call) as upload_id:
        page = call.store.uploads.parts_page(call.key, upload_id)
        uploaded = {part.number: part for part in page.parts}
        while page.more:
            page = call.store.uploads.parts_page(call.key, upload_id, after_number=page.parts[-1].number)
            uploaded |= {part.number: part for part in page.parts}
        parts = [_matching(number, fields, uploaded) for number, fields in listed]
        _check_sizes(parts, request.headers)
        stored = _object_checksums(page.upload, parts, request.headers)
        # The store checks the ETags again as it commits, in case a part has been replaced since.
        info = call.store.uploads.complete(
            call.key,
            upload_id,
            [(part.number, part.etag) for part in parts],
            checksums=stored,
            if_absent=if_absent,
            if_etag=if_etag,
        )
    fields = {
        "Location": quote(f"/{call.key}"),
        "Bucket": request.bucket,
        "Key": request.key,
        "ETag": conditions.quoted(info.etag),
        **checksums.as_fields(stored),
        "ChecksumType": checksums.type_of(stored) if stored else None,
    }
    return xml_reply("CompleteMultipartUploadResult", fields)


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
        raise missing from None


def _plan(upload: Upload) -> tuple[str, str]:
    """The algorithm and the type of checksum that it was created with, or two empty strings."""
    for algorithm, kind in upload.attributes.checksums.items():
        if algorithm in checksums.ALGORITHMS and kind in (checksums.COMPOSITE, checksums.FULL_OBJECT):
            return algorithm, kind
    return "", ""


def _put_part(call: Call, data: Hashed) -> Part:
    number = whole_number(call.request.query.get("partNumber", ""), "partNumber")
    with _open_upload(call) as upload_id:
        algorithm, _ = _plan(call.store.uploads.parts_page(call.key, upload_id, limit=1).upload)
        data.keep(algorithm)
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
    planned, planned_kind = _plan(upload)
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
