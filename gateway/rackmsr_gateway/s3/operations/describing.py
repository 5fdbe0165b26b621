"""What there is to an object beside its bytes: its tags, its ACL, and GetObjectAttributes."""

from rackmsr.s3_calls import Description
from rackmsr_gateway.s3.operations.call import Call, Reply, refuse_marker, version_header, xml_reply
from rackmsr_gateway.s3.operations.listing import page_limit
from rackmsr_gateway.s3.protocol import checksums, conditions, documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.features import grants, tags
from rackmsr_gateway.s3.protocol.request import whole_number
from rackmsr_proto import limits

_ATTRIBUTES = ("ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize")


def describe(call: Call) -> Description:
    with call.finding(call.key, call.version_id):
        found = call.calls.describe(call.key, call.version_id)
    refuse_marker(found.info, call.version_id)
    return found


def part_checksums(found: Description, place: int) -> dict[str, str]:
    """Of a part, counted from 0."""
    first = list(checksums.known(found.info.attributes.checksums))[:1]
    return checksums.known(dict.fromkeys(first, found.parts[place].checksum))


def get_object_attributes(call: Call) -> Reply:
    wanted = {name.strip() for name in call.request.headers.get("x-amz-object-attributes", "").split(",")}
    if not wanted <= set(_ATTRIBUTES):
        raise S3Error(
            "InvalidArgument", f"x-amz-object-attributes must list some of {', '.join(_ATTRIBUTES)}"
        )
    found, headers = _described(call)
    info = found.info
    conditions.select(call.request.headers, info)
    stored = info.attributes.checksums
    # Here S3 gives the ETag without its quotes, and a composite checksum without its count of parts.
    digests = {name: value.partition("-")[0] for name, value in checksums.as_fields(stored).items()}
    fields: documents.Fields = {
        "ETag": info.etag,
        "Checksum": {**digests, "ChecksumType": checksums.type_of(stored)} if digests else None,
        "ObjectParts": _parts(call, found) if found.parts else None,
        "StorageClass": "STANDARD",
        "ObjectSize": info.size,
    }
    return xml_reply(
        "GetObjectAttributesResponse",
        {name: value for name, value in fields.items() if name in wanted},
        headers | {"Last-Modified": conditions.validators(info)["Last-Modified"]},
    )


def get_object_tagging(call: Call) -> Reply:
    found, headers = _described(call)
    return xml_reply("Tagging", {"TagSet": {"Tag": tags.as_fields(found.info.attributes.tags)}}, headers)


def put_object_tagging(call: Call) -> Reply:
    given = tags.parse(call.payload.whole(documents.SETTINGS_DOCUMENT_BYTES), limits.OBJECT_TAGS)
    return Reply(200, _set_tags(call, given))


def delete_object_tagging(call: Call) -> Reply:
    return Reply(204, _set_tags(call, {}))


def get_object_acl(call: Call) -> Reply:
    return xml_reply("AccessControlPolicy", grants.PRIVATE, _described(call)[1])


def put_object_acl(call: Call) -> Reply:
    grants.check_document(call.payload.whole(documents.SETTINGS_DOCUMENT_BYTES), call.request.headers)
    return Reply(200, _described(call)[1])


def _described(call: Call) -> tuple[Description, dict[str, str]]:
    settings = call.directory.require_lately(call.request.bucket)
    found = describe(call)
    return found, version_header(found.info, settings)


def _set_tags(call: Call, given: dict[str, str]) -> dict[str, str]:
    settings = call.directory.require_lately(call.request.bucket)
    with call.finding(call.key, call.version_id):
        return version_header(call.calls.set_tags(call.key, given, call.version_id), settings)


def _parts(call: Call, found: Description) -> documents.Fields:
    """They are numbered from 1 with no gaps, as `partNumber` reads them."""
    headers = call.request.headers
    marker = whole_number(headers.get("x-amz-part-number-marker", "0"), "x-amz-part-number-marker")
    limit = page_limit(headers, "x-amz-max-parts")
    places = range(len(found.parts))[marker : marker + limit]
    entries: list[documents.Fields] = [
        {
            "PartNumber": place + 1,
            "Size": found.parts[place].size,
            **checksums.as_fields(part_checksums(found, place)),
        }
        for place in places
    ]
    return {
        "PartsCount": len(found.parts),
        "PartNumberMarker": marker,
        "NextPartNumberMarker": marker + len(places),
        "MaxParts": limit,
        "IsTruncated": marker + len(places) < len(found.parts),
        "Part": entries,
    }
