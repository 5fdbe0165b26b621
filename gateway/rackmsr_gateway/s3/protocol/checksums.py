"""S3's checksum algorithms, by their names in lower case.

A value is base64 of the big-endian digest. A composite one, the checksum of the checksums of an
upload's parts, ends in "-COUNT". They are stored just so.
"""

import base64
import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol

import anycrc
import xxhash

from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported

HEADER_PREFIX = "x-amz-checksum-"
COMPOSITE, FULL_OBJECT = "COMPOSITE", "FULL_OBJECT"

_CRCS = {"crc32": ("CRC32-ISO-HDLC", 4), "crc32c": ("CRC32-ISCSI", 4), "crc64nvme": ("CRC64-NVME", 8)}


class Hash(Protocol):
    def update(self, data: bytes | memoryview, /) -> None: ...
    def digest(self) -> bytes: ...


class _Crc:
    def __init__(self, algorithm: str) -> None:
        model, self._bytes = _CRCS[algorithm]
        self._model = anycrc.Model(model)
        self._value: int = self._model.calc(b"")

    def update(self, data: bytes | memoryview, /) -> None:
        self._value = self._model.calc(data, self._value)

    def append(self, digest: bytes, size: int) -> None:
        """Like `update`, knowing only the CRC and the size of the data."""
        self._value = self._model.combine(self._value, int.from_bytes(digest), size)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._bytes)


ALGORITHMS: dict[str, Callable[[], Hash]] = {
    **{name: partial(_Crc, name) for name in _CRCS},
    "md5": partial(hashlib.md5, usedforsecurity=False),
    "sha1": hashlib.sha1,
    "sha256": hashlib.sha256,
    "sha512": hashlib.sha512,
    "xxhash3": xxhash.xxh3_64,
    "xxhash64": xxhash.xxh64,
    "xxhash128": xxhash.xxh3_128,
}


def algorithm_named(text: str) -> str:
    """The algorithm that a header names, or "" if it is empty."""
    if text and text.lower() not in ALGORITHMS:
        raise unsupported(f"the checksum algorithm {text!r}")
    return text.lower()


def in_headers(headers: Mapping[str, str]) -> dict[str, str]:
    return {name: headers[HEADER_PREFIX + name] for name in ALGORITHMS if HEADER_PREFIX + name in headers}


def encode(digest: bytes) -> str:
    return base64.b64encode(digest).decode()


def parse(algorithm: str, value: str) -> bytes | None:
    """The digest, or None if `value` cannot be one of this algorithm."""
    try:
        digest = base64.b64decode(value, validate=True)
    except ValueError:
        return None
    return digest if len(digest) == len(ALGORITHMS[algorithm]().digest()) else None


def known(stored: Mapping[str, str]) -> dict[str, str]:
    """Those of an object's checksums that S3 can express. A native writer may store any others."""
    return {
        name: value
        for name, value in sorted(stored.items())
        if name in ALGORITHMS and value.isprintable() and parse(name, value.partition("-")[0])
    }


def type_of(stored: Mapping[str, str]) -> str | None:
    if not (values := known(stored).values()):
        return None
    return COMPOSITE if any("-" in value for value in values) else FULL_OBJECT


def as_headers(stored: Mapping[str, str]) -> dict[str, str]:
    return {HEADER_PREFIX + name: value for name, value in known(stored).items()}


def type_header(stored: Mapping[str, str]) -> dict[str, str]:
    return {f"{HEADER_PREFIX}type": kind} if (kind := type_of(stored)) else {}


def as_fields(stored: Mapping[str, str]) -> dict[str, str]:
    return {f"Checksum{name.upper()}": value for name, value in known(stored).items()}


def multipart_type(algorithm: str, asked: str) -> str:
    """How the parts' checksums will make the object's. Only CRCs can be joined into a whole one."""
    possible = [COMPOSITE] * (algorithm != "crc64nvme") + [FULL_OBJECT] * (algorithm in _CRCS)
    if asked and asked not in possible:
        raise S3Error("InvalidRequest", f"the checksum type of {algorithm} is {' or '.join(possible)}")
    return asked or possible[0]


def plan_of(stored: Mapping[str, str]) -> tuple[str, str]:
    """The algorithm and the type that an upload was created with, or two empty strings.

    Until it is completed, its checksums hold only these.
    """
    for algorithm, kind in stored.items():
        if algorithm in ALGORITHMS and kind in (COMPOSITE, FULL_OBJECT):
            return algorithm, kind
    return "", ""


def plan_fields(stored: Mapping[str, str]) -> dict[str, str]:
    algorithm, kind = plan_of(stored)
    return {"ChecksumAlgorithm": algorithm.upper(), "ChecksumType": kind} if algorithm else {}


def of_parts(algorithm: str, kind: str, parts: Sequence[tuple[str, int]]) -> str:
    """The object's checksum, from the checksum and the size of each part."""
    if kind == FULL_OBJECT:
        crc = _Crc(algorithm)
        for value, size in parts:
            crc.append(base64.b64decode(value), size)
        return encode(crc.digest())
    composite = ALGORITHMS[algorithm]()
    for value, _ in parts:
        composite.update(base64.b64decode(value))
    return f"{encode(composite.digest())}-{len(parts)}"
