"""Damage to a data folder, as a dead disk or rot would leave it."""

import heapq
import os
import random
from contextlib import suppress
from pathlib import Path

from rackmsr_deploy.folder import remove

_CORRUPTED_SHARDS = 3
# Past the header and the marks with which each of its files begins.
_JOURNAL_START = 80
# A running node may write into a folder while it is being emptied.
_WIPE_ATTEMPTS = 5


def wipe(data_dir: Path) -> None:
    # Folders first: a node refuses shards that have lost their label.
    for entry in sorted(data_dir.iterdir(), key=Path.is_file) if data_dir.is_dir() else []:
        if entry.name == "lost+found":
            continue
        # One rename takes it from under the node at once, so that the node never sees half of it.
        doomed = entry.with_name(f".wiped-{os.urandom(4).hex()}")
        try:
            entry.rename(doomed)
        except FileNotFoundError:
            continue
        for _ in range(_WIPE_ATTEMPTS):
            with suppress(OSError):
                remove(doomed)
        remove(doomed)


def corrupt(data_dir: Path) -> int:
    """Flip one byte in each of a few shards, or with none in the journal. Returns in how many files."""
    shards = heapq.nlargest(_CORRUPTED_SHARDS, data_dir.glob("shards/*.*"), lambda _: random.random())
    flipped = 0
    for path in shards or data_dir.glob("journal.*"):
        with suppress(FileNotFoundError), path.open("r+b", buffering=0) as file:
            # A journal ends in zeros that are only allocated ahead.
            start, end = (
                (0, path.stat().st_size) if shards else (_JOURNAL_START, len(file.read().rstrip(b"\0")))
            )
            if start < end:
                offset = random.randrange(start, end)
                os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 0xFF]), offset)
                flipped += 1
    return flipped
