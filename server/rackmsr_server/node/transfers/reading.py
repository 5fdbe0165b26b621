"""Turns a request for sub-chunks into replies. Everything here blocks."""

from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager

from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.frames import pack
from rackmsr_proto.v1.node_pb2 import ReadReply, ReadRequest, ShardRange
from rackmsr_server.drafts import Drafts
from rackmsr_server.node.disk import Disk
from rackmsr_server.node.shard_file import ShardReader


def small_reply(disk: Disk, request: ReadRequest) -> bytes:
    data: list[bytes] = []
    size = 0
    for wanted in request.ranges:
        with _open(disk, wanted) as reader:
            for runs in _stripes(reader, wanted):
                data += runs
                size += sum(map(len, runs))
                if size > limits.SMALL_BYTES:
                    raise InvalidArgument("too much for a batch: use Read")
    return pack(ReadReply(read_bytes=size), data)


def replies(disk: Disk, request: ReadRequest) -> Generator[bytes]:
    """Each holds whole stripes, so that whoever takes them one at a time never has to join two messages."""
    drafts, most = Drafts(), limits.PIECE_BYTES
    for wanted in request.ranges:
        with _open(disk, wanted) as reader:
            if wanted.columns:
                for data in map(b"".join, _stripes(reader, wanted)):
                    if drafts.size + len(data) > most:
                        yield drafts.finish(ReadReply(read_bytes=drafts.size))
                    with drafts.extend(len(data)) as room:
                        room[:] = data
                continue
            stripes, layers = _range(wanted), tuple(wanted.layers)
            reader.require(stripes, layers)
            while stripes:
                stripe_bytes = reader.size(stripes[:1], layers)
                if drafts.size + stripe_bytes > most:
                    yield drafts.finish(ReadReply(read_bytes=drafts.size))
                count = (most - drafts.size) // stripe_bytes
                with drafts.extend(reader.size(stripes[:count], layers)) as room:
                    reader.read_into(room, stripes[:count], layers)
                stripes = stripes[count:]
    if drafts.size:
        yield drafts.finish(ReadReply(read_bytes=drafts.size))


def _open(disk: Disk, wanted: ShardRange) -> AbstractContextManager[ShardReader]:
    # Read-ahead would fetch the very layers that a helper is spared.
    return disk.open(wanted.shard, "RANDOM" if wanted.layers else None)


def _range(wanted: ShardRange) -> range:
    return range(wanted.first_stripe, wanted.first_stripe + wanted.stripe_count)


def _stripes(reader: ShardReader, wanted: ShardRange) -> Iterator[list[bytes]]:
    columns, stripes = slice(wanted.first_column, wanted.first_column + wanted.columns), _range(wanted)
    for stripe, runs in zip(stripes, reader.read(stripes, list(wanted.layers)), strict=True):
        yield _cut(runs, reader.geometry.width(stripe), columns) if wanted.columns else runs


def _cut(runs: list[bytes], width: int, columns: slice) -> list[bytes]:
    """These columns of each sub-chunk."""
    return [run[start : start + width][columns] for run in runs for start in range(0, len(run), width)]
