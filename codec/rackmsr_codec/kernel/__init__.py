"""The C kernel, and the choice among its paths: the ways it has of doing the same arithmetic."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rackmsr_codec.errors import KernelError
from rackmsr_codec.kernel import _native

Buffer: TypeAlias = bytes | bytearray | memoryview | NDArray[np.uint8]

PATH_VARIABLE = "RACKMSR_KERNEL"

_CACHE_LINE = 64

_forced: str | None = None


def aligned_empty(size: int) -> NDArray[np.uint8]:
    """Bytes for a program to write, not cleared. They start on a cache line: a store across two is slow."""
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size]


def supported_paths() -> tuple[str, ...]:
    """The paths whose instructions this processor has, fastest first; the last is `portable`."""
    return tuple(_native.supported_paths())


def active_path() -> str:
    """The path that programs run on: the one RACKMSR_KERNEL names, or else the fastest.

    It has passed its self-check. Raises KernelError if the variable names a path that cannot be used.
    """
    return _forced or _default_path()


@contextmanager
def forced_path(name: str) -> Iterator[None]:
    """Run the programs of every thread on one path for a while; for tests and benchmarks."""
    global _forced
    previous, _forced = _forced, _checked(name)
    try:
        yield
    finally:
        _forced = previous


@cache
def _default_path() -> str:
    if name := os.environ.get(PATH_VARIABLE):
        return _checked(name)
    *vector_paths, portable = supported_paths()
    for name in vector_paths:
        try:
            return _checked(name)
        except KernelError as error:
            warnings.warn(f"{error}; using a slower one", RuntimeWarning, stacklevel=1)
    return portable


def _checked(name: str) -> str:
    if name not in supported_paths():
        raise KernelError(
            f"this processor has no kernel path {name!r}; "
            f"unset {PATH_VARIABLE} or set it to one of {', '.join(supported_paths())}"
        )
    if not _native.self_check(name):
        raise KernelError(f"the kernel path {name!r} disagrees with the portable one on this machine")
    return name
