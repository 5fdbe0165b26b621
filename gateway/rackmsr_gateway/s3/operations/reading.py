"""GetObject and HeadObject, and the source of a copy."""

import re
from contextlib import ExitStack, suppress
from dataclasses import replace

from rackmsr import InvalidArgument, ObjectInfo, PreconditionFailed
from rackmsr.reader import Reader
from rackmsr_gateway.s3.operations.call import Call, Reply, Stream, check_version
from rackmsr_gateway.s3.protocol import attributes, checksums, conditions
from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported
from rackmsr_gateway.s3.protocol.request import check_bucket, decode, store_key

# Read before the status line is sent, so that a failure this early is still a proper error.
_HEAD_START_BYTES = 64 << 10
# How often the key may be overwritten between looking at it and reading it.
_ATTEMPTS = 5
# With these the answer may well be no bytes, or other bytes than the range says.
_LOOK_FIRST = ("if-none-match", "if-modified-since", "if-range")
_COPY_RANGE = re.compile(r"bytes=([0-9]{1,18})-([0-9]{1,18})")


def head_object(call: Call) -> Reply:
    check_version(call.request.query.get("versionId"))
    with call.finding(call.request.bucket, call.request.key):
        return _describe(call, call.store.stat(call.key))


def get_object(call: Call) -> Reply:
    check_version(call.request.query.get("versionId"))
    with call.finding(call.request.bucket, call.request.key), ExitStack() as stack:
        reader = stack.enter_context(_open(call))
        reply = _describe(call, reader.info)
        pieces, start, size = iter(reader), [], 0
        for piece in pieces:
            start.append(piece)
            size += len(piece)
            if _HEAD_START_BYTES <= size < reader.length:
                rest = Stream(lambda: next(pieces, None), stack.pop_all().close)
                return replace(reply, body=b"".join(start), rest=rest)
        return replace(reply, body=b"".join(start))


def open_copy_source(call: Call) -> Reader:
    headers = call.request.headers
    path, _, query = headers["x-amz-copy-source"].partition("?")
    if query and not query.startswith("versionId="):
        raise unsupported(f"{query!r} in x-amz-copy-source")
    check_version(query.removeprefix("versionId=") or None)
    bucket, _, key = decode(path).removeprefix("/").partition("/")
    check_bucket(bucket)
    offset, length = 0, None
    if "x-amz-copy-source-range" in headers:
        found = _COPY_RANGE.fullmatch(headers["x-amz-copy-source-range"])
        if not found or int(found[1]) > int(found[2]):
            raise S3Error("InvalidArgument", "x-amz-copy-source-range must be bytes=FIRST-LAST")
        offset, length = int(found[1]), int(found[2]) - int(found[1]) + 1
    with call.finding(bucket, key), ExitStack() as stack:
        reader = stack.enter_context(call.store.read(store_key(bucket, key), offset, length))
        conditions.check_copy_source(headers, reader.info)
        if length not in (None, reader.length):
            raise S3Error("InvalidArgument", f"the range ends past the source's {reader.info.size:,} bytes")
        stack.pop_all()
    return reader


def _open(call: Call) -> Reader:
    """In one call to the store, unless which bytes are wanted depends on the object."""
    headers = call.request.headers
    wanted = conditions.parse_range(headers.get("range", "")) or conditions.Range(0, None)
    if wanted.first is not None and not any(name in headers for name in _LOOK_FIRST):
        # A range past the end is refused here, and gets its proper answer below.
        with suppress(InvalidArgument):
            length = None if wanted.last is None else wanted.last - wanted.first + 1
            return call.store.read(call.key, wanted.first, length)
    for _ in range(_ATTEMPTS):
        info = call.store.stat(call.key)
        span = conditions.select(headers, info) or range(info.size)
        with suppress(PreconditionFailed):
            return call.store.read(call.key, span.start, len(span), version=info.version)
    raise S3Error("SlowDown", f"the object was overwritten {_ATTEMPTS} times while this request looked at it")


def _describe(call: Call, info: ObjectInfo) -> Reply:
    span = conditions.select(call.request.headers, info)
    headers = {
        **attributes.to_headers(info.attributes, call.request.query),
        **conditions.validators(info),
        "Accept-Ranges": "bytes",
        "Content-Length": str(len(span) if span else info.size),
    }
    if span:
        # No checksum here: a client would hold the range against that of the whole object.
        return Reply(206, headers | {"Content-Range": f"bytes {span.start}-{span[-1]}/{info.size}"})
    stored = checksums.known(info.attributes.checksums)
    if stored and call.request.headers.get("x-amz-checksum-mode", "").upper() == "ENABLED":
        headers |= checksums.as_headers(stored) | {"x-amz-checksum-type": checksums.type_of(stored)}
    return Reply(200, headers)
