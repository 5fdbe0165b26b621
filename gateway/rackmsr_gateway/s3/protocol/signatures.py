"""Who is asking: Signature Versions 4 and 2, in a header, a URL or a form."""

import base64
import hashlib
import hmac
import itertools
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import lru_cache
from urllib.parse import quote

from rackmsr_gateway.s3.protocol.conditions import http_time
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.request import OBJECT_QUALIFIERS, SUBRESOURCES, Request, decode, whole_number
from rackmsr_proto import access

UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"

_ALGORITHM = "AWS4-HMAC-SHA256"
_CLOCK_SKEW_SECONDS = 15 * 60
_URL_LIFETIME_SECONDS = 7 * 24 * 3600
_REMEMBERED_SCOPES = 256
_TIMESTAMP = re.compile("[0-9]{8}T[0-9]{6}Z")
_EMPTY_SHA256 = hashlib.sha256().hexdigest()
_CREDENTIAL = re.compile(r"(?P<access_key>.+)/(?P<scope>(?P<day>[0-9]{8})/[^/]*/s3/aws4_request)")
_V4_PARAMETERS = (
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-SignedHeaders",
    "X-Amz-Signature",
    "X-Amz-Date",
    "X-Amz-Expires",
)
_V2_PARAMETERS = ("AWSAccessKeyId", "Signature", "Expires")
# Version 2 signs only some parameters. With response-*, these are all that change what is asked for.
_V2_SIGNED = SUBRESOURCES | OBJECT_QUALIFIERS
_V4_FIELDS = ("x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature", "policy")
_V2_FIELDS = ("awsaccesskeyid", "signature", "policy")


@dataclass(frozen=True)
class Credentials:
    access_key: str
    secret_key: str = field(repr=False)


@dataclass(frozen=True)
class Keyring:
    """The cluster's own pair of keys, and the token from which the secret of every scoped key derives."""

    main: Credentials
    client_token: str = field(repr=False)

    def secret_of(self, access_key: str) -> str:
        """Only the store knows whether a scoped key exists."""
        if _same(access_key, self.main.access_key):
            return self.main.secret_key
        if access.is_key_id(access_key):
            return access.s3_secret(self.client_token, access_key)
        raise S3Error("InvalidAccessKeyId", "the access key is not this cluster's")


class Chain:
    """The signatures of a request and then of its chunks, each of which covers the one before."""

    def __init__(self, access_key: str, secret_key: str, timestamp: str, scope: str) -> None:
        self.access_key = access_key
        self._key = _signing_key(secret_key, scope)
        self._context = (timestamp, scope)
        self._last = ""

    def accepts_request(self, canonical: str, signature: str) -> bool:
        return self._accepts(signature, _ALGORITHM, hashlib.sha256(canonical.encode()).hexdigest())

    def accepts_policy(self, policy: str, signature: str) -> bool:
        return _same(hmac.digest(self._key, policy.encode(), "sha256").hex(), signature)

    def check_chunk(self, sha256: str, signature: str) -> None:
        if not self._accepts(signature, f"{_ALGORITHM}-PAYLOAD", self._last, _EMPTY_SHA256, sha256):
            raise _mismatch("a chunk")

    def check_trailer(self, sha256: str, signature: str) -> None:
        if not self._accepts(signature, f"{_ALGORITHM}-TRAILER", self._last, sha256):
            raise _mismatch("the trailer")

    def _accepts(self, signature: str, kind: str, *lines: str) -> bool:
        text = "\n".join((kind, *self._context, *lines))
        self._last = hmac.digest(self._key, text.encode(), "sha256").hex()
        return _same(self._last, signature)


@dataclass(frozen=True)
class Signed:
    """`request` has no signature left in its query, and has the headers that a URL carried there."""

    request: Request
    access_key: str
    chain: Chain | None = None


def authenticate(request: Request, keyring: Keyring, now: float) -> Signed:
    """Raise unless the request is signed with a key of `keyring` and in time."""
    ways = [
        "authorization" in request.headers,
        "X-Amz-Algorithm" in request.query,
        "Signature" in request.query,
    ]
    if sum(ways) > 1:
        raise S3Error("InvalidArgument", "a request is signed in its header or in its URL, and only once")
    in_header, in_v4_url, in_v2_url = ways
    if in_header and request.headers["authorization"].startswith("AWS "):
        unfolded = _unfold(request, ())
        return Signed(unfolded, _check_v2_header(unfolded, keyring, now))
    if in_header:
        chain = _check_header(request, keyring, now)
        return Signed(_unfold(request, ()), chain.access_key, chain)
    if in_v4_url:
        access_key = _check_v4_url(request, keyring, now)
        return Signed(_unfold(request, _V4_PARAMETERS), access_key)
    if in_v2_url:
        unfolded = _unfold(request, _V2_PARAMETERS)
        return Signed(unfolded, _check_v2_url(unfolded, request.query, keyring, now))
    raise _unsigned()


