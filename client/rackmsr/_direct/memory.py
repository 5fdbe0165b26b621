"""At the speed of a direct read, a page fault for every 4 KiB costs more than the network does."""

# ruff: noqa: TID251 (mmap for a constant, and a thread that changes no byte)

import io
import mmap
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache

# Just under the largest block by which glibc lets itself be taught.
_LESSON_BYTES = 31 << 20
_HUGE_PAGE_BYTES = 2 << 20
# Pages are fetched in steps, so that a get which has failed need not wait for all of them.
_STEP_BYTES = 4 << 20
_MADV_POPULATE_WRITE = 23  # Since Linux 5.14.


@cache
def keep_buffers() -> None:
    """Once it has freed a large block, glibc reuses smaller ones instead of mapping each afresh.

    Unlike `mallopt`, this leaves alone a program that has chosen a policy. No page of the block is touched.
    """
    bytes(_LESSON_BYTES)


def join(pieces: Iterable[memoryview], size: int) -> bytes:
    """Of pieces that have `size` bytes in all, with one copy and none of them kept."""
    buffer = io.BytesIO(bytes(size))  # It is the only owner, so it writes in place and hands that out.
    with _paging_in(buffer, size) if size >= _LESSON_BYTES and sys.platform == "linux" else nullcontext():
        buffer.writelines(pieces)
    return buffer.getvalue()


@contextmanager
def _paging_in(buffer: io.BytesIO, size: int) -> Iterator[None]:
    """During the block a thread has the kernel clear the buffer's pages, ahead of whoever fills them."""
    import ctypes

    with buffer.getbuffer() as view:
        address = ctypes.addressof(ctypes.c_char.from_buffer(view))
    start, end = address + -address % _HUGE_PAGE_BYTES, address + size
    madvise, is_over = ctypes.CDLL(None).madvise, threading.Event()
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int

    def page_in() -> None:
        for step in range(start, end, _STEP_BYTES):
            if is_over.is_set() or madvise(step, min(_STEP_BYTES, end - step), _MADV_POPULATE_WRITE):
                return

    madvise(start, end - start, mmap.MADV_HUGEPAGE)
    thread = threading.Thread(target=page_in, name="rackmsr-pager", daemon=True)
    with suppress(RuntimeError):  # A process that may start no thread takes its page faults itself.
        thread.start()
    try:
        yield
    finally:
        is_over.set()
        if thread.ident:
            thread.join()
