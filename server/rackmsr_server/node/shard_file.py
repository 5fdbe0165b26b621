"""The shard file. Both formats of the data folder use its version 1.

    sub-chunks   stripe after stripe, layer after layer, from offset 0 so that they lie on pages
    table        8 bytes of checksum for each sub-chunk
    descriptor   a rackmsr.v1.Segment, with the digest of each shard's table
    footer       descriptor length, shard index, format version, checksum of those and the descriptor, magic

Every byte is under a checksum, and none depends on where or when the file was written:
a rebuilt file equals the original.
"""

import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache

from google.protobuf.message import DecodeError
from xxhash import xxh3_64_digest

from rackmsr_proto import checksums, limits
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.frames import Buffer
from rackmsr_proto.geometry import PAGE_BYTES, Geometry
from rackmsr_proto.v1.peer_pb2 import ShardId
from rackmsr_proto.v1.storage_pb2 import Segment
from rackmsr_server.node.files import File

FORMAT_VERSION = 1
_MAGIC = b"rackmsr\n"
_FIELDS = struct.Struct("<IHH")
_FOOTER = struct.Struct(f"<{_FIELDS.size}s8s8s")


# Of layers: each is (first, count).
_Runs = tuple[tuple[int, int], ...]


class Damaged(Exception):
    """The file is not the shard that it should be. The message completes "the shard …"."""


def trailer(table: bytes, descriptor: bytes, index: int) -> bytes:
    """All that follows the sub-chunks."""
    fields = _FIELDS.pack(len(descriptor), index, FORMAT_VERSION)
    return table + descriptor + _FOOTER.pack(fields, xxh3_64_digest(descriptor + fields), _MAGIC)


def parse_descriptor(descriptor: bytes, index: int) -> tuple[Segment, Geometry]:
    try:
        segment = Segment.FromString(descriptor)
        geometry = Geometry.from_message(segment.geometry)
    except (DecodeError, InvalidArgument) as error:
        raise Damaged(f"has a malformed descriptor ({error})") from None
    if index >= len(segment.digests):
        raise Damaged(f"has a descriptor with only {len(segment.digests)} digests")
    return segment, geometry


def check_identity(segment: Segment, index: int, cluster_id: str, expected: ShardId) -> None:
    if segment.cluster_id != cluster_id:
        raise Damaged(f"belongs to cluster {segment.cluster_id!r}, not to {cluster_id!r}")
    if (segment.id, index) != (expected.segment_id, expected.index):
        raise Damaged(f"is a misplaced file: it holds shard {segment.id.hex()}.{index}")


