"""A node's journal: copies of the entries that are not yet in packs.

It is two files that take turns, so that one can be emptied while the other is added to. Neither is ever
removed, and so a disk with no inodes left can still record a deletion.

Every method but `report` blocks, may be called from any thread, and may raise OSError.
"""

import errno
import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.peer_pb2 import JournalReport
from rackmsr_server.node.files import FULL, Files
from rackmsr_server.node.journal_file import Frame, JournalFile

NAMES = ("journal.0", "journal.1")
# A frame of this number holds no entry but the marks from Trim: packed, and voided.
_MARKS_FRAME = 0
_MARKS = struct.Struct("<qq")


@dataclass
class _Half:
    file: JournalFile
    # By an entry's number.
    offsets: dict[int, int] = field(default_factory=dict)
    highest: int = 0
    packed: int = 0
    voided: int = 0
    is_writable: bool = True

    def note(self, offset: int, frame: Frame) -> None:
        if frame.number == _MARKS_FRAME:
            self.packed, self.voided = map(max, (self.packed, self.voided), _MARKS.unpack(frame.payload))
        else:
            self.offsets[frame.number] = offset
            self.highest = max(self.highest, frame.number)


class Journal:
    def __init__(self, files: Files, randomness: Randomness, cluster_id: str) -> None:
        # How often a file turned out to have been overwritten by somebody else.
        self.surprises = 0
        self._files = files
        self._randomness = randomness
        self._cluster_id = cluster_id
        self._lock = threading.Lock()
        # The one that is added to comes first. There are fewer while the disk has no room to make them.
        self._halves: list[_Half] = []
        self._failure = "it has not been read"

    @property
    def is_complete(self) -> bool:
        return not self._failure and sum(half.is_writable for half in self._halves) == len(NAMES)

    @property
    def used_bytes(self) -> int:
        return sum(half.file.end for half in self._halves if half.highest)

    def report(self, free_bytes: int, last_bytes: int) -> JournalReport:
        """Given the disk's room for data, and all the room that it has."""
        if self._failure or not (halves := self._halves):
            return JournalReport(failure=self._failure)
        highest = [half.highest for half in halves if half.highest]
        packed, voided = _marks(halves)
        return JournalReport(
            highest=max([packed, *highest]),
            packed=packed,
            voided=voided,
            next_trim=min(highest, default=0),
            used_bytes=self.used_bytes,
            free_bytes=free_bytes,
            reserve_bytes=max(half.file.room for half in halves) + last_bytes,
        )

    def load(self, *, create: bool) -> None:
        """Take the state from the disk. With `create`, make the files that are missing."""
        with self._lock:
            self._load(create=create)

    def close(self) -> None:
        """Until the next `load`."""
        with self._lock:
            old, self._halves, self._failure = self._halves, [], "it is closed"
            for half in old:
                half.file.file.close()

    def probe(self) -> None:
        """A write that changes nothing."""
        with self._lock:
            for half in self._halves if self.is_complete else ():
                half.file.probe()

    def append(self, frames: Sequence[Frame]) -> None:
        """Durable on return, with one sync. An entry that is there already is not added again."""
        with self._changing():
            new = {f.number: f for f in frames if not any(f.number in half.offsets for half in self._halves)}
            if new:
                self._append(list(new.values()))

    def trim(self, packed: int, voided: int) -> None:
        """Keep these marks, and empty each file that has no entry above `packed`."""
        with self._changing():
            frame = Frame(_MARKS_FRAME, _MARKS.pack(*map(max, _marks(self._halves), (packed, voided))))
            if not (spent := [half for half in self._halves if half.highest <= packed]):
                self._append([frame])
            # An emptied file begins with the marks, so an entry is never gone before they say why.
            for half in sorted(spent, key=lambda half: half.highest):
                with self._failing():
                    self._empty(half, frame)
            self._halves = sorted(self._halves, key=_turn)

    def read(self) -> Iterator[bytes]:
        """Check every byte on the disk now. The result yields the sound entries that are still there."""
        with self._lock:
            self._load(create=False)
            return self._entries(sorted(number for half in self._halves for number in half.offsets))

    def _entries(self, numbers: list[int]) -> Iterator[bytes]:
        for number in numbers:
            with self._lock:
                holding = (half for half in self._halves if number in half.offsets)
                frame = next((half.file.frame_at(half.offsets[number]) for half in holding), None)
            if frame:
                yield frame.payload

    @contextmanager
    def _changing(self) -> Iterator[None]:
        with self._lock:
            if self._failure or not all(half.is_writable for half in self._halves):
                self._load(create=False)
            elif any(half.file.stored_salt() != half.file.salt for half in self._halves):
                self.surprises += 1
                self._load(create=False)
            if not all(half.is_writable for half in self._halves):
                raise OSError(errno.EROFS, "Read-only file system")
            yield

    @contextmanager
    def _failing(self) -> Iterator[None]:
        """If the block fails, what is on the disk is unknown, and has to be read before the next change."""
        try:
            yield
        except Exception as error:
            self._failure = getattr(error, "strerror", None) or "it is not this cluster's"
            raise

    def _append(self, frames: Sequence[Frame]) -> None:
        for half in self._halves:
            try:
                offsets = half.file.append(frames)
            except OSError as error:
                if error.errno not in FULL:
                    raise
                continue  # The other file has a reserve of its own.
            for offset, frame in zip(offsets, frames, strict=True):
                half.note(offset, frame)
            return
        raise OSError(errno.ENOSPC, "no room")

    def _empty(self, half: _Half, marks: Frame) -> None:
        half.file.empty(self._randomness.randrange(1 << 63) + 1, marks)
        half.offsets, half.highest = {}, 0
        half.note(0, marks)

    def _load(self, *, create: bool) -> None:
        halves = []
        with self._failing(), ExitStack() as opened:
            for name in NAMES:
                try:
                    if create or self._files.status(name):
                        halves.append(self._open(name))
                        opened.callback(halves[-1].file.file.close)
                except OSError as error:
                    # One that there is no room to begin holds nothing, and is left out.
                    if error.errno not in FULL or ((status := self._files.status(name)) and status.size):
                        raise
            if all(half.is_writable for half in halves):
                self._files.sync_folder("")
            opened.pop_all()
        old, self._halves, self._failure = self._halves, sorted(halves, key=_turn), ""
        for half in old:
            half.file.file.close()

    def _open(self, name: str) -> _Half:
        try:
            file, is_writable = self._files.edit(name), True
        except OSError as error:
            if error.errno != errno.EROFS or not self._files.status(name):
                raise
            file, is_writable = self._files.open(name), False  # A recovery may need what it holds.
        try:
            file.advise("DONTNEED")  # So that this tests the disk, and not memory.
            half = _Half(JournalFile(file, self._cluster_id), is_writable=is_writable)
            for offset, frame in half.file.scan():
                half.note(offset, frame)
            if is_writable and half.file.salt:
                file.sync_data()  # What a killed process wrote may be in memory only.
            elif is_writable:
                self._empty(half, Frame(_MARKS_FRAME, _MARKS.pack(0, 0)))
        except BaseException:
            file.close()
            raise
        return half


def _turn(half: _Half) -> tuple[bool, int]:
    """An empty file is added to, so that the other can come to be wholly packed. Otherwise the newer is."""
    return half.highest > 0, -half.highest


def _marks(halves: Sequence[_Half]) -> tuple[int, int]:
    return max((h.packed for h in halves), default=0), max((h.voided for h in halves), default=0)
