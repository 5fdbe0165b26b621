"""Checks and conversions that the client-facing services share. Pure."""

import re

from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, NotFound
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.storage_pb2 import Attributes, Version
from rackmsr_proto.v1.store_pb2 import ObjectInfo


def check_attributes(attributes: Attributes) -> None:
    if (size := attributes.ByteSize()) > limits.ATTRIBUTE_BYTES:
        raise InvalidArgument(
            f"the metadata takes {size:,} bytes, and the limit is {limits.ATTRIBUTE_BYTES:,}"
        )


def page_size(limit: int) -> int:
    if limit > limits.PAGE_ENTRIES:
        raise InvalidArgument(f"a page holds at most {limits.PAGE_ENTRIES:,} entries, not {limit:,}")
    return limit or limits.PAGE_ENTRIES


def write_id_of(given: bytes, randomness: Randomness) -> bytes:
    if len(given) not in (0, 16):
        raise InvalidArgument(f"a write id has 16 bytes, not {len(given)}")
    return given or randomness.randbytes(16)


def parse_upload_id(text: str) -> bytes:
    if not re.fullmatch("[0-9a-f]{32}", text):
        raise NotFound("there is no such upload: an upload's id is 32 hex digits")
    return bytes.fromhex(text)


def object_info(version: Version, missing_shards: int = 0) -> ObjectInfo:
    return ObjectInfo(
        key=version.key,
        size=version.size,
        etag=version.etag,
        modified_ns=version.modified_ns,
        version=version.number,
        attributes=version.attributes,
        missing_shards=missing_shards,
    )
