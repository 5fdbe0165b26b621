"""Bounds a log file that is this process's standard output and error, whoever writes to them."""

import os
import stat
import threading
import time
from contextlib import suppress
from pathlib import Path

# Set by a launcher that gives the process a file of its own. Any other output is someone else's to bound.
VARIABLE = "RACKMSR_LOG_FILE"
# Past this the file becomes NAME.old, in place of the one before.
LIMIT_BYTES = 16 << 20

_LOOK_SECONDS = 1.0
_OUTPUTS = (1, 2)


def keep_bounded() -> None:
    if path := os.environ.pop(VARIABLE, ""):
        _look(Path(path))
        threading.Thread(target=_watch, args=(Path(path),), name="log", daemon=True).start()


def _watch(path: Path) -> None:
    while True:
        time.sleep(_LOOK_SECONDS)
        _look(path)


def _look(path: Path) -> None:
    try:
        output = os.fstat(_OUTPUTS[-1])
        # Where the disk had no room for the file, the launcher gave /dev/null.
        if stat.S_ISREG(output.st_mode) and output.st_size <= LIMIT_BYTES:
            return
        with suppress(FileNotFoundError):
            if path.stat().st_size > LIMIT_BYTES:
                path.replace(f"{path}.old")
        with path.open("ab") as fresh:
            for descriptor in _OUTPUTS:
                os.dup2(fresh.fileno(), descriptor)
    except OSError:
        with suppress(OSError):  # With no second file to be had, the bound comes before the history.
            os.ftruncate(_OUTPUTS[-1], 0)