def authenticate_form(fields: Mapping[str, str], keyring: Keyring) -> str:
    """The access key that signed the form's policy."""
    is_v4 = "x-amz-signature" in fields or "x-amz-algorithm" in fields
    names = _V4_FIELDS if is_v4 else _V2_FIELDS
    if not any(name in fields for name in names):
        raise _unsigned()
    if missing := [name for name in names if name not in fields]:
        raise S3Error("InvalidArgument", f"the form lacks {', '.join(missing)} before its file")
    if not is_v4:
        access_key, signature, policy = (fields[name] for name in names)
        if not _same(_v2_signature(keyring.secret_of(access_key), policy), signature):
            raise _mismatch("the policy")
        return access_key
    algorithm, credential, timestamp, signature, policy = (fields[name] for name in names)
    if algorithm != _ALGORITHM:
        raise S3Error("InvalidArgument", f"x-amz-algorithm must be {_ALGORITHM}")
    chain = _start_chain(credential, timestamp, keyring, "InvalidArgument")
    if not chain.accepts_policy(policy, signature):
        raise _mismatch("the policy")
    return chain.access_key


def _check_header(request: Request, keyring: Keyring, now: float) -> Chain:
    algorithm, _, rest = request.headers["authorization"].partition(" ")
    if algorithm != _ALGORITHM:
        raise S3Error(
            "InvalidRequest",
            f"the Authorization header must use {_ALGORITHM} or AWS (Signature Version 4 or 2)",
        )
    malformed = "AuthorizationHeaderMalformed"
    given = dict(item.strip().partition("=")[::2] for item in rest.split(","))
    if given.keys() != {"Credential", "SignedHeaders", "Signature"}:
        raise S3Error(malformed, "the Authorization header needs Credential, SignedHeaders and Signature")
    if "x-amz-content-sha256" not in request.headers:
        raise S3Error("InvalidRequest", "the header x-amz-content-sha256 is missing")
    timestamp = request.headers.get("x-amz-date") or request.headers.get("date", "")
    _check_skew(_seconds(timestamp, "AccessDenied"), now)
    chain = _start_chain(given["Credential"], timestamp, keyring, malformed)
    _check_v4(
        request, chain, given["SignedHeaders"], given["Signature"], request.headers["x-amz-content-sha256"]
    )
    return chain


def _check_v4_url(request: Request, keyring: Keyring, now: float) -> str:
    malformed = "AuthorizationQueryParametersError"
    if missing := [name for name in _V4_PARAMETERS if name not in request.query]:
        raise S3Error(malformed, f"the URL lacks {', '.join(missing)}")
    algorithm, credential, signed, signature, timestamp, expires = (request.query[n] for n in _V4_PARAMETERS)
    if algorithm != _ALGORITHM:
        raise S3Error(malformed, f"X-Amz-Algorithm must be {_ALGORITHM}")
    if not re.fullmatch("[0-9]{1,6}", expires) or int(expires) > _URL_LIFETIME_SECONDS:
        raise S3Error(malformed, f"X-Amz-Expires must be at most {_URL_LIFETIME_SECONDS} seconds, a week")
    signed_at = _seconds(timestamp, malformed)
    if signed_at > now + _CLOCK_SKEW_SECONDS:
        raise S3Error("AccessDenied", "Request is not valid yet")
    _check_expiry(signed_at + int(expires), now)
    chain = _start_chain(credential, timestamp, keyring, malformed)
    _check_v4(request, chain, signed, signature, request.query.get("X-Amz-Content-Sha256", UNSIGNED_PAYLOAD))
    return chain.access_key


def _start_chain(credential: str, timestamp: str, keyring: Keyring, malformed: str) -> Chain:
    """Any region will do: a cluster has none."""
    found = _CREDENTIAL.fullmatch(credential)
    if not found or not timestamp.startswith(found["day"]):
        raise S3Error(
            malformed, "the credential must be KEY/DAY/REGION/s3/aws4_request, of the request's day"
        )
    return Chain(found["access_key"], keyring.secret_of(found["access_key"]), timestamp, found["scope"])


def _check_v4(request: Request, chain: Chain, signed: str, signature: str, payload: str) -> None:
    names = signed.split(";")
    # Otherwise the holder of a URL for one put could add x-amz-copy-source, and read any object.
    needed = {"host", *(name for name in request.headers if name.startswith("x-amz-"))}
    if unsigned := sorted(needed - {*names, "x-amz-content-sha256"}):
        raise S3Error("AccessDenied", f"these headers must be signed: {', '.join(unsigned)}")
    pairs = sorted((quote(name, ""), quote(value, "")) for name, value in request.query.items())
    query = "&".join(f"{name}={value}" for name, value in pairs if name != "X-Amz-Signature")
    headers = [f"{name}:{' '.join(request.headers.get(name, '').split())}" for name in names]
    # Some clients sign the path as they send it, and some in its normal encoding. Both name one key.
    for path in {request.raw_path, quote(decode(request.raw_path))}:
        if chain.accepts_request(
            "\n".join((request.method, path, query, *headers, "", signed, payload)), signature
        ):
            return
    raise _mismatch("the request")


