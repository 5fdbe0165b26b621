"""The keys that records have, beside those that users give. Pure.

No user's key holds NUL. So the store's own keys start with it, and sort before all others. And a version with
an id lies under its user's key, NUL and that id: just after that key, and the newest first.
"""

import re

from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.keys import quote

BUCKETS = "\0bucket/"
ACCESS_KEYS = "\0key/"
AGES = "\0ages"
FIRST_USER_KEY = b"\x01"
# UTF-8 never has this byte, so every key that starts with P sorts before P + AFTER_ALL.
AFTER_ALL = b"\xff"
# A key and all its versions sort before that key + this, and every later key does not.
AFTER_VERSIONS = b"\x01"
# S3's id for the version that was written with versioning off. It lies under the user's key itself.
NULL = "null"
_HIGHEST_NUMBER = (1 << 63) - 1


def version_id(number: int) -> str:
    return f"{_HIGHEST_NUMBER - number:016x}"


def number_of(version_id: str) -> int:
    if not re.fullmatch("[0-7][0-9a-f]{15}", version_id):
        raise InvalidArgument(f'a version id is "null" or 16 hex digits, not {quote(version_id[:100])}')
    return _HIGHEST_NUMBER - int(version_id, 16)


def join(key: str, version_id: str) -> str:
    """The key of that version's record."""
    if version_id in ("", NULL):
        return key
    number_of(version_id)
    return f"{key}\0{version_id}"


def split(key: str) -> tuple[str, str]:
    """The user's key, and the version id if there is one."""
    cut = key.find("\0", 1)
    return (key, "") if cut < 0 else (key[:cut], key[cut + 1 :])


def users(key: bytes) -> bytes:
    """The user's key, of a record's."""
    cut = key.find(b"\0", 1)
    return key if cut < 0 else key[:cut]


def bucket_of(key: str) -> str | None:
    """The key of the record that has the settings for this one."""
    bucket, slash, _ = key.partition("/")
    return BUCKETS + bucket if slash and bucket and not key.startswith("\0") else None
