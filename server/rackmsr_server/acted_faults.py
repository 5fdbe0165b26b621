"""`rackmsr fault hang` and `fault read-only`: a sound disk acts sick, below all that judges it."""

import errno
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

_WRITES = ("create", "edit", "append", "write", "truncate", "rename", "remove")


class ActedFaults:
    """An interceptor for `Files`. The launcher leaves marks in the folder that it starts the process in."""

    def __init__(self, node: str) -> None:
        self._marks = Path("faults"), node
        self._is_read_only = False
        self._answers = threading.Event()
        self._answers.set()

    def look(self) -> None:
        folder, node = self._marks
        self._is_read_only = (folder / f"{node}.read-only").exists()
        if (folder / f"{node}.hang").exists():
            self._answers.clear()
        else:
            self._answers.set()

    def end(self) -> None:
        """A process cannot exit while its threads wait."""
        self._answers.set()

    def __call__(self, name: str, method: Callable[..., Any], *arguments: Any) -> Any:
        if not self._answers.is_set():
            self._answers.wait()
        if self._is_read_only and name in _WRITES:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        result = method(*arguments)
        return result._replace(is_writable=False) if self._is_read_only and name == "space" else result
