"""An object's content type, metadata and stored headers, to and from HTTP headers."""

import base64
import re
from collections.abc import Mapping
from typing import TypedDict

from rackmsr.results import Attributes
from rackmsr_gateway.s3.protocol.features import tags

METADATA_PREFIX = "x-amz-meta-"
STORED_HEADERS = ("Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language", "Expires")
# Query parameters of a GET or HEAD, and the header that each replaces in the answer.
OVERRIDES = {f"response-{name.lower()}": name for name in ("Content-Type", *STORED_HEADERS)}

_DEFAULT_CONTENT_TYPE = "binary/octet-stream"
_HEADER_NAME = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


class Description(TypedDict):
    """Keyword arguments of `Client.put`."""

    content_type: str
    metadata: dict[str, str]
    headers: dict[str, str]
    tags: dict[str, str]


def from_headers(headers: Mapping[str, str]) -> Description:
    stored = {name: headers.get(name.lower(), "") for name in STORED_HEADERS}
    # aws-chunked describes the request, and not the object.
    codings = stored["Content-Encoding"].split(",")
    stored["Content-Encoding"] = ",".join(c for c in codings if c.strip().lower() != "aws-chunked").strip()
    return Description(
        content_type=headers.get("content-type", ""),
        metadata={
            name.removeprefix(METADATA_PREFIX): value
            for name, value in headers.items()
            if name.startswith(METADATA_PREFIX)
        },
        headers={name: value for name, value in stored.items() if value},
        tags=tags.from_headers(headers),
    )


def to_headers(attributes: Attributes, query: Mapping[str, str]) -> dict[str, str]:
    """A native writer can store any text at all, so nothing here is taken to be fit for a header."""
    headers = {"Content-Type": attributes.content_type or _DEFAULT_CONTENT_TYPE}
    headers |= {n.title(): value for n, value in attributes.headers.items() if n.title() in STORED_HEADERS}
    headers |= {name: query[parameter] for parameter, name in OVERRIDES.items() if parameter in query}
    headers = {
        n: _encoded(value) if _CONTROL_CHARACTER.search(value) else value for n, value in headers.items()
    }
    metadata = {
        METADATA_PREFIX + name.lower(): value if value.isascii() and value.isprintable() else _encoded(value)
        for name, value in sorted(attributes.metadata.items())
        if _HEADER_NAME.fullmatch(name.lower())
    }
    if missing := len(attributes.metadata) - len(metadata):
        headers["x-amz-missing-meta"] = str(missing)
    if attributes.tags:
        headers["x-amz-tagging-count"] = str(len(attributes.tags))
    return headers | metadata


def _encoded(value: str) -> str:
    """As an RFC 2047 word, which is how S3 returns metadata that is not ASCII."""
    return f"=?UTF-8?B?{base64.b64encode(value.encode()).decode()}?="
