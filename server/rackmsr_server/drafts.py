"""Messages whose bulk bytes are read or computed in place, where `frames.pack` would copy them.

gRPC sends only `bytes`, which cannot be written to. But a BytesIO lends out its buffer, gives that very
buffer as its value, and copies it only if it is written to while somebody still holds the value.
"""

from io import SEEK_END, BytesIO

from google.protobuf.message import Message

from rackmsr_proto import limits

# Field 1, and its length as a varint that is padded to four bytes, since it is known only at the end.
_DATA_TAG = 0x0A
_HEAD_BYTES = 5


def bulk_bytes() -> int:
    """For a message from a node to a direct reader, where its cost counts more than memory."""
    return 2 * limits.PIECE_BYTES


class Drafts:
    """The messages of one stream. A view must be released before the next call."""

    def __init__(self) -> None:
        # Of the data so far.
        self.size = 0
        # They take turns, as the last message is still held while the next is made.
        self._current, self._other = BytesIO(), BytesIO()

    def extend(self, count: int) -> memoryview:
        """The next bytes of the data. The caller must overwrite them all."""
        start = _HEAD_BYTES + self.size
        if self._current.seek(0, SEEK_END) < start + count:
            self._current.seek(start + count - 1)
            self._current.write(b"\0")
        self.size += count
        return self._current.getbuffer()[start : start + count]

    def data(self) -> memoryview:
        return self._current.getbuffer()[_HEAD_BYTES : _HEAD_BYTES + self.size]

    def finish(self, fields: Message) -> bytes:
        """What `frames.unpack` parses to these fields and the data."""
        done, size = self._current, self.size
        self._current, self._other, self.size = self._other, done, 0
        done.seek(0)
        done.write(bytes([_DATA_TAG, *(size >> shift & 0x7F | 0x80 for shift in (0, 7, 14)), size >> 21]))
        done.seek(_HEAD_BYTES + size)
        done.write(fields.SerializeToString())
        done.truncate()
        return done.getvalue()
