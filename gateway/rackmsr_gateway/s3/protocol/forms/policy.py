"""A form's policy: the signed JSON that says what its holder may upload, and until when."""

import base64
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from urllib.parse import urlencode

from rackmsr_gateway.s3.protocol import attributes, checksums, documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.features import tags
from rackmsr_gateway.s3.protocol.forms.parts import Form
from rackmsr_gateway.s3.protocol.request import Request
from rackmsr_proto import limits

ANSWER_FIELDS = ("success_action_redirect", "redirect", "success_action_status")

_SIGNATURE_FIELDS = ("awsaccesskeyid", "signature", "x-amz-signature", "policy")
# A checksum can only get an upload refused, and the page works it out after the policy is signed.
_NEED_NO_CONDITION = ("x-ignore-", checksums.HEADER_PREFIX)
_HEADER_FIELDS = ("content-type", "content-md5", *(name.lower() for name in attributes.STORED_HEADERS))
_EXPIRATION = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]+)?Z")
_SIZE = re.compile("[0-9]{1,19}")
# S3 takes a little more than JSON: the escapes \$ and \v, and a comma before a closing bracket.
_STRING_OR_LAST_COMMA = re.compile(r'"(?:[^"\\]|\\.)*+"?|,(?=\s*[\]}])', re.DOTALL)
_ESCAPES = {"\\$": "$", "\\v": "\\u000b"}


@dataclass(frozen=True)
class _Condition:
    field: str
    value: str
    is_prefix: bool

    def holds(self, given: str) -> bool:
        if not self.is_prefix:
            return given == self.value
        # A browser would act on the last of several types.
        values = re.split(", *", given) if self.field == "content-type" else [given]
        return all(value.startswith(self.value) for value in values)


@dataclass(frozen=True)
class Policy:
    expires_at: float
    conditions: list[_Condition]
    least_bytes: int
    most_bytes: int | None

    def check(self, fields: Mapping[str, str], now: float) -> None:
        if now > self.expires_at:
            raise _denied("it has expired")
        for condition in self.conditions:
            if not condition.holds(fields.get(condition.field, "")):
                verb = "start with" if condition.is_prefix else "be"
                raise _denied(f"the field {condition.field!r} must {verb} {condition.value!r}")
        covered = {*_SIGNATURE_FIELDS, *(condition.field for condition in self.conditions)}
        if extra := [
            name for name in fields if name not in covered and not name.startswith(_NEED_NO_CONDITION)
        ]:
            raise _denied(f"it has no condition on the field {extra[0]!r}")

    def measured(self, file: Iterable[bytes]) -> Iterator[bytes]:
        size = 0
        for piece in file:
            size += len(piece)
            if self.most_bytes is not None and size > self.most_bytes:
                raise S3Error("EntityTooLarge", f"the policy allows at most {self.most_bytes:,} bytes")
            yield piece
        if size < self.least_bytes:
            raise S3Error("EntityTooSmall", f"the policy asks for at least {self.least_bytes:,} bytes")


def parse(encoded: str) -> Policy:
    try:
        text = _STRING_OR_LAST_COMMA.sub(_as_json, base64.b64decode(encoded).decode())
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise _invalid("it is not JSON in base64") from None
    if not isinstance(document, dict) or document.keys() != {"expiration", "conditions"}:
        raise _invalid('it must hold "expiration" and "conditions", and nothing else')
    expiration, entries = document["expiration"], document["conditions"]
    is_date = isinstance(expiration, str) and _EXPIRATION.fullmatch(expiration)
    if not is_date or (expires_at := documents.parse_time(expiration)) is None:
        raise _invalid("its expiration must look like 2025-01-31T23:59:59Z")
    if not isinstance(entries, list):
        raise _invalid("its conditions must be a list")
    conditions, least, most = [], [0], []
    for entry in entries:
        match entry:
            case dict() if len(entry) == 1 and isinstance(value := next(iter(entry.values())), str):
                conditions.append(_Condition(next(iter(entry)).lower(), value, is_prefix=False))
            case [str(kind), str(name), str(value)] if (
                kind.lower() in ("eq", "starts-with") and name[:1] == "$"
            ):
                conditions.append(_Condition(name[1:].lower(), value, kind.lower() == "starts-with"))
            case [str(kind), low, high] if kind.lower() == "content-length-range":
                if not (_SIZE.fullmatch(str(low)) and _SIZE.fullmatch(str(high))):
                    raise _invalid("content-length-range takes two whole numbers")
                least.append(int(low))
                most.append(int(high))
            case _:
                raise _invalid(f"{str(entry)[:200]} is no condition")
    return Policy(expires_at, conditions, max(least), min(most, default=None))


def fields_of(form: Form, bucket: str) -> dict[str, str]:
    """As a policy is held against them."""
    if not form.fields.get("key"):
        raise S3Error("InvalidArgument", "the form needs a field called key, before the file")
    if form.fields.get("bucket", bucket) != bucket:
        raise _denied("the form is for another bucket")
    return form.fields | {"bucket": bucket, "key": form.fields["key"].replace("${filename}", form.filename)}


def as_put(request: Request, fields: Mapping[str, str]) -> Request:
    """What the form asks for, in the terms of a PutObject. Nothing signs the POST's own headers and query."""
    headers = {
        name: value for name, value in fields.items() if name.startswith("x-amz-") or name in _HEADER_FIELDS
    }
    if "acl" in fields:
        headers["x-amz-acl"] = fields["acl"]
    if fields.get("tagging"):
        headers[tags.HEADER] = urlencode(tags.parse(fields["tagging"].encode(), limits.OBJECT_TAGS))
    query = {name: fields[name] for name in ANSWER_FIELDS if name in fields}
    return replace(request, key=fields["key"], query=query, headers=headers)


def _as_json(token: re.Match[str]) -> str:
    return "" if token[0] == "," else re.sub(r"\\.", lambda found: _ESCAPES.get(found[0], found[0]), token[0])


def _invalid(why: str) -> S3Error:
    return S3Error("InvalidPolicyDocument", f"the policy is refused: {why}")


def _denied(why: str) -> S3Error:
    return S3Error("AccessDenied", f"Invalid according to Policy: {why}")
