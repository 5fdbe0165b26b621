"""The user's files: a download is whole or absent, and an upload is of one state of its file."""

import io
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeVar, cast

import xxhash

from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.limits import PIECE_BYTES

T = TypeVar("T")

# The coarsest clock of a file system, FAT's. A second write within one tick leaves the times as they were.
_TICK_NS = 2_000_000_000


def watched(data: T) -> T:
    """An open regular file, made to raise from `read` if it has changed. Anything else as it is."""
    # To ask a spooled file for its descriptor would move it to the disk.
    if hasattr(data, "read") and not hasattr(data, "rollover") and not isinstance(data, io.TextIOBase):
        file = cast(IO[bytes], data)
        with suppress(AttributeError, OSError, NotImplementedError):
            if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                return cast(T, _Watched(file))
    return data


class _Watched:
    """Judges by size and time of modification, and where those leave a doubt, by reading the file again."""

    def __init__(self, file: IO[bytes]) -> None:
        file.flush()  # Or the caller's own last write would count as a change.
        self._file = file
        self._before = os.fstat(file.fileno())
        self._fresh = abs(time.time_ns() - self._before.st_ctime_ns) < _TICK_NS
        # A wrapper, such as gzip's, may give other bytes than its descriptor has.
        self._plain = type(file) is io.FileIO or (
            type(file) in (io.BufferedReader, io.BufferedRandom)
            and type(getattr(file, "raw", 0)) is io.FileIO
        )
        self._start = file.tell() if self._plain else 0
        self._hash = xxhash.xxh3_64()

    def read(self, size: int) -> bytes:
        data = self._file.read(size)
        before, now = self._before, os.fstat(self._file.fileno())
        changed = (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns)
        if self._plain and data:
            self._hash.update(data)
        # A rename or a chmod moves the other time, but so does a writer that puts the first one back.
        elif self._plain and not changed and (self._fresh or now.st_ctime_ns != before.st_ctime_ns):
            # The files of /proc and /sys are not of the size that they claim, and never read the same.
            changed = 0 < now.st_size == self._file.tell() and self._hash_again() != self._hash.intdigest()
        if changed:
            name = getattr(self._file, "name", None)
            shown = repr(os.fsdecode(name)) if isinstance(name, str | bytes | os.PathLike) else "the file"
            raise InvalidArgument(f"{shown} changed while it was being read. Put it again once it is at rest")
        return data

    def seekable(self) -> bool:
        return hasattr(self._file, "seekable") and self._file.seekable()

    def tell(self) -> int:
        return self._file.tell()

    def seek(self, offset: int) -> int:
        self._start = offset
        self._hash.reset()
        return self._file.seek(offset)

    def _hash_again(self) -> int:
        again, size = xxhash.xxh3_64(), self._before.st_size
        for offset in range(self._start, size, PIECE_BYTES):
            again.update(os.pread(self._file.fileno(), min(PIECE_BYTES, size - offset), offset))
        return again.intdigest()


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` if the block succeeds, and vanishes if it does not."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        mode = None
    if mode is not None and not stat.S_ISREG(mode):
        # A device or a pipe must stay what it is; a folder fails here.
        with path.open("wb") as file:
            yield file
        return
    target = path.resolve()
    temporary = target.with_name(f".rackmsr-{os.urandom(6).hex()}.part")
    try:
        file = temporary.open("xb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with file:
            if mode is not None:
                os.fchmod(file.fileno(), stat.S_IMODE(mode))
            yield file
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
