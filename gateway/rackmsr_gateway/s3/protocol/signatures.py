"""Who is asking: Signature Version 4 in a header or a URL, and Version 2 in a URL."""

import base64
import hashlib
import hmac
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import lru_cache
from urllib.parse import quote

from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.request import Request, decode, whole_number

UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"

_ALGORITHM = "AWS4-HMAC-SHA256"
_CLOCK_SKEW_SECONDS = 15 * 60
_URL_LIFETIME_SECONDS = 7 * 24 * 3600
_REMEMBERED_SCOPES = 16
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
# Version 2 signs only some parameters. These, with response-*, are the ones that the gateway acts on.
_V2_SIGNED = {"delete", "location", "partNumber", "uploadId", "uploads", "versionId", "versions"}


@dataclass(frozen=True)
class Credentials:
    access_key: str
    secret_key: str = field(repr=False)


class Chain:
    """The signatures of a request and then of its chunks, each of which covers the one before."""

    def __init__(self, secret_key: str, timestamp: str, scope: str) -> None:
        self._key = _signing_key(secret_key, scope)
        self._context = (timestamp, scope)
        self._last = ""

    def accepts_request(self, canonical: str, signature: str) -> bool:
        return self._accepts(signature, _ALGORITHM, hashlib.sha256(canonical.encode()).hexdigest())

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


def authenticate(request: Request, credentials: Credentials, now: float) -> tuple[Request, Chain | None]:
    """Raise unless the request is signed with `credentials` and in time.

    What comes back has no signature left in its query, and has the headers that a presigned URL
    carried there among its headers.
    """
    ways = [
        "authorization" in request.headers,
        "X-Amz-Algorithm" in request.query,
        "Signature" in request.query,
    ]
    if sum(ways) > 1:
        raise S3Error("InvalidArgument", "a request is signed in its header or in its URL, and only once")
    in_header, in_v4_url, in_v2_url = ways
    if in_header:
        return request, _check_header(request, credentials, now)
    if in_v4_url:
        _check_v4_url(request, credentials, now)
        return _unfold(request, _V4_PARAMETERS), None
    if in_v2_url:
        unfolded = _unfold(request, _V2_PARAMETERS)
        _check_v2_url(unfolded, request.query, credentials, now)
        return unfolded, None
    raise S3Error("AccessDenied", "the request is not signed. `rackmsr status --json` shows the keys")


def _check_header(request: Request, credentials: Credentials, now: float) -> Chain:
    algorithm, _, rest = request.headers["authorization"].partition(" ")
    if algorithm != _ALGORITHM:
        raise S3Error(
            "InvalidRequest", f"the Authorization header must use {_ALGORITHM} (Signature Version 4)"
        )
    malformed = "AuthorizationHeaderMalformed"
    given = dict(item.strip().partition("=")[::2] for item in rest.split(","))
    if given.keys() != {"Credential", "SignedHeaders", "Signature"}:
        raise S3Error(malformed, "the Authorization header needs Credential, SignedHeaders and Signature")
    if "x-amz-content-sha256" not in request.headers:
        raise S3Error("InvalidRequest", "the header x-amz-content-sha256 is missing")
    timestamp = request.headers.get("x-amz-date") or request.headers.get("date", "")
    if abs(skew := _seconds(timestamp, "AccessDenied") - now) > _CLOCK_SKEW_SECONDS:
        raise S3Error("RequestTimeTooSkewed", f"the request's time is {skew:+,.0f} s from the gateway's")
    chain = _start_chain(given["Credential"], timestamp, credentials, malformed)
    _check_v4(
        request, chain, given["SignedHeaders"], given["Signature"], request.headers["x-amz-content-sha256"]
    )
    return chain


def _check_v4_url(request: Request, credentials: Credentials, now: float) -> None:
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
    chain = _start_chain(credential, timestamp, credentials, malformed)
    _check_v4(request, chain, signed, signature, request.query.get("X-Amz-Content-Sha256", UNSIGNED_PAYLOAD))


def _start_chain(credential: str, timestamp: str, credentials: Credentials, malformed: str) -> Chain:
    """Any region will do: a cluster has none."""
    found = _CREDENTIAL.fullmatch(credential)
    if not found or not timestamp.startswith(found["day"]):
        raise S3Error(
            malformed, "the credential must be KEY/DAY/REGION/s3/aws4_request, of the request's day"
        )
    _check_access_key(found["access_key"], credentials)
    return Chain(credentials.secret_key, timestamp, found["scope"])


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


def _check_v2_url(request: Request, given: dict[str, str], credentials: Credentials, now: float) -> None:
    """This is what boto3's generate_presigned_url makes unless it is told otherwise."""
    if missing := [name for name in _V2_PARAMETERS if name not in given]:
        raise S3Error("AccessDenied", f"the URL lacks {', '.join(missing)}")
    _check_access_key(given["AWSAccessKeyId"], credentials)
    _check_expiry(whole_number(given["Expires"], "Expires"), now)
    headers = request.headers
    amz = [f"{name}:{value}" for name, value in sorted(headers.items()) if name.startswith("x-amz-")]
    signed = "&".join(
        f"{name}={value}" if value else name
        for name, value in sorted(request.query.items())
        if name in _V2_SIGNED or name.startswith("response-")
    )
    paths = {request.raw_path, request.raw_path if request.key else f"/{request.bucket}/"}
    # As in Version 4, a URL signed without a content type leaves that to its user: curl always sends one.
    for content_type in {headers.get("content-type", ""), ""}:
        for path in paths:
            lines = [request.method, headers.get("content-md5", ""), content_type, given["Expires"], *amz]
            text = "\n".join([*lines, f"{path}?{signed}" if signed else path])
            digest = hmac.digest(credentials.secret_key.encode(), text.encode(), "sha1")
            if _same(base64.b64encode(digest).decode(), given["Signature"]):
                return
    raise _mismatch("the request")


def _unfold(request: Request, signature_parameters: tuple[str, ...]) -> Request:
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


def _check_access_key(access_key: str, credentials: Credentials) -> None:
    if not _same(access_key, credentials.access_key):
        raise S3Error("InvalidAccessKeyId", "the access key is not this cluster's")


def _same(one: str, other: str) -> bool:
    return hmac.compare_digest(one.encode(), other.encode())


def _mismatch(what: str) -> S3Error:
    return S3Error("SignatureDoesNotMatch", f"the signature of {what} does not match. Check the secret key")
