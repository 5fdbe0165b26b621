"""Conditional requests and ranges, after RFC 9110."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from email.utils import formatdate, mktime_tz, parsedate_tz

from rackmsr import ObjectInfo
from rackmsr_gateway.s3.protocol import attributes
from rackmsr_gateway.s3.protocol.errors import S3Error

CONDITIONS = ("if-match", "if-none-match", "if-modified-since", "if-unmodified-since")

_RANGE = re.compile(r"bytes=([0-9]{0,19})-([0-9]{0,19})", re.IGNORECASE)


@dataclass(frozen=True)
class Range:
    """Both ends are included. With no `first`, it is the `last` bytes at the end of the object."""

    first: int | None
    last: int | None

    def within(self, size: int) -> range:
        if self.first is None:
            span = range(max(0, size - (self.last or 0)), size)
        else:
            span = range(self.first, size if self.last is None else min(size, self.last + 1))
        if not span:
            raise S3Error(
                "InvalidRange",
                f"the range holds none of the {size:,} bytes",
                {"Content-Range": f"bytes */{size}"},
            )
        return span


def parse_range(header: str) -> Range | None:
    """None for what is not one range of bytes: S3 then sends the whole object."""
    found = _RANGE.fullmatch(header)
    if not found or not any(found.groups()):
        return None
    first, last = (int(end) if end else None for end in found.groups())
    return None if first is not None and last is not None and first > last else Range(first, last)


def quoted(etag: str) -> str:
    return f'"{etag}"'


def unquoted(etag: str) -> str:
    return etag.strip().strip('"')


def validators(info: ObjectInfo) -> dict[str, str]:
    return {"ETag": quoted(info.etag), "Last-Modified": formatdate(info.modified_ns // 10**9, usegmt=True)}


def select(headers: Mapping[str, str], info: ObjectInfo) -> range | None:
    """The bytes that a GET or HEAD is answered with; None for all. Raises for a 304, 412 or 416."""
    _check_unchanged(headers, "", info)
    if _already_held(headers, "", info):
        stored = attributes.to_headers(info.attributes, {})
        caching = {name: stored[name] for name in ("Cache-Control", "Expires") if name in stored}
        raise S3Error("NotModified", "the object has not changed", validators(info) | caching)
    wanted = parse_range(headers.get("range", ""))
    if wanted is None or headers.get("if-range") not in (None, *validators(info).values()):
        return None
    return wanted.within(info.size)


def check_copy_source(headers: Mapping[str, str], info: ObjectInfo) -> None:
    _check_unchanged(headers, "x-amz-copy-source-", info)
    if _already_held(headers, "x-amz-copy-source-", info):
        raise S3Error("PreconditionFailed", "the source of the copy has not changed")


def one_etag(if_match: str) -> str:
    """The ETag, or "" if the header is * or a list."""
    if not unquoted(if_match):
        raise S3Error("InvalidArgument", "If-Match is empty")
    return "" if unquoted(if_match) == "*" or "," in if_match else unquoted(if_match)


def check_write(headers: Mapping[str, str], info: ObjectInfo) -> None:
    """Raises unless If-Match and If-None-Match let this object be replaced or deleted."""
    if not _lists(headers.get("if-match", "*"), info.etag) or _lists(
        headers.get("if-none-match", ""), info.etag
    ):
        raise S3Error("PreconditionFailed", f"the object's ETag is {quoted(info.etag)}")


def http_time(date: str | None) -> int | None:
    """Unix seconds, or None for what is no date."""
    try:
        parsed = parsedate_tz(date)
        return None if parsed is None else mktime_tz(parsed)
    except (ValueError, OverflowError):
        return None


def _check_unchanged(headers: Mapping[str, str], prefix: str, info: ObjectInfo) -> None:
    if (tags := headers.get(prefix + "if-match")) is not None:
        if not _lists(tags, info.etag):
            raise S3Error("PreconditionFailed", f"the object's ETag is {quoted(info.etag)}")
    elif _modified_since(headers.get(prefix + "if-unmodified-since"), info):
        raise S3Error("PreconditionFailed", f"the object was modified on {validators(info)['Last-Modified']}")


def _already_held(headers: Mapping[str, str], prefix: str, info: ObjectInfo) -> bool:
    if (tags := headers.get(prefix + "if-none-match")) is not None:
        return _lists(tags.replace("W/", ""), info.etag)
    return _modified_since(headers.get(prefix + "if-modified-since"), info) is False


def _lists(tags: str, etag: str) -> bool:
    return unquoted(tags) == "*" or etag in map(unquoted, tags.split(","))


def _modified_since(date: str | None, info: ObjectInfo) -> bool | None:
    """None without a valid date, which HTTP says is no condition."""
    seconds = http_time(date)
    return None if seconds is None else info.modified_ns // 10**9 > seconds
