"""The aws-chunked encoding, decoded as it arrives.

SIZE-IN-HEX[;chunk-signature=SIGNATURE] CRLF  DATA CRLF     any number of times
0[;chunk-signature=SIGNATURE] CRLF
NAME:VALUE CRLF                                             for each trailer
CRLF
"""

import hashlib
import re
from collections.abc import Iterable, Iterator

from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.signatures import Chain

_CHUNK_HEAD = re.compile(r"(?P<size>[0-9a-fA-F]{1,16})(?:;chunk-signature=(?P<signature>[0-9a-f]{64}))?")
_LINE_BYTES = 256
_TRAILER_LINES = 8


def decode_chunks(
    pieces: Iterable[bytes], chain: Chain | None, trailers: dict[str, str]
) -> Iterator[memoryview]:
    """Yield the data, and at its end fill in `trailers`. With `chain`, everything must be signed.

    A chunk's data is yielded before its signature is checked, so no chunk is ever held whole.
    Nothing may be committed until the iteration has ended without an error.
    """
    source = _Source(pieces)
    size = None
    while size != 0:
        head = _CHUNK_HEAD.fullmatch(source.line())
        if not head:
            raise _malformed("a chunk does not start with its size")
        size, digest = int(head["size"], 16), hashlib.sha256()
        for data in source.take(size):
            if chain:
                digest.update(data)
            yield data
        if chain:
            chain.check_chunk(digest.hexdigest(), head["signature"] or "")
        if size and source.line():
            raise _malformed("a chunk is longer than it says")
    trailers.update(_read_trailers(source))
    if chain and trailers:
        signature = trailers.pop("x-amz-trailer-signature", "")
        text = "".join(f"{name}:{value}\n" for name, value in sorted(trailers.items()))
        chain.check_trailer(hashlib.sha256(text.encode()).hexdigest(), signature)


class _Source:
    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._piece = b""
        self._position = 0

    def has_more(self) -> bool:
        if self._position == len(self._piece):
            self._piece, self._position = next(self._pieces, b""), 0
        return bool(self._piece)

    def take(self, count: int) -> Iterator[memoryview]:
        while count:
            self._expect_more()
            data = memoryview(self._piece)[self._position : self._position + count]
            self._position += len(data)
            count -= len(data)
            yield data

    def line(self) -> str:
        line = b""
        while not line.endswith(b"\n"):
            self._expect_more()
            end = self._piece.find(b"\n", self._position) + 1 or len(self._piece)
            if len(line) + end - self._position > _LINE_BYTES:
                raise _malformed(f"a line of its framing is longer than {_LINE_BYTES} bytes")
            line += self._piece[self._position : end]
            self._position = end
        return line.decode("latin-1").removesuffix("\n").removesuffix("\r")

    def _expect_more(self) -> None:
        if not self.has_more():
            raise S3Error("IncompleteBody", "the aws-chunked body ends before its last chunk")


def _read_trailers(source: _Source) -> dict[str, str]:
    """Clients differ in where they put blank lines here, so all of those are passed over."""
    trailers: dict[str, str] = {}
    for _ in range(_TRAILER_LINES):
        if line := source.line():
            name, colon, value = line.partition(":")
            if not colon or name.lower() in trailers:
                raise _malformed("a trailer is repeated, or is not NAME:VALUE")
            trailers[name.lower()] = value.strip()
        elif not source.has_more():
            return trailers
    raise _malformed("there is too much after its last chunk")


def _malformed(why: str) -> S3Error:
    return S3Error("InvalidRequest", f"the aws-chunked body is malformed: {why}")
