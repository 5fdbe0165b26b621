"""CORS: a bucket's rules, and what they let a page from another origin do."""

import re
from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element

from rackmsr_gateway.s3.protocol import documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_proto import limits
from rackmsr_proto.v1.storage_pb2 import CorsRule

# As in S3.
DOCUMENT_BYTES = 64 << 10
_ID_LENGTH = 255
_METHODS = ("GET", "PUT", "POST", "DELETE", "HEAD")
_LISTS = ("AllowedOrigin", "AllowedMethod", "AllowedHeader", "ExposeHeader")
_HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_METHOD_HEADER = "access-control-request-method"
_VARY = {"Vary": "Origin, Access-Control-Request-Headers, Access-Control-Request-Method"}


def parse(document: bytes) -> list[CorsRule]:
    elements = documents.children(documents.parse(document, "CORSConfiguration"), ["CORSRule"])
    if not 1 <= len(elements) <= limits.CORS_RULES:
        raise documents.malformed(f"it must have 1 to {limits.CORS_RULES} rules, not {len(elements):,}")
    return [_rule(element) for element in elements]


def as_fields(rules: Iterable[CorsRule]) -> documents.Fields:
    entries: list[documents.Fields] = [
        {
            "ID": rule.id or None,
            "AllowedOrigin": rule.origins,
            "AllowedMethod": rule.methods,
            "AllowedHeader": rule.headers,
            "ExposeHeader": rule.exposed_headers,
            "MaxAgeSeconds": rule.max_age_seconds if rule.HasField("max_age_seconds") else None,
        }
        for rule in rules
    ]
    return {"CORSRule": entries}


def check_preflight(headers: Mapping[str, str], answer_headers: Mapping[str, str]) -> None:
    if not headers.get("origin"):
        raise S3Error("BadRequest", "a preflight needs the header Origin")
    if headers.get(_METHOD_HEADER) not in _METHODS:
        raise S3Error("BadRequest", f"Access-Control-Request-Method must be one of {', '.join(_METHODS)}")
    if "Access-Control-Allow-Origin" not in answer_headers:
        raise S3Error("AccessForbidden", "no CORS rule of this bucket allows this origin, method and headers")


def answer(rules: Sequence[CorsRule], method: str, headers: Mapping[str, str]) -> dict[str, str]:
    """The headers for the answer to a request with an Origin, by the first rule that allows all it asks."""
    origin, method = headers["origin"], headers.get(_METHOD_HEADER, method)
    asked = headers.get("access-control-request-headers", "").lower().replace(",", " ").split()
    if not (origin + "".join(asked)).isprintable():
        return {}
    for rule in rules:
        pattern = next((pattern for pattern in rule.origins if _fits(pattern, origin)), None)
        if pattern is None or method not in rule.methods:
            continue
        if not all(any(_fits(allowed.lower(), name) for allowed in rule.headers) for name in asked):
            continue
        found = {
            "Access-Control-Allow-Origin": "*" if pattern == "*" else origin,
            "Access-Control-Allow-Credentials": "" if pattern == "*" else "true",
            "Access-Control-Allow-Methods": ", ".join(rule.methods),
            "Access-Control-Allow-Headers": ", ".join(asked),
            "Access-Control-Expose-Headers": ", ".join(rule.exposed_headers),
            "Access-Control-Max-Age": str(rule.max_age_seconds) if rule.HasField("max_age_seconds") else "",
        }
        # A native client can store any text in a rule.
        return {name: value for name, value in found.items() if value and value.isprintable()} | _VARY
    return dict(_VARY) if rules else {}


def _rule(element: Element) -> CorsRule:
    single = documents.members(element, (), ("ID", "MaxAgeSeconds"), repeated=_LISTS)
    origins, methods, headers, exposed = (
        [documents.text(child).strip() for child in element.findall(name)] for name in _LISTS
    )
    if not (origins and methods):
        raise documents.malformed("a CORSRule needs an AllowedOrigin and an AllowedMethod")
    for method in methods:
        if method not in _METHODS:
            raise S3Error("InvalidRequest", f"a rule can allow {', '.join(_METHODS)}, not {method[:64]!r}")
    for pattern in origins + headers:
        if pattern.count("*") > 1:
            raise S3Error("InvalidRequest", f"{pattern[:64]!r} has more than one wildcard")
    for name in exposed:
        if not _HEADER_NAME.fullmatch(name):
            raise S3Error("InvalidRequest", f"ExposeHeader {name[:64]!r} is not a header's name")
    rule = CorsRule(origins=origins, methods=methods, headers=headers, exposed_headers=exposed)
    rule.id = documents.text(single.get("ID"))
    if len(rule.id) > _ID_LENGTH:
        raise S3Error("InvalidArgument", f"a rule's ID has at most {_ID_LENGTH} characters")
    if "MaxAgeSeconds" in single:
        rule.max_age_seconds = documents.number(single["MaxAgeSeconds"], least=0)
    return rule


def _fits(pattern: str, text: str) -> bool:
    start, wildcard, end = pattern.partition("*")
    if not wildcard:
        return text == pattern
    return text.startswith(start) and text[len(start) :].endswith(end)
