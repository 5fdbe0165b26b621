"""A shard's checksums: XXH3-64 of each sub-chunk, and as its digest XXH3-128 of the table of those."""

from xxhash import xxh3_64_digest, xxh3_128_digest

from rackmsr_proto.frames import Buffer

ENTRY_BYTES = 8


def table_entries(subchunks: Buffer, width: int) -> bytes:
    view = memoryview(subchunks)
    return b"".join([xxh3_64_digest(view[start : start + width]) for start in range(0, len(view), width)])


def digest(table: Buffer) -> bytes:
    return xxh3_128_digest(table)
