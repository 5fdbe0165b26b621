"""Turns the pieces of a write into shard files."""

import logging
import threading

from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.frames import Frame
from rackmsr_proto.v1.node_pb2 import Piece, WriteRequest
from rackmsr_server.node.disk import Disk, shard_name
from rackmsr_server.node.incoming import Incoming

log = logging.getLogger(__name__)

# Each may keep a file open.
_PIECES_PER_MESSAGE = 256


class Receiver:
    """The shards of one write. Closing it drops a shard that was left unfinished. Every method blocks."""

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._open: Incoming | None = None
        # A cancelled call closes from one thread while another may still be writing.
        self._lock = threading.Lock()
        self._closed = False

    def accept(self, frame: Frame[WriteRequest]) -> None:
        """Write the pieces, and publish the shards that they complete."""
        with self._lock:
            sealed = [] if self._closed else self.stage(frame)
            try:
                self._disk.publish(sealed)
            finally:
                for file in sealed:
                    file.close()

    def stage(self, frame: Frame[WriteRequest]) -> list[Incoming]:
        """Write the pieces. The caller publishes and closes the files that they complete."""
        pieces, data = frame.fields.pieces, frame.data
        if len(pieces) > _PIECES_PER_MESSAGE or sum(p.layers * p.width for p in pieces) != len(data):
            raise InvalidArgument("the pieces are too many, or do not add up to the data")
        sealed: list[Incoming] = []
        try:
            for piece in pieces:
                length = piece.layers * piece.width
                if file := self._store(frame.fields, piece, data[:length]):
                    sealed.append(file)
                data = data[length:]
        except BaseException:
            for file in sealed:
                file.close()
            raise
        if sealed:
            log.info("received %s", sealed[0].name if len(sealed) == 1 else f"{len(sealed)} shards")
        return sealed

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._open:
                self._open.close()

    def _store(self, request: WriteRequest, piece: Piece, data: memoryview) -> Incoming | None:
        """Returns the file if this piece completes it."""
        if not self._open:
            self._open = self._disk.create(piece.shard, request.ticket, frees_space=request.frees_space)
        file = self._open
        if file.name != shard_name(piece.shard):
            raise InvalidArgument(f"shard {file.name} was left unfinished")
        if len(piece.segment) > limits.DESCRIPTOR_BYTES:
            raise InvalidArgument(f"a descriptor may have at most {limits.DESCRIPTOR_BYTES:,} bytes")
        if data:
            self._disk.append(file, data, piece.width)
        if not piece.segment:
            return None
        self._disk.seal(file, piece.shard, piece.segment)
        self._open = None
        return file