class ShardReader:
    """Reads an open shard file, and checks every byte unless told not to. Raises Damaged."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._size = file.size()
        if self._size < _FOOTER.size:
            raise Damaged(f"is cut off at {self._size} bytes")
        # One read brings the trailer of most files, and the whole of a small one.
        self._tail_start = max(0, self._size - 2 * PAGE_BYTES)
        self._tail = file.read(self._tail_start, self._size - self._tail_start)

        fields, checksum, magic = _FOOTER.unpack(self._read(self._size - _FOOTER.size, _FOOTER.size))
        length, self.index, version = _FIELDS.unpack(fields)
        end = self._size - _FOOTER.size
        if magic != _MAGIC or length > min(end, limits.DESCRIPTOR_BYTES):
            raise Damaged("has a damaged footer, or is cut off")
        self.descriptor = self._read(end - length, length)
        if xxh3_64_digest(self.descriptor + fields) != checksum:
            raise Damaged("has a descriptor that fails its checksum")
        if version != FORMAT_VERSION:
            raise InvalidArgument(
                f"shard format {version} needs a newer rackmsr; this one reads {FORMAT_VERSION}"
            )
        self.segment, self.geometry = parse_descriptor(self.descriptor, self.index)

        geometry = self.geometry
        self._stripes, self._columns = geometry.stripes, geometry.columns
        shard_bytes = self._columns * geometry.layers
        table_bytes = self._stripes * geometry.layers * checksums.ENTRY_BYTES
        if shard_bytes + table_bytes + length != end:
            raise Damaged(f"has the wrong length, {self._size:,} bytes")
        self.table = self._read(shard_bytes, table_bytes)
        self.digest = checksums.digest(self.table)
        if self.digest != self.segment.digests[self.index]:
            raise Damaged("has a checksum table that fails its digest")

    def require(self, stripes: range, layers: Sequence[int]) -> None:
        if stripes.stop > self._stripes or (layers and max(layers) >= self.geometry.layers):
            raise InvalidArgument(f"the shard has {self._stripes} stripes of {self.geometry.layers} layers")

    def size(self, stripes: range, layers: Sequence[int]) -> int:
        geometry = self.geometry
        end = min(stripes.stop * geometry.subchunk_size, self._columns)
        return (end - stripes.start * geometry.subchunk_size) * (len(layers) or geometry.layers)

    def read(self, stripes: range, layers: Sequence[int] = ()) -> Iterator[list[bytes]]:
        """For each stripe, these layers of it (by default all), in runs."""
        self.require(stripes, layers)
        runs = _runs(tuple(layers), self.geometry.layers)
        for stripe in stripes:
            width, pieces = self.geometry.width(stripe), []
            for first, count in runs:
                pieces.append(self._read(self._start(stripe) + first * width, count * width))
                self._check(pieces[-1], width, range(stripe, stripe + 1), ((first, count),))
            yield pieces

    def read_into(self, target: memoryview, stripes: range, layers: Sequence[int]) -> None:
        """The same bytes end to end, with one call to the disk. It must have passed `require`."""
        runs, usual = _runs(tuple(layers), self.geometry.layers), self.geometry.subchunk_size
        width = min(usual, self._columns - stripes.start * usual)
        if len(stripes) > 1 and stripes.stop * usual > self._columns:  # The last one is narrower.
            split = self.size(stripes[:-1], layers)
            self.read_into(target[:split], stripes[:-1], layers)
            self.read_into(target[split:], stripes[-1:], layers)
            return
        starts = map(self._start, stripes)
        extents = [(start + first * width, count * width) for start in starts for first, count in runs]
        if self._file.gather(extents if layers else [(extents[0][0], len(target))], target) != len(target):
            raise Damaged("was cut off while it was read")
        self._check(target, width, stripes, runs)

    def read_unchecked(self, target: memoryview, first_stripe: int) -> None:
        """Whole stripes, for a receiver that holds them against the table itself."""
        if self._file.gather([(self._start(first_stripe), len(target))], target) != len(target):
            raise Damaged("was cut off while it was read")

    def _start(self, stripe: int) -> int:
        return stripe * self.geometry.layers * self.geometry.subchunk_size

    def _check(self, data: Buffer, width: int, stripes: range, runs: _Runs) -> None:
        table, size, layers = self.table, checksums.ENTRY_BYTES, self.geometry.layers
        expected = b"".join(
            [
                table[(s * layers + first) * size : (s * layers + first + count) * size]
                for s in stripes
                for first, count in runs
            ]
        )
        if (found := checksums.table_entries(data, width)) != expected:
            place = next(place for place, byte in enumerate(found) if byte != expected[place])
            raise Damaged(f"fails its checksum in stripe {stripes[place * len(stripes) // len(found)]}")

    def _read(self, offset: int, length: int) -> bytes:
        if offset >= self._tail_start:
            data = self._tail[offset - self._tail_start : offset - self._tail_start + length]
        else:
            data = self._file.read(offset, length)
        if len(data) != length:
            raise Damaged("was cut off while it was read")
        return data


@lru_cache(256)
def _runs(layers: tuple[int, ...], all_layers: int) -> _Runs:
    runs: list[tuple[int, int]] = []
    for layer in layers:
        following = sum(runs[-1]) if runs else -1
        if layer < following:
            raise InvalidArgument("layers must be in rising order")
        if layer == following:
            runs[-1] = (runs[-1][0], runs[-1][1] + 1)
        else:
            runs.append((layer, 1))
    return tuple(runs) or ((0, all_layers),)
