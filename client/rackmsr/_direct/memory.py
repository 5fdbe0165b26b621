"""At the speed of a direct read, a page fault for every 4 KiB costs more than the network does."""

# ruff: noqa: TID251 (mmap, for a constant)

import io
import mmap
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

# Just under the largest block by which glibc lets itself be taught.
_LESSON_BYTES = 31 << 20
_HUGE_PAGE_BYTES = 2 << 20


@cache
def keep_buffers() -> None:
    """Once it has freed a large block, glibc reuses smaller ones instead of mapping each afresh.

    Unlike `mallopt`, this leaves alone a program that has chosen a policy. No page of the block is touched.
    """
    bytes(_LESSON_BYTES)


def join(pieces: Iterable[memoryview], size: int) -> bytes:
    """Of pieces that have `size` bytes in all, with one copy and none of them kept."""
    buffer = io.BytesIO(bytes(size))  # It is the only owner, so it writes in place and hands that out.
    if size >= _LESSON_BYTES:
        _ask_for_huge_pages(buffer, size)
    buffer.writelines(pieces)
    return buffer.getvalue()


def _ask_for_huge_pages(buffer: io.BytesIO, size: int) -> None:
    with suppress(ImportError, AttributeError, OSError), buffer.getbuffer() as view:  # Only Linux has them.
        import ctypes

        address = ctypes.addressof(ctypes.c_char.from_buffer(view))
        skipped = -address % _HUGE_PAGE_BYTES
        region = ctypes.c_void_p(address + skipped), ctypes.c_size_t(size - skipped)
        ctypes.CDLL(None).madvise(*region, mmap.MADV_HUGEPAGE)
