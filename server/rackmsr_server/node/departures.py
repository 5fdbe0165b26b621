"""The names that leave a folder, from Linux's inotify. Elsewhere, or past its limits, none are seen.

Its three calls are made directly: the libraries for it bring a thread, or fail where there is no inotify.
"""

# ruff: noqa: TID251 (a part of `local_files`)

import ctypes
import os
import struct
import weakref
from contextlib import suppress

_LIBC = ctypes.CDLL(None)
_MOVED_FROM, _DELETE = 0x40, 0x200  # from sys/inotify.h
# Ends with the length of the name that follows it.
_EVENT = struct.Struct("iIII")
_READ_BYTES = 16 << 10


class Departures:
    def __init__(self) -> None:
        self._fd = (
            _LIBC.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC) if hasattr(_LIBC, "inotify_init1") else -1
        )
        if self._fd >= 0:
            weakref.finalize(self, os.close, self._fd)

    def take(self, folder: str) -> list[str]:
        if self._fd < 0:
            return []
        # On every call, since the path may have come to lead to another folder.
        _LIBC.inotify_add_watch(self._fd, os.fsencode(folder), _MOVED_FROM | _DELETE)
        names = []
        with suppress(BlockingIOError):
            while events := os.read(self._fd, _READ_BYTES):
                end = 0
                while (start := end + _EVENT.size) <= len(events):
                    end = start + _EVENT.unpack_from(events, end)[-1]
                    names.append(os.fsdecode(events[start:end].rstrip(b"\0")))
        return names
