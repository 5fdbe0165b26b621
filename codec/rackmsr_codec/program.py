"""Compiled programs, and the cache that keeps the recently used ones."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

from rackmsr_codec.kernel import Buffer, _native, active_path

CACHE_BYTES = 32 * 1024 * 1024
# What the key and the Python objects of a cached program weigh, generously.
_ENTRY_BYTES = 4096


@dataclass(frozen=True)
class Program:
    """A linear map from rows to rows, applied to every column alike. A row is one sub-chunk.

    It is immutable: any number of threads may run it at once.
    """

    input_rows: tuple[int, ...]
    """The number of rows in each input buffer."""
    output_rows: tuple[int, ...]
    multiplications: int
    """Field multiplications for each column."""
    image: bytes = field(repr=False)
    """The operations, laid out as kernel/engine.h says."""
    _loaded: object = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_loaded", _native.load(self.image))

    def run(self, inputs: Sequence[Buffer], outputs: Sequence[Buffer], width: int) -> None:
        """Overwrite the outputs. Each buffer holds its rows of `width` bytes, one after another.

        Buffers need no alignment and are not kept. Raises ValueError, before writing anything, if one
        is missing, has the wrong size or is not contiguous, or if an output is read-only or overlaps
        another buffer. The GIL is released unless the buffers hold under 32 KiB in all.
        """
        _native.run(self._loaded, active_path(), inputs, outputs, width)


class ProgramCache:
    """Keeps the most recently used programs up to a total size, and always the last. Thread-safe."""

    def __init__(self, capacity_bytes: int) -> None:
        self.capacity_bytes = capacity_bytes
        self.size_bytes = 0
        self._programs: OrderedDict[Hashable, Program] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Program]) -> Program:
        with self._lock:
            if program := self._programs.get(key):
                self._programs.move_to_end(key)
                return program
        # Built outside the lock, so that a slow compilation does not hold up the other threads' hits.
        built = build()
        with self._lock:
            program = self._programs.setdefault(key, built)
            if program is built:
                self.size_bytes += _weight(built)
            while self.size_bytes > self.capacity_bytes and len(self._programs) > 1:
                self.size_bytes -= _weight(self._programs.popitem(last=False)[1])
        return program


def _weight(program: Program) -> int:
    return 2 * len(program.image) + _ENTRY_BYTES  # The kernel has its own copy.


PROGRAMS = ProgramCache(CACHE_BYTES)
"""The one cache of this process, for every code."""