def _check_v2_header(request: Request, keyring: Keyring, now: float) -> str:
    access_key, colon, signature = request.headers["authorization"].removeprefix("AWS ").rpartition(":")
    if not colon:
        raise S3Error("InvalidArgument", "the Authorization header must be AWS KEY:SIGNATURE")
    date = request.headers.get("date", "")
    signed_at = http_time(request.headers.get("x-amz-date", date))
    if signed_at is None or signed_at < 0:
        raise S3Error("AccessDenied", "the request needs a valid Date or x-amz-date")
    _check_skew(signed_at, now)
    # Beside x-amz-date, the line for the date is to be empty, but not every client leaves it so.
    dates = {date, ""} if "x-amz-date" in request.headers else {date}
    _check_v2(
        request, keyring.secret_of(access_key), signature, dates, {request.headers.get("content-type", "")}
    )
    return access_key


def _check_v2_url(request: Request, given: dict[str, str], keyring: Keyring, now: float) -> str:
    """This is what boto3's generate_presigned_url makes unless it is told otherwise."""
    if missing := [name for name in _V2_PARAMETERS if name not in given]:
        raise S3Error("AccessDenied", f"the URL lacks {', '.join(missing)}")
    secret_key = keyring.secret_of(given["AWSAccessKeyId"])
    _check_expiry(whole_number(given["Expires"], "Expires"), now)
    # As in Version 4, a URL signed without a content type leaves that to its user: curl always sends one.
    content_types = {request.headers.get("content-type", ""), ""}
    _check_v2(request, secret_key, given["Signature"], {given["Expires"]}, content_types)
    return given["AWSAccessKeyId"]


def _check_v2(
    request: Request, secret_key: str, signature: str, dates: set[str], content_types: set[str]
) -> None:
    headers = request.headers
    amz = [f"{name}:{value}" for name, value in sorted(headers.items()) if name.startswith("x-amz-")]
    signed = "&".join(
        f"{name}={value}" if value else name
        for name, value in sorted(request.query.items())
        if name in _V2_SIGNED or name.startswith("response-")
    )
    whole = f"/{request.bucket}{request.raw_path}" if request.is_virtual_hosted else request.raw_path
    paths = {whole, whole if request.key else f"/{request.bucket}/"}
    for date, content_type, path in itertools.product(dates, content_types, paths):
        lines = [request.method, headers.get("content-md5", ""), content_type, date, *amz]
        text = "\n".join([*lines, f"{path}?{signed}" if signed else path])
        if _same(_v2_signature(secret_key, text), signature):
            return
    raise _mismatch("the request")


def _v2_signature(secret_key: str, text: str) -> str:
    return base64.b64encode(hmac.digest(secret_key.encode(), text.encode(), "sha1")).decode()


def _unfold(request: Request, signature_parameters: tuple[str, ...]) -> Request:
    if not request.query:
        return request
    query, headers = {}, dict(request.headers)
    for name, value in request.query.items():
        if name in signature_parameters:
            continue
        if name.lower().startswith("x-amz-") or name in ("content-type", "content-md5"):
            if not (name + value).isprintable():
                raise S3Error("InvalidArgument", f"the parameter {name!r} holds a control character")
            headers[name.lower()] = value
        else:
            query[name] = value
    return replace(request, query=query, headers=headers)


@lru_cache(_REMEMBERED_SCOPES)
def _signing_key(secret_key: str, scope: str) -> bytes:
    key = f"AWS4{secret_key}".encode()
    for step in scope.split("/"):
        key = hmac.digest(key, step.encode(), "sha256")
    return key


def _seconds(timestamp: str, code: str) -> float:
    with suppress(ValueError):
        if _TIMESTAMP.fullmatch(timestamp):
            return datetime.fromisoformat(timestamp).timestamp()
    raise S3Error(code, f"x-amz-date must look like 20250131T235959Z, not {timestamp!r}")


def _check_expiry(expires_at: float, now: float) -> None:
    if now > expires_at:
        raise S3Error("AccessDenied", "Request has expired")


def _check_skew(signed_at: float, now: float) -> None:
    if abs(skew := signed_at - now) > _CLOCK_SKEW_SECONDS:
        raise S3Error("RequestTimeTooSkewed", f"the request's time is {skew:+,.0f} s from the gateway's")


def _unsigned() -> S3Error:
    return S3Error("AccessDenied", "the request is not signed. `rackmsr status --json` shows the keys")


def _same(one: str, other: str) -> bool:
    return hmac.compare_digest(one.encode(), other.encode())


def _mismatch(what: str) -> S3Error:
    return S3Error("SignatureDoesNotMatch", f"the signature of {what} does not match. Check the secret key")
