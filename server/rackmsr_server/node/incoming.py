"""Files that are being written, and are not yet visible. Whatever is left of one is removed."""

from contextlib import suppress

from rackmsr_proto.frames import Buffer
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.peer_pb2 import ShardId, Ticket
from rackmsr_server.node.files import Files

FOLDER = "incoming"
# The disk is set going after so many, so that a sync finds little left to wait for.
_WRITE_OUT_BYTES = 2 << 20


class Inbox:
    def __init__(self, files: Files, randomness: Randomness) -> None:
        self.files = files
        self.in_use: set[str] = set()
        # At first, of an earlier process.
        self.has_litter = True
        self._randomness = randomness

    def begin(self, name: str) -> "Incoming":
        self.in_use.add(path := f"{FOLDER}/{self._randomness.randbytes(8).hex()}")
        try:
            return Incoming(self, path, name)
        except OSError:
            self.in_use.discard(path)
            raise

    def sweep(self) -> None:
        """Costs nothing unless there is litter. What the disk will not remove now waits for the next call."""
        if self.has_litter:
            self.has_litter = False
            try:
                for path in [f"{FOLDER}/{name}" for name in self.files.names(FOLDER)]:
                    if path not in self.in_use:
                        self.files.remove(path)
            except OSError:
                self.has_litter = True


class Incoming:
    def __init__(self, inbox: Inbox, path: str, name: str) -> None:
        self.name = name
        self.size = 0
        self.table = bytearray()
        # Of the order to write a shard.
        self.shard = ShardId()
        self.ticket = Ticket()
        self.frees_space = False
        self._inbox = inbox
        self._path = path
        self._is_moved = False
        self._file = inbox.files.create(path)

    def write(self, data: Buffer) -> None:
        self._file.append(data)
        self.size += len(data)
        if self.size % _WRITE_OUT_BYTES < len(data):
            self.start_writing_out()

    def start_writing_out(self) -> None:
        """Files that are all under way before the first is synced share one commit of the file system."""
        self._file.start_sync()

    def sync(self) -> None:
        self._file.sync()

    def move_to(self, path: str) -> None:
        self._inbox.files.rename(self._path, path)
        self._is_moved = True

    def close(self) -> None:
        """Also removes the file, unless it was moved."""
        self._inbox.in_use.discard(self._path)
        with suppress(OSError):  # What matters of it has been synced.
            self._file.close()
        try:
            if not self._is_moved:
                self._inbox.files.remove(self._path)
        except OSError:
            self._inbox.has_litter = True
