"""What a process that moves many bytes asks of the C library and of the kernel."""

import ctypes
import os
from contextlib import suppress


def tune() -> None:
    """Before any thread starts."""
    tune_allocator()
    _tune_scheduler()


def tune_allocator() -> None:
    """Before any thread starts. Makes glibc reuse message buffers, which spares a page fault every 4 KiB."""
    trim_threshold, mmap_threshold, arena_max = -1, -3, -8  # from malloc.h
    with suppress(OSError, AttributeError):  # Another C library keeps its own policy.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 64 << 20)
        # gRPC's threads take turns at the buffers, and each arena would grow to hold them all.
        mallopt(arena_max, 1)


def _tune_scheduler() -> None:
    """A thread that is woken should not push its waker aside, only to wait for the GIL that the waker has."""
    with suppress(OSError, AttributeError):  # Only Linux has this policy. An operator's own choice stays.
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
