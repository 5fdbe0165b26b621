"""GetObject and HeadObject, and the source of a copy."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from rackmsr import InvalidArgument, ObjectInfo, PreconditionFailed
from rackmsr.reader import Reader
from rackmsr_gateway.s3.operations.call import Call, Reply, Stream, version_header
from rackmsr_gateway.s3.operations.describing import describe, part_checksums
from rackmsr_gateway.s3.protocol import attributes, checksums, conditions
from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported
from rackmsr_gateway.s3.protocol.features import lifecycle
from rackmsr_gateway.s3.protocol.request import check_bucket, decode, store_key, version_id, whole_number
from rackmsr_proto import limits
from rackmsr_proto.v1.storage_pb2 import BucketSettings

# Read before the status line is sent, so that a failure this early is still a proper error.
_HEAD_START_BYTES = 64 << 10
# What a thread reads before the event loop sends it. Less would spend the time on changing between them.
_TURN_BYTES = 2 << 20
# How often the key may be overwritten between looking at it and reading it.
_ATTEMPTS = 5
# With these the answer may well be no bytes, or other bytes than the range says.
_LOOK_FIRST = ("if-none-match", "if-modified-since", "if-range")
_COPY_RANGE = re.compile(r"bytes=([0-9]{1,18})-([0-9]{1,18})")


def head_object(call: Call) -> Reply:
    settings = call.directory.require_lately(call.request.bucket)
    with call.finding(call.key, call.version_id):
        return _look(call, settings)[2]


def get_object(call: Call) -> Reply:
    settings = call.directory.require_lately(call.request.bucket)
    with call.finding(call.key, call.version_id), ExitStack() as stack:
        reader, reply = _open(call, settings, stack)
        pieces = iter(reader)
        start = b"".join(_gather(pieces, _HEAD_START_BYTES))
        if len(start) == reader.length:
            return replace(reply, body=start)
        rest = Stream(lambda: _gather(pieces, _TURN_BYTES), stack.pop_all().close)
        return replace(reply, body=start, rest=rest)


def _gather(pieces: Iterator[memoryview], size: int) -> list[memoryview]:
    """The next that have so many bytes together, or all the rest."""
    found = []
    while size > 0 and (piece := next(pieces, None)) is not None:
        found.append(piece)
        size -= len(piece)
    return found


@contextmanager
def open_copy_source(call: Call) -> Iterator[tuple[Reader, dict[str, str]]]:
    """Its bytes, and the headers that the answer has about it."""
    headers = call.request.headers
    path, _, query = headers["x-amz-copy-source"].partition("?")
    if query and not query.startswith("versionId="):
        raise unsupported(f"{query!r} in x-amz-copy-source")
    version = version_id(decode(query.removeprefix("versionId=")) if query else None)
    bucket, _, name = decode(path).removeprefix("/").partition("/")
    check_bucket(bucket)
    key, offset, length = store_key(bucket, name), 0, None
    if "x-amz-copy-source-range" in headers:
        found = _COPY_RANGE.fullmatch(headers["x-amz-copy-source-range"])
        if not found or int(found[1]) > int(found[2]):
            raise S3Error("InvalidArgument", "x-amz-copy-source-range must be bytes=FIRST-LAST")
        offset, length = int(found[1]), int(found[2]) - int(found[1]) + 1
    settings = call.directory.require_lately(bucket)
    try:
        with call.finding(key, version):
            reader = call.store.read(key, offset, length, version_id=version)
    except S3Error as error:
        if error.code == "MethodNotAllowed":
            raise S3Error("InvalidRequest", "the source of a copy cannot be a delete marker") from None
        raise
    with reader:
        conditions.check_copy_source(headers, reader.info)
        if length not in (None, reader.length):
            raise S3Error("InvalidArgument", f"the range ends past the source's {reader.info.size:,} bytes")
        yield reader, version_header(reader.info, settings, "x-amz-copy-source-version-id")


def _open(call: Call, settings: BucketSettings, stack: ExitStack) -> tuple[Reader, Reply]:
    """In one call to the store, unless which bytes are wanted depends on the object."""
    headers = call.request.headers
    wanted = conditions.parse_range(headers.get("range", "")) or conditions.Range(0, None)
    looks_first = "partNumber" in call.request.query or any(name in headers for name in _LOOK_FIRST)
    if wanted.first is not None and not looks_first:
        # A range past the end is refused here, and gets its proper answer below.
        with suppress(InvalidArgument):
            length = None if wanted.last is None else wanted.last - wanted.first + 1
            reader = stack.enter_context(
                call.store.read(call.key, wanted.first, length, version_id=call.version_id)
            )
            return reader, _head(call, settings, reader.info, conditions.select(headers, reader.info))
    for _ in range(_ATTEMPTS):
        info, span, reply = _look(call, settings)
        with suppress(PreconditionFailed):
            reader = call.store.read(
                call.key, span.start, len(span), version=info.version, version_id=call.version_id
            )
            return stack.enter_context(reader), reply
    raise S3Error("SlowDown", f"the object was overwritten {_ATTEMPTS} times while this request looked at it")


def _look(call: Call, settings: BucketSettings) -> tuple[ObjectInfo, range, Reply]:
    """The object, which of its bytes are wanted, and the answer without them."""
    request = call.request
    if "partNumber" not in request.query:
        info = call.store.stat(call.key, version_id=call.version_id)
        span = conditions.select(request.headers, info)
        return info, span or range(info.size), _head(call, settings, info, span)
    number = whole_number(request.query["partNumber"], "partNumber")
    if not 1 <= number <= limits.PARTS:
        raise S3Error("InvalidArgument", f"partNumber must be 1 to {limits.PARTS:,}, not {number}")
    if "range" in request.headers:
        raise S3Error("InvalidRequest", "a request has a Range or a partNumber, not both")
    found = describe(call)
    info, sizes = found.info, [part.size for part in found.parts or ()] or [found.info.size]
    conditions.select(request.headers, info)
    if number > len(sizes):
        raise S3Error("InvalidPart", f"the object's last part is number {len(sizes):,}")
    span = range(sum(sizes[: number - 1]), sum(sizes[:number]))
    stored = part_checksums(found, number - 1) if found.parts else info.attributes.checksums
    reply = _head(call, settings, info, span, stored)
    if found.parts:
        reply.headers["x-amz-mp-parts-count"] = str(len(sizes))
    return info, span, reply


def _head(
    call: Call,
    settings: BucketSettings,
    info: ObjectInfo,
    span: range | None,
    span_checksums: dict[str, str] | None = None,
) -> Reply:
    headers = {
        **attributes.to_headers(info.attributes, call.request.query),
        **conditions.validators(info),
        **version_header(info, settings),
        "Accept-Ranges": "bytes",
        "Content-Length": str(info.size if span is None else len(span)),
    }
    if not call.version_id:
        headers |= lifecycle.expiration_header(settings.lifecycle.rules, info)
    # A client would hold a range against the checksum of the whole object.
    stored = info.attributes.checksums if span is None else span_checksums
    if stored and call.request.headers.get("x-amz-checksum-mode", "").upper() == "ENABLED":
        headers |= checksums.as_headers(stored) | checksums.type_header(info.attributes.checksums)
    if span:
        return Reply(206, headers | {"Content-Range": f"bytes {span.start}-{span[-1]}/{info.size}"})
    return Reply(200, headers)
