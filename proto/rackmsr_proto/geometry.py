"""Where a segment's bytes go.

    segment   | stripe 0                        | stripe 1    | last |
    stripe    | piece of shard 0 | … shard k-1  |
    piece     | sub-chunk 0 | … sub-chunk l-1   |     each `width` bytes

A data shard's piece is a run of the user's bytes, so a healthy read computes nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.v1 import storage_pb2

# Sub-chunks are whole pages, so that reading some of them makes the kernel read no others.
PAGE_BYTES = 4096
# Large enough that gRPC's cost per message is small beside its cost per byte.
_USUAL_PIECE_BYTES = 512 << 10
# Holds down a stripe's memory when k is large.
_USUAL_STRIPE_BYTES = 6 << 20


class Cell(NamedTuple):
    """Some columns of one sub-chunk."""

    stripe: int
    shard: int
    layer: int
    columns: range


@dataclass(frozen=True, slots=True)
class Geometry:
    size: int
    k: int
    layers: int
    subchunk_size: int

    @classmethod
    def for_code(cls, k: int, layers: int) -> Self:
        """That of an empty segment written today."""
        piece = min(_USUAL_PIECE_BYTES, _USUAL_STRIPE_BYTES // k)
        return cls(0, k, layers, max(1, piece // layers // PAGE_BYTES) * PAGE_BYTES)

    @classmethod
    def from_message(cls, message: storage_pb2.Geometry) -> Self:
        geometry = cls(message.size, message.k, message.layers, message.subchunk_size)
        if not (0 < geometry.k < 256 and 0 < geometry.layers * geometry.subchunk_size <= limits.PIECE_BYTES):
            raise InvalidArgument(f"impossible {geometry}")
        return geometry

    def to_message(self) -> storage_pb2.Geometry:
        return storage_pb2.Geometry(
            size=self.size, k=self.k, layers=self.layers, subchunk_size=self.subchunk_size
        )

    @property
    def stripe_bytes(self) -> int:
        """User bytes in a full stripe."""
        return self.k * self.layers * self.subchunk_size

    @property
    def stripes(self) -> int:
        return -(-self.size // self.stripe_bytes)

    @property
    def columns(self) -> int:
        """The widths of all the stripes together."""
        return self.width_for(self.size)

    @property
    def shard_bytes(self) -> int:
        return self.columns * self.layers

    def width_for(self, user_bytes: int) -> int:
        return -(-user_bytes // (self.k * self.layers))

    def width(self, stripe: int) -> int:
        return min(self.subchunk_size, self.columns - stripe * self.subchunk_size)

    def slices(self, stripe: int, start: int, end: int) -> dict[int, slice]:
        """By data shard, the part of its piece of this stripe that lies in the segment's [start, end)."""
        piece = self.layers * self.width(stripe)
        base = stripe * self.stripe_bytes
        low, high = max(start - base, 0), min(end - base, self.k * piece)
        return {
            shard: slice(max(low - shard * piece, 0), min(high - shard * piece, piece))
            for shard in range(low // piece, -(-high // piece))
        }

    def cells(self, start: int, end: int) -> Iterator[Cell]:
        """Where the segment's bytes [start, end) lie, in their order."""
        while start < end:
            stripe, within = divmod(start, self.stripe_bytes)
            subchunk, column = divmod(within, width := self.width(stripe))
            count = min(width - column, end - start)
            yield Cell(stripe, *divmod(subchunk, self.layers), range(column, column + count))
            start += count
