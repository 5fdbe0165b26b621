"""Checks and conversions that the client-facing services share. Pure."""

import re
from collections.abc import Mapping, Sequence

from rackmsr_coordinator.catalog.keys import names, verdicts
from rackmsr_coordinator.catalog.keys.commits import Change
from rackmsr_proto import limits
from rackmsr_proto.errors import DataLoss, InvalidArgument, NotFound, RackmsrError, brief
from rackmsr_proto.keys import check_key, check_text
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.access_pb2 import KeyRequest
from rackmsr_proto.v1.storage_pb2 import Attributes, Condition, Version
from rackmsr_proto.v1.store_pb2 import (
    BucketRequest,
    DeleteRequest,
    ListRequest,
    ObjectInfo,
    Outcome,
    PutRequest,
)


def check_attributes(attributes: Attributes) -> None:
    size = attributes.ByteSize()
    if attributes.tags:
        check_tags(attributes.tags, limits.OBJECT_TAGS)
        size -= Attributes(tags=attributes.tags).ByteSize()
    if size > limits.ATTRIBUTE_BYTES:
        raise InvalidArgument(
            f"the metadata takes {size:,} bytes, and the limit is {limits.ATTRIBUTE_BYTES:,}"
        )


def check_tags(tags: Mapping[str, str], most: int) -> None:
    if len(tags) > most:
        raise InvalidArgument(f"there are {len(tags):,} tags, and the limit is {most}")
    for name, value in tags.items():
        if not 0 < len(name) <= limits.TAG_NAME_LENGTH or len(value) > limits.TAG_VALUE_LENGTH:
            raise InvalidArgument(
                f"a tag's name has 1 to {limits.TAG_NAME_LENGTH} characters and its value up to "
                f"{limits.TAG_VALUE_LENGTH}, not {len(name):,} and {len(value):,}"
            )


def check_listing(request: ListRequest) -> int:
    """Returns the size of the page."""
    check_text(request.prefix, "prefix")
    check_text(request.start_after, "start key")
    check_text(request.delimiter, "delimiter")
    return page_size(request.limit)


def page_size(limit: int) -> int:
    if limit > limits.PAGE_ENTRIES:
        raise InvalidArgument(f"a page holds at most {limits.PAGE_ENTRIES:,} entries, not {limit:,}")
    return limit or limits.PAGE_ENTRIES


def check_count(requests: Sequence[object]) -> None:
    if len(requests) > limits.PAGE_ENTRIES:
        raise InvalidArgument(f"a batch holds at most {limits.PAGE_ENTRIES:,} keys, not {len(requests):,}")


def outcome_of(error: RackmsrError) -> Outcome:
    return Outcome(error=type(error).__name__, message=brief(error))


def verdict_id(write_id: bytes, key: str, randomness: Randomness) -> bytes:
    if len(write_id) not in (0, 16):
        raise InvalidArgument(f"a write id has 16 bytes, not {len(write_id)}")
    return verdicts.name(write_id or randomness.randbytes(16), key)


def begin_put(request: PutRequest, randomness: Randomness) -> Change:
    if not request.HasField("start"):
        raise InvalidArgument("a put's first message must have `start`")
    start = request.start
    check_key(start.key)
    check_attributes(start.attributes)
    version = Version(key=start.key, attributes=start.attributes)
    change = Change(verdict_id(start.write_id, start.key, randomness), version, start.condition, start.retry)
    if start.upload_id:
        if not 1 <= start.part_number <= limits.PARTS:
            raise InvalidArgument(f"a part's number must be 1 to {limits.PARTS:,}, not {start.part_number}")
        change.owner, change.part, change.condition = (
            parse_upload_id(start.upload_id),
            start.part_number,
            Condition(),
        )
    return change


def finish_put(version: Version, finish: PutRequest.Finish, size: int, xxh3: int) -> None:
    """Hold the bytes that arrived against the put's last message, and describe them in `version`."""
    if (finish.size, finish.xxh3) != (size, xxh3):
        raise DataLoss(f"the {size:,} bytes that arrived are not the {finish.size:,} that were sent")
    if len(finish.md5) != 16:
        raise InvalidArgument("a put's last message must have the 16 bytes of the MD5")
    version.size, version.etag = size, finish.md5.hex()
    if finish.checksums:
        version.attributes.checksums.update(finish.checksums)
        check_attributes(version.attributes)
    if size:
        version.spans.add(size=size, xxh3=xxh3)


def deletion(key: str, request: DeleteRequest | BucketRequest | KeyRequest, randomness: Randomness) -> Change:
    change = Change(verdict_id(request.write_id, key, randomness), Version(key=key, deleted=True))
    change.retry = request.retry
    if isinstance(request, DeleteRequest):
        names.join(key, request.version_id)
        change.condition, change.version_id = request.condition, request.version_id
        change.always_mark = request.always_mark
    return change


def parse_upload_id(text: str) -> bytes:
    if not re.fullmatch("[0-9a-f]{32}", text):
        raise NotFound("there is no such upload: an upload's id is 32 hex digits")
    return bytes.fromhex(text)


def object_info(version: Version, missing_shards: int = 0) -> ObjectInfo:
    key, version_id = names.split(version.key)
    return ObjectInfo(
        key=key,
        version_id=version_id,
        delete_marker=version.marker,
        size=version.size,
        etag=version.etag,
        modified_ns=version.modified_ns,
        version=version.first_number or version.number,
        attributes=version.attributes,
        missing_shards=missing_shards,
    )
