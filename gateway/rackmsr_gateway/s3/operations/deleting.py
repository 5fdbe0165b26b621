"""Deleting objects and their versions."""

from rackmsr import InvalidArgument, NotFound, ObjectInfo, RackmsrError
from rackmsr.s3_calls import Deletion
from rackmsr_gateway.s3.operations.call import NULL_VERSION, Call, Reply, xml_reply
from rackmsr_gateway.s3.protocol import conditions, documents
from rackmsr_gateway.s3.protocol.errors import S3Error, from_store
from rackmsr_gateway.s3.protocol.request import store_key, version_id, whole_number

# For each of DeleteObjects' conditions, DeleteObject's header.
CONDITIONS = {
    "ETag": "if-match",
    "Size": "x-amz-if-match-size",
    "LastModifiedTime": "x-amz-if-match-last-modified-time",
}
_KEYS_PER_DELETE = 1000

# None means that there was nothing to delete, which in S3 is no error.
_Result = ObjectInfo | S3Error | None


def delete_object(call: Call) -> Reply:
    request = call.request
    given = {
        name: request.headers[header] for name, header in CONDITIONS.items() if header in request.headers
    }
    [result] = _delete(call, [{"Key": request.key, "VersionId": call.version_id, **given}])
    if not isinstance(result, ObjectInfo):
        call.directory.require(request.bucket)
    if isinstance(result, S3Error):
        raise result
    headers = {"x-amz-version-id": call.version_id} if call.version_id else {}
    if result and result.delete_marker:
        headers = {"x-amz-version-id": result.version_id or NULL_VERSION, "x-amz-delete-marker": "true"}
    return Reply(204, headers)


def delete_objects(call: Call) -> Reply:
    tree = documents.parse(call.payload.whole(documents.DOCUMENT_BYTES), "Delete")
    quiet = documents.text(documents.members(tree, (), ["Quiet"], ["Object"]).get("Quiet"))
    entries = [
        documents.record(child, ["Key"], ["VersionId", *CONDITIONS]) for child in tree.findall("Object")
    ]
    if not 1 <= len(entries) <= _KEYS_PER_DELETE:
        raise documents.malformed(f"it must name 1 to {_KEYS_PER_DELETE:,} objects, not {len(entries):,}")
    call.directory.require(call.request.bucket)
    outcomes = [
        _outcome(entry, result) for entry, result in zip(entries, _delete(call, entries), strict=True)
    ]
    is_quiet = quiet.strip().lower() in ("true", "1")
    return xml_reply(
        "DeleteResult",
        {
            "Deleted": [outcome for outcome in outcomes if "Code" not in outcome and not is_quiet],
            "Error": [outcome for outcome in outcomes if "Code" in outcome],
        },
    )


def _delete(call: Call, entries: list[dict[str, str]]) -> list[_Result]:
    """In one batch. Each entry has the fields of an Object in DeleteObjects."""
    plans = [_plan(call, entry) for entry in entries]
    deletions = [plan for plan in plans if isinstance(plan, Deletion)]
    done = iter(call.calls.delete_each(deletions) if deletions else ())
    return [
        _result(entry, next(done)) if isinstance(plan, Deletion) else plan
        for entry, plan in zip(entries, plans, strict=True)
    ]


def _plan(call: Call, entry: dict[str, str]) -> Deletion | S3Error | None:
    try:
        plain = Deletion(
            store_key(call.request.bucket, entry["Key"]), version_id(entry.get("VersionId") or None)
        )
        if not CONDITIONS.keys() & entry.keys():
            return plain
        etag = conditions.one_etag(entry.get("ETag", "*"))
        if etag and not {"Size", "LastModifiedTime"} & entry.keys():
            return plain._replace(if_etag=etag)
        info = call.calls.describe(plain.key, plain.version_id).info
        _check(entry, info)
        return plain._replace(if_version=info.version)
    except S3Error as error:
        return error
    except (NotFound, InvalidArgument) as error:
        return _failure(entry, error)


def _check(entry: dict[str, str], info: ObjectInfo) -> None:
    if info.delete_marker:
        raise S3Error("PreconditionFailed", "there is a delete marker, and no object to match")
    conditions.check_write({"if-match": entry.get("ETag", "*")}, info)
    if whole_number(entry.get("Size", str(info.size)).strip(), "the size to match") != info.size:
        raise S3Error("PreconditionFailed", f"the object has {info.size:,} bytes")
    if (date := entry.get("LastModifiedTime")) is not None:
        if (seconds := conditions.http_time(date) or documents.parse_time(date)) is None:
            raise S3Error("InvalidArgument", f"{date[:64]!r} is no time to match")
        if int(seconds) != info.modified_ns // 10**9:
            raise S3Error("PreconditionFailed", f"the object is of {documents.timestamp(info.modified_ns)}")


def _result(entry: dict[str, str], done: ObjectInfo | RackmsrError) -> _Result:
    return done if isinstance(done, ObjectInfo) else _failure(entry, done)


def _failure(entry: dict[str, str], error: RackmsrError) -> S3Error | None:
    if isinstance(error, NotFound):
        return S3Error("NoSuchKey", "there is no object to match the ETag") if "ETag" in entry else None
    return from_store(error, conditional=bool(CONDITIONS.keys() & entry.keys()))


def _outcome(entry: dict[str, str], result: _Result) -> documents.Fields:
    named = {"Key": entry["Key"], "VersionId": entry.get("VersionId") or None}
    if isinstance(result, S3Error):
        # As in S3, where a single delete calls the same id an invalid argument.
        is_bad_id = result.code == "InvalidArgument" and named["VersionId"] and len(entry) == len(named)
        return named | {"Code": "NoSuchVersion" if is_bad_id else result.code, "Message": str(result)}
    if result and result.delete_marker:
        return {**named, "DeleteMarker": True, "DeleteMarkerVersionId": result.version_id or NULL_VERSION}
    return named
