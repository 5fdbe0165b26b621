"""A request's body, held against everything that its headers and trailers claim of it."""

import re
from collections.abc import Iterable, Iterator, Mapping

from rackmsr_gateway.s3.protocol import checksums
from rackmsr_gateway.s3.protocol.chunked import decode_chunks
from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported
from rackmsr_gateway.s3.protocol.request import whole_number
from rackmsr_gateway.s3.protocol.signatures import UNSIGNED_PAYLOAD, Chain

_SHA256 = re.compile("[0-9a-fA-F]{64}")
_UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
_SIGNED_CHUNKS = ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER")


class Hashed:
    """Passes data through, once, computing the checksums that are to be kept with it."""

    def __init__(self, data: Iterable[bytes | memoryview], algorithms: Iterable[str] = ()) -> None:
        self._data = data
        self._hashes: dict[str, checksums.Hash] = {}
        self._kept: set[str] = set()
        self.keep(*algorithms)

    def keep(self, *algorithms: str) -> None:
        """Compute and keep these too. An empty name is passed over."""
        for name in filter(None, algorithms):
            self._compute(name)
            self._kept.add(name)

    def checksums(self) -> dict[str, str]:
        return {name: checksums.encode(self._hashes[name].digest()) for name in self._kept}

    def __iter__(self) -> Iterator[bytes | memoryview]:
        for piece in self._data:
            for running in self._hashes.values():
                running.update(piece)
            yield piece

    def _compute(self, algorithm: str) -> None:
        self._hashes[algorithm] = checksums.ALGORITHMS[algorithm]()


class Payload(Hashed):
    """The body without its framing. Unless all is well, iteration raises instead of ending.

    The store commits a put only when its data has ended, so a refused body leaves nothing behind.
    """

    def __init__(self, headers: Mapping[str, str], pieces: Iterable[bytes], chain: Chain | None) -> None:
        self._trailers: dict[str, str] = {}
        self._announced = {name.strip().lower() for name in headers.get("x-amz-trailer", "").split(",")} - {
            ""
        }
        # Algorithm, digest, the header that makes the claim, and the code that refuses it.
        self._claims: list[tuple[str, bytes, str, str]] = []

        mode = headers.get("x-amz-content-sha256", UNSIGNED_PAYLOAD)
        if mode == _UNSIGNED_CHUNKS or (chain and mode in _SIGNED_CHUNKS):
            super().__init__(decode_chunks(pieces, chain if mode in _SIGNED_CHUNKS else None, self._trailers))
            size_header = "x-amz-decoded-content-length"
        else:
            super().__init__(pieces)
            size_header = "content-length"
            self._expect_unframed(mode, headers)
        self.size = whole_number(headers[size_header], size_header) if size_header in headers else None

        if "content-md5" in headers:
            self._claim("md5", headers["content-md5"], "Content-MD5", "InvalidDigest")
        claimed = checksums.in_headers(headers)
        for algorithm, value in claimed.items():
            self._claim(algorithm, value, checksums.HEADER_PREFIX + algorithm, "InvalidRequest")
        for name in self._announced:
            if name.removeprefix(checksums.HEADER_PREFIX) not in checksums.ALGORITHMS:
                raise unsupported(f"the trailer {name!r}")
        self.keep(*claimed, *(name.removeprefix(checksums.HEADER_PREFIX) for name in self._announced))
        self.keep(checksums.algorithm_named(headers.get("x-amz-sdk-checksum-algorithm", "")))
        for algorithm, *_ in self._claims:
            self._compute(algorithm)

    def __iter__(self) -> Iterator[bytes | memoryview]:
        size = 0
        for piece in super().__iter__():
            size += len(piece)
            if self.size is not None and size > self.size:
                raise S3Error("IncompleteBody", f"the body is longer than the {self.size:,} bytes announced")
            yield piece
        if self.size not in (None, size):
            raise S3Error("IncompleteBody", f"the body has {size:,} bytes of the {self.size:,} announced")
        if self._trailers.keys() != self._announced:
            raise S3Error("MalformedTrailerError", "the trailers are not those that x-amz-trailer announced")
        for name, value in self._trailers.items():
            self._claim(name.removeprefix(checksums.HEADER_PREFIX), value, name, "InvalidRequest")
        for algorithm, digest, header, code in self._claims:
            if self._hashes[algorithm].digest() != digest:
                raise S3Error(code, f"the body does not match its {header}")

    def whole(self, limit_bytes: int) -> bytes:
        too_long = S3Error("MaxMessageLengthExceeded", f"this request's body may have {limit_bytes:,} bytes")
        if (self.size or 0) > limit_bytes:
            raise too_long
        body = bytearray()
        for piece in self:
            body += piece
            if len(body) > limit_bytes:
                raise too_long
        return bytes(body)

    def _expect_unframed(self, mode: str, headers: Mapping[str, str]) -> None:
        if _SHA256.fullmatch(mode):
            self._claims.append(
                ("sha256", bytes.fromhex(mode), "x-amz-content-sha256", "XAmzContentSHA256Mismatch")
            )
        elif mode.startswith("STREAMING-"):
            raise unsupported(f"x-amz-content-sha256: {mode}, with this kind of signature,")
        elif mode != UNSIGNED_PAYLOAD:
            raise S3Error("InvalidArgument", f"x-amz-content-sha256 cannot be {mode!r}")
        # To go on would be to store the framing as if it were data. Content-Encoding alone is no sign of it.
        size = headers.get("content-length")
        if self._announced or headers.get("x-amz-decoded-content-length", size) != size:
            raise S3Error("InvalidRequest", "an aws-chunked body needs a STREAMING-… x-amz-content-sha256")

    def _claim(self, algorithm: str, value: str, header: str, malformed: str) -> None:
        digest = checksums.parse(algorithm, value)
        if digest is None:
            raise S3Error(malformed, f"{header} is not a base64 {algorithm} digest")
        self._claims.append((algorithm, digest, header, "BadDigest"))
