"""Cuts a stream of bytes into stripes with as few copies as can be. Pure."""

from collections import deque

import numpy as np

from rackmsr_proto.frames import Buffer
from rackmsr_proto.geometry import Geometry

# Chunks under this are joined, or a client sending single bytes would cost a view for each.
_SMALL_CHUNK_BYTES = 4096


def empty_pieces(count: int, size: int) -> list[memoryview]:
    """Writable, and not cleared."""
    whole = np.empty(count * size, np.uint8).data
    return [whole[index * size : (index + 1) * size] for index in range(count)]


class StripeCutter:
    def __init__(self, geometry: Geometry) -> None:
        self.size = 0
        self._geometry = geometry
        self._chunks: deque[memoryview] = deque()

    def add(self, chunk: memoryview) -> None:
        if len(chunk) < _SMALL_CHUNK_BYTES and self._chunks and len(self._chunks[-1]) < _SMALL_CHUNK_BYTES:
            self._chunks[-1] = memoryview(b"".join((self._chunks[-1], chunk)))
        elif chunk:
            self._chunks.append(chunk)
        self.size += len(chunk)

    def cut(self) -> tuple[list[Buffer], int]:
        """The next stripe's k pieces, and how many bytes of them are not padding."""
        geometry = self._geometry
        size = min(self.size, geometry.stripe_bytes)
        piece_bytes = geometry.layers * geometry.width_for(size)
        self.size -= size
        return [self._take(piece_bytes) for _ in range(geometry.k)], size

    def take_all(self) -> Buffer:
        """Instead of any stripe."""
        size, self.size = self.size, 0
        return self._take(size)

    def _take(self, count: int) -> Buffer:
        parts: list[Buffer] = []
        while count and self._chunks:
            chunk = self._chunks.popleft()
            parts.append(chunk[:count])
            if len(chunk) > count:
                self._chunks.appendleft(chunk[count:])
            count -= len(parts[-1])
        if count:
            parts.append(bytes(count))
        return parts[0] if len(parts) == 1 else b"".join(parts)
