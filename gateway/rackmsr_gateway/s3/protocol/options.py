"""Which options of a request are refused: only those that would break a promise if they were ignored."""

from collections.abc import Collection

from rackmsr_gateway.s3.protocol import checksums
from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported
from rackmsr_gateway.s3.protocol.features import grants
from rackmsr_gateway.s3.protocol.request import OBJECT_QUALIFIERS, SUBRESOURCES, Request

_ENCRYPTION = ("x-amz-server-side-encryption", "x-amz-copy-source-server-side-encryption")
_LOCKS = ("x-amz-object-lock-", "x-amz-bucket-object-lock-")
# With these values, such a header asks for nothing.
_OFF = ("", "false", "off")
# A write that passed over one of these would change more than it was asked to.
_RESTRICTIONS = {
    *("if-match", "if-none-match", "if-unmodified-since", "content-range", "x-amz-write-offset-bytes"),
    *("x-amz-if-match-size", "x-amz-if-match-last-modified-time", "x-amz-if-match-initiated-time"),
    "x-amz-copy-source-range",
}
_CHECKSUM_WORDS = {*checksums.ALGORITHMS, "algorithm", "type", "mode"}
# All are stored alike, and read at once.
_STORAGE_CLASSES = {
    *("", "STANDARD", "REDUCED_REDUNDANCY", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING"),
    *("GLACIER", "GLACIER_IR", "DEEP_ARCHIVE"),
}


def check(request: Request, operation: str, understood: Collection[str]) -> None:
    """`understood` has the sub-resources and the restrictions that the operation acts on."""
    writes = request.method not in ("GET", "HEAD")
    for name, value in request.query.items():
        if name in understood:
            continue
        if name in OBJECT_QUALIFIERS:
            raise S3Error("InvalidArgument", f"{operation} takes no {name}")
        # A bare word may be a sub-resource newer than this list. Its document must not replace the object.
        if name in SUBRESOURCES or (writes and not value and not name.lower().startswith("x-")):
            raise unsupported(f"{request.method} with the parameter {name[:64]!r}")
    for name, value in request.headers.items():
        if writes and name in _RESTRICTIONS and name not in understood:
            raise unsupported(f"the header {name} in {operation}")
        if name.startswith("x-amz-"):
            _check_header(name, value, writes)


def _check_header(name: str, value: str, writes: bool) -> None:
    if name.startswith(_ENCRYPTION) and value.lower() not in _OFF:
        if not writes:
            raise S3Error("InvalidRequest", f"no object here is encrypted, so {name} does not apply")
        raise unsupported(f"encryption, which {name} asks for,")
    if name.startswith(_LOCKS) and value.lower() not in _OFF:
        raise unsupported(f"object lock, which {name} asks for,")
    if name == "x-amz-acl" or name.startswith("x-amz-grant-"):
        grants.check_header(name, value)
    if (
        name.startswith(checksums.HEADER_PREFIX)
        and name.removeprefix(checksums.HEADER_PREFIX) not in _CHECKSUM_WORDS
    ):
        raise unsupported(f"the checksum {name}")
    if name == "x-amz-storage-class" and value not in _STORAGE_CLASSES:
        raise S3Error("InvalidStorageClass", f"there is no storage class {value[:64]!r}")
