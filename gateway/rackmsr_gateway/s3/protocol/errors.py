"""S3's error codes, and the one place where the store's errors map to them."""

from collections.abc import Mapping

from rackmsr import (
    InvalidArgument,
    NoSpace,
    PermissionDenied,
    PreconditionFailed,
    RackmsrError,
    Unauthenticated,
    Unavailable,
)

# A code that starts with NoSuch or ends in NotFoundError is a 404, and every other a 400.
_STATUS = {
    "NotModified": 304,
    "AccessDenied": 403,
    "AccessForbidden": 403,
    "InvalidAccessKeyId": 403,
    "RequestTimeTooSkewed": 403,
    "SignatureDoesNotMatch": 403,
    "MethodNotAllowed": 405,
    "BucketNotEmpty": 409,
    "ConditionalRequestConflict": 409,
    "InvalidBucketState": 409,
    "MissingContentLength": 411,
    "PreconditionFailed": 412,
    "InvalidRange": 416,
    "InternalError": 500,
    "NotImplemented": 501,
    "ServiceUnavailable": 503,
    "SlowDown": 503,
    "InsufficientStorage": 507,
}


class S3Error(Exception):
    """An answer other than success. The message goes to the client and the log: no secret belongs in it."""

    def __init__(self, code: str, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.status = (
            404 if code.startswith("NoSuch") or code.endswith("NotFoundError") else _STATUS.get(code, 400)
        )
        self.headers = dict(headers or {})


def unsupported(what: str) -> S3Error:
    return S3Error("NotImplemented", f"{what} is not supported")


def from_store(error: RackmsrError, *, conditional: bool) -> S3Error:
    """Handlers deal with NotFound themselves, since only they know what was missing."""
    if isinstance(error, Unauthenticated):
        return S3Error(
            "AccessDenied" if isinstance(error, PermissionDenied) else "InvalidAccessKeyId", str(error)
        )
    if isinstance(error, InvalidArgument):
        return S3Error("InvalidArgument", str(error))
    if isinstance(error, PreconditionFailed) and conditional:
        return S3Error("PreconditionFailed", str(error))
    # If the request set no condition, it is the cluster that is in the wrong state.
    if isinstance(error, Unavailable | PreconditionFailed):
        return S3Error("ServiceUnavailable", str(error))
    return S3Error("InsufficientStorage" if isinstance(error, NoSpace) else "InternalError", str(error))
