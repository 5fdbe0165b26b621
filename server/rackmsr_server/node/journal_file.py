"""One file of a node's journal.

    header   magic, format, the cluster, a salt, and a checksum of those
    frames   each a marker, its length, a number, a checksum seeded with the salt, and its payload
    zeros    allocated ahead

Reading skips whatever is not a sound frame, so a torn tail or a rotten frame costs only itself. The salt is
drawn anew whenever the file is emptied. No frame from before passes then, nor one inside a user's object.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from xxhash import xxh3_64, xxh3_64_intdigest

from rackmsr_proto import limits
from rackmsr_server.node.files import File
from rackmsr_server.node.identity import FOLDER_FORMAT

# Kept allocated beyond the last frame, for deletions on a full disk. It also makes most syncs cheaper, as
# they need not record a new length.
RESERVE_BYTES = 64 << 10

_MAGIC = b"rackmsrJ"
_IDENTITY = struct.Struct("<8sHQQ")
_CHECKSUM = struct.Struct("<Q")
_HEADER_BYTES = _IDENTITY.size + _CHECKSUM.size
_MARKER = b"\xd1JRN"
_FIELDS = struct.Struct("<4sIq")
_FRAME_BYTES = _FIELDS.size + _CHECKSUM.size
_SEARCH_BYTES = 256 << 10


class Foreign(Exception):
    """The file is sound, and another cluster's or of a later format."""


class Frame(NamedTuple):
    number: int
    payload: bytes


class JournalFile:
    """`scan` it first, and `empty` it if it has no `salt` then. Any method may raise OSError."""

    def __init__(self, file: File, cluster_id: str) -> None:
        self.file = file
        self.salt = 0
        self.end = _HEADER_BYTES
        self.allocated = file.size()
        self._cluster = xxh3_64_intdigest(cluster_id.encode())

    @property
    def room(self) -> int:
        """For a payload, without allocating more."""
        return max(0, self.allocated - self.end - _FRAME_BYTES)

    def scan(self) -> Iterator[tuple[int, Frame]]:
        """Every sound frame, with its offset."""
        self.salt = self.stored_salt()
        offset: int | None = _HEADER_BYTES
        while self.salt and offset is not None:
            if frame := self.frame_at(offset):
                yield offset, frame
                offset = self.end = offset + _FRAME_BYTES + len(frame.payload)
            else:
                offset = self._next_marker(offset + 1)

    def stored_salt(self) -> int:
        """Zero if the header is damaged."""
        header = self.file.read(0, _HEADER_BYTES)
        identity = header[: _IDENTITY.size]
        if len(header) < _HEADER_BYTES or header != identity + _CHECKSUM.pack(xxh3_64_intdigest(identity)):
            return 0
        *whose, salt = _IDENTITY.unpack(identity)
        if whose != [_MAGIC, FOLDER_FORMAT, self._cluster]:
            raise Foreign
        return int(salt)

    def frame_at(self, offset: int) -> Frame | None:
        head = self.file.read(offset, _FRAME_BYTES)
        if len(head) < _FRAME_BYTES:
            return None
        marker, length, number = _FIELDS.unpack_from(head)
        if marker != _MARKER or length > limits.MESSAGE_BYTES:
            return None
        frame = Frame(number, self.file.read(offset + _FRAME_BYTES, length))
        return frame if self._head(frame) == head else None

    def append(self, frames: Sequence[Frame]) -> list[int]:
        """Durable on return. Returns their offsets. After a failure, the next frames take their place."""
        offsets, parts, end = [], [], self.end
        for frame in frames:
            offsets.append(end)
            parts += [self._head(frame), frame.payload]
            end += _FRAME_BYTES + len(frame.payload)
        self.file.write(self.end, b"".join(parts))
        self.allocated = max(self.allocated, end)
        if self.allocated - end < RESERVE_BYTES // 2:
            self._allocate(end + 2 * RESERVE_BYTES)
        self.file.sync_data()
        self.end = end
        return offsets

    def probe(self) -> None:
        if self.allocated > self.end:
            self.file.write(self.end, b"\0")
            self.file.sync_data()

    def empty(self, salt: int, first: Frame) -> None:
        """Start over with one frame, in place, so that it works on a full disk."""
        self.salt, self.end = salt, _HEADER_BYTES
        identity = _IDENTITY.pack(_MAGIC, FOLDER_FORMAT, self._cluster, salt)
        start = identity + _CHECKSUM.pack(xxh3_64_intdigest(identity)) + self._head(first) + first.payload
        kept = min(self.allocated, RESERVE_BYTES)
        self.file.write(0, start.ljust(kept, b"\0"))
        self.end, self.allocated = len(start), max(kept, len(start))
        self.file.truncate(self.allocated)
        self._allocate(RESERVE_BYTES)
        self.file.sync_data()

    def _allocate(self, size: int) -> None:
        """As far as there is room."""
        with suppress(OSError):
            self.file.write(self.allocated, bytes(size - self.allocated))
        self.allocated = self.file.size()

    def _head(self, frame: Frame) -> bytes:
        fields = _FIELDS.pack(_MARKER, len(frame.payload), frame.number)
        checksum = xxh3_64(fields, self.salt)
        checksum.update(frame.payload)
        return fields + _CHECKSUM.pack(checksum.intdigest())

    def _next_marker(self, offset: int) -> int | None:
        while len(block := self.file.read(offset, _SEARCH_BYTES)) >= _FRAME_BYTES:
            if (found := block.find(_MARKER)) >= 0:
                return offset + found
            offset += len(block) - len(_MARKER) + 1
        return None
