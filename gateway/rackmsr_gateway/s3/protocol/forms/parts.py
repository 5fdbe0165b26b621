"""The body of a form upload, in multipart/form-data: a few small fields, and then the file."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from email.message import Message
from email.utils import collapse_rfc2231_value

from rackmsr_gateway.s3.protocol.errors import S3Error

# As in S3: for all that comes before the file's bytes. As much again may follow them, and is ignored.
FIELDS_BYTES = 20 << 10
# Ample for a file's name. The time to parse a header grows faster than its length.
_HEADER_CHARACTERS = 2048
_BOUNDARY = re.compile("[ -~]{1,70}")
_DISPOSITION = re.compile(r"^content-disposition:(.*)$", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Form:
    """The names of `fields` are in lower case, and repeats are joined."""

    fields: dict[str, str] = field(repr=False)
    filename: str
    delimiter: bytes
    file_start: int

    def file(self, body: Iterable[bytes]) -> Iterator[bytes]:
        """The file's bytes, out of the whole body. Raises instead of ending unless the form is complete."""
        pieces, held, skip = iter(body), b"", self.file_start
        for piece in pieces:
            held, skip = held + piece[skip:], max(0, skip - len(piece))
            data, found, rest = held.partition(self.delimiter)
            if found:
                yield data
                return self._check_end(rest, pieces)
            # The end may be the start of a delimiter.
            yield held[: -len(self.delimiter)]
            held = held[-len(self.delimiter) :]
        raise _malformed("it ends within the file")

    def _check_end(self, rest: bytes, pieces: Iterator[bytes]) -> None:
        while len(rest) <= FIELDS_BYTES and (piece := next(pieces, None)) is not None:
            rest += piece
        if len(rest) > FIELDS_BYTES:
            raise _malformed(f"more than {FIELDS_BYTES:,} bytes follow the file; a form uploads one file")
        if not (rest.startswith(b"--") or (rest.startswith(b"\r\n") and self.delimiter + b"--" in rest)):
            raise _malformed("it lacks its last boundary")


def delimiter_of(content_type: str) -> bytes:
    if content_type.partition(";")[0].strip().lower() != "multipart/form-data":
        raise S3Error("PreconditionFailed", "a POST to a bucket must be multipart/form-data")
    boundary = _parameter(content_type, "boundary")
    if not _BOUNDARY.fullmatch(boundary):
        raise _malformed("its Content-Type has no proper boundary")
    return b"\r\n--" + boundary.encode()


def parse(delimiter: bytes, start: bytes) -> Form:
    """`start` is the whole body, or more than FIELDS_BYTES of it."""
    # The first delimiter need not have a line before it.
    preamble, *parts = (b"\r\n" + start[:FIELDS_BYTES]).split(delimiter)
    fields: dict[str, str] = {}
    position = len(preamble) - 2
    for number, part in enumerate(parts, 1):
        head, blank_line, value = part.partition(b"\r\n\r\n")
        if part.startswith(b"--"):
            raise S3Error("InvalidArgument", "the form has no field called file")
        if not blank_line and number == len(parts):
            break
        disposition = _DISPOSITION.search(_text(head)) if blank_line else None
        if not disposition or not (name := _parameter(disposition[1], "name").lower()):
            raise _malformed("a field has no name")
        if name == "file":
            file_start = position + len(delimiter) + len(head) + len(blank_line)
            # Old browsers send the whole path.
            filename = re.split(r"[/\\]", _parameter(disposition[1], "filename"))[-1]
            return Form(fields, filename, delimiter, file_start)
        if number < len(parts):
            fields[name] = f"{fields[name]},{_text(value)}" if name in fields else _text(value)
        position += len(delimiter) + len(part)
    if len(start) > FIELDS_BYTES:
        raise S3Error(
            "MaxPostPreDataLengthExceededError", f"the fields before the file may take {FIELDS_BYTES:,} bytes"
        )
    raise _malformed("it ends before the file")


def _parameter(header: str, name: str) -> str:
    if len(header) > _HEADER_CHARACTERS:
        raise _malformed(f"a header has more than {_HEADER_CHARACTERS:,} characters")
    message = Message()
    message["Header"] = header.strip()
    try:
        value = message.get_param(name, "", "Header")
        return (value if isinstance(value, str) else collapse_rfc2231_value(value)).encode().decode()
    except (ValueError, TypeError):
        raise _malformed(f"the parameter {name} cannot be decoded") from None


def _text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        raise _malformed("a field is not UTF-8") from None


def _malformed(why: str) -> S3Error:
    return S3Error("MalformedPOSTRequest", f"the form is not well-formed multipart/form-data: {why}")
