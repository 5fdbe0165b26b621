"""A data folder on this machine. Paths are joined as text, since pathlib is slow for every shard."""

# ruff: noqa: PTH100, PTH104, PTH108, PTH116

import ctypes
import fcntl
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from rackmsr_proto.frames import Buffer
from rackmsr_server.node.departures import Departures
from rackmsr_server.node.files import Advice, File, Space, Status

_NO_ACCESS_TIME: int = getattr(os, "O_NOATIME", 0)
_NO_WAIT: int = getattr(os, "RWF_NOWAIT", 0)
_sync_data = getattr(os, "fdatasync", os.fsync)
_sync_file_range = getattr(ctypes.CDLL(None), "sync_file_range", None)
# Without its flags that wait, which would take an error away from the fsync that follows.
_SYNC_FILE_RANGE_WRITE = 2


class LocalFiles:
    def __init__(self, root: str | Path, mount_file: str = "") -> None:
        self._root = Path(root)
        self._mount_file = Path(mount_file) if mount_file else None
        self.location = os.path.abspath(root)  # For messages. A relative root follows a renamed folder.
        self._prefix = f"{self._root}/"
        self._lock_fd = -1
        self._departures = Departures()

    def claim(self) -> bool:
        # The lock is on the folder itself, so that it outlasts a wipe of the contents.
        if not self._root.is_dir():
            self._root.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.sync_folder("..")
        if self._lock_fd >= 0:
            if os.path.samestat(os.fstat(self._lock_fd), self._root.stat()):
                return True
            self.release()
        fd = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(fd)
            return False
        self._lock_fd = fd
        return True

    def release(self) -> None:
        if self._lock_fd >= 0:
            fd, self._lock_fd = self._lock_fd, -1
            os.close(fd)

    def mount_point(self) -> str:
        return _mount_point(self._root)

    def recall_mount(self) -> str:
        if self._mount_file:
            with suppress(FileNotFoundError, ValueError, LookupError, TypeError):
                return str(json.loads(self._mount_file.read_bytes())[self.location])
        return ""

    def remember_mount(self, mount_point: str) -> None:
        if not (path := self._mount_file):
            return
        # If both are on one file system, the note would be gone whenever it was needed.
        if mount_point in ("", _mount_point(path.parent)):
            if path.exists():
                path.unlink()
            return
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with (new := path.with_suffix(".mount-new")).open("w") as file:
            json.dump({self.location: mount_point}, file)
            file.flush()
            os.fsync(file.fileno())
        new.replace(path)
        _sync_folder(str(path.parent))

    def space(self) -> Space:
        system = os.statvfs(self._prefix)
        has_inodes = bool(system.f_favail or not system.f_files)  # Some file systems do not count them.
        free, total = system.f_bavail * system.f_frsize, system.f_blocks * system.f_frsize
        return Space(free, total, has_inodes, not system.f_flag & os.ST_RDONLY)

    def status(self, path: str) -> Status | None:
        try:
            found = os.stat(self._prefix + path)
        except FileNotFoundError:
            return None
        return Status(found.st_size, found.st_ino, found.st_ctime_ns)

    def names(self, folder: str) -> Iterator[str]:
        with os.scandir(self._prefix + folder) as entries:
            for entry in entries:
                yield entry.name

    def departures(self, folder: str) -> list[str]:
        return self._departures.take(self._prefix + folder)

    def open(self, path: str) -> File:
        # Noting the time of the read would be a write to the disk. Only a file's owner may leave that out.
        try:
            return _File(os.open(self._prefix + path, os.O_RDONLY | _NO_ACCESS_TIME))
        except PermissionError:
            return _File(os.open(self._prefix + path, os.O_RDONLY))

    def create(self, path: str) -> File:
        return _File(os.open(self._prefix + path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))

    def edit(self, path: str) -> File:
        return _File(os.open(self._prefix + path, os.O_RDWR | os.O_CREAT, 0o600))

    def rename(self, source: str, target: str) -> None:
        os.rename(self._prefix + source, self._prefix + target)

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._prefix + path)

    def make_folder(self, path: str) -> None:
        (self._root / path).mkdir(mode=0o700, exist_ok=True)

    def sync_folder(self, path: str) -> None:
        _sync_folder(self._prefix + path)


def _sync_folder(path: str) -> None:
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def _mount_point(path: Path) -> str:
    path = path.resolve()
    return str(next(each for each in (path, *path.parents) if each.is_mount()))


class _File:
    __slots__ = ("_fd",)

    def __init__(self, fd: int) -> None:
        self._fd = fd

    def size(self) -> int:
        return os.fstat(self._fd).st_size

    def read(self, offset: int, length: int) -> bytes:
        return os.pread(self._fd, length, offset)

    def gather(self, extents: Sequence[tuple[int, int]], target: memoryview) -> int:
        """At the first extent that is not in memory, the disk is asked for all the rest at once."""
        filled, flags = 0, _NO_WAIT if len(extents) > 1 else 0
        for number, (offset, length) in enumerate(extents):
            room, count = [target[filled : filled + length]], 0
            if flags:
                try:
                    count = os.preadv(self._fd, room, offset, flags)
                except OSError:  # Also from a file system that cannot tell. A real error comes again.
                    count = 0
                if count < length:
                    flags = 0
                    for extent in extents[number:]:
                        self.advise("WILLNEED", *extent)
            filled += count if count == length else os.preadv(self._fd, room, offset)
        return filled

    def advise(self, advice: Advice, offset: int = 0, length: int = 0) -> None:
        if (code := getattr(os, f"POSIX_FADV_{advice}", None)) is not None:  # Not every system has it.
            os.posix_fadvise(self._fd, offset, length, code)

    def append(self, data: Buffer) -> None:
        view = memoryview(data)
        while view:
            view = view[os.write(self._fd, view) :]

    def write(self, offset: int, data: Buffer) -> None:
        view = memoryview(data)
        while view:
            count = os.pwrite(self._fd, view, offset)
            view, offset = view[count:], offset + count

    def truncate(self, size: int) -> None:
        os.ftruncate(self._fd, size)

    def start_sync(self) -> None:
        if _sync_file_range:
            _sync_file_range(self._fd, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)

    def sync(self) -> None:
        os.fsync(self._fd)

    def sync_data(self) -> None:
        _sync_data(self._fd)

    def close(self) -> None:
        os.close(self._fd)
