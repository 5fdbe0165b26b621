"""Messages with bulk bytes, serialized so that protobuf never copies those bytes.

The result is ordinary protobuf with field 1 first, so any gRPC client can take part.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from google.protobuf.message import DecodeError, Message

M = TypeVar("M", bound=Message)
Buffer = bytes | bytearray | memoryview

_DATA_TAG = b"\x0a"  # field 1, length-delimited
_LONGEST_LENGTH = 5  # bytes of a varint below 2^35
# gRPC puts a compression flag and a length before each message.
PREFIX_BYTES = 5


class Frame(NamedTuple, Generic[M]):
    """A received message: `data` is a view of its field 1, and `fields` holds the others."""

    fields: M
    data: memoryview
    wire_bytes: int


def pack(fields: Message, data: Sequence[Buffer] = ()) -> bytes:
    """Serialize `fields` with the concatenation of `data` as its field 1."""
    length = sum(map(len, data))
    head = bytearray(_DATA_TAG)
    while length >= 0x80:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return b"".join([head, *data, fields.SerializeToString()])


def unpack(kind: type[M], raw: bytes) -> Frame[M]:
    """Parse a message of this kind, or raise DecodeError."""
    start, end = _locate_data(raw)
    view = memoryview(raw)
    fields = kind.FromString(raw[end:])
    # Another serializer may have put field 1 later, and by protobuf's rules the last one holds.
    late: bytes = getattr(fields, "data")  # noqa: B009
    return Frame(fields, memoryview(late) if late else view[start:end], len(raw) + PREFIX_BYTES)


def _locate_data(raw: bytes) -> tuple[int, int]:
    if not raw.startswith(_DATA_TAG):
        return 0, 0
    length = 0
    for position, byte in enumerate(raw[1 : 1 + _LONGEST_LENGTH]):
        length |= (byte & 0x7F) << (7 * position)
        if byte < 0x80:
            start = position + 2
            if start + length <= len(raw):
                return start, start + length
            break
    raise DecodeError("the data field runs past the end of the message")
