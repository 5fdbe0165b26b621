"""Joining the pieces of a large get, while a thread fetches the pages."""

import threading

import pytest

from rackmsr._direct import memory
from tests.support import MIB, content

DATA = content(40 * MIB + 5)


def pieces():
    return (memoryview(DATA)[start : start + MIB] for start in range(0, len(DATA), MIB))


def test_the_bytes_are_right_with_the_thread_and_without(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    assert memory.join(pieces(), len(DATA)) == DATA
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert memory.join(pieces(), len(DATA)) == DATA


def test_a_get_that_fails_leaves_no_thread_at_its_buffer():
    def failing():
        yield next(pieces())
        raise OSError("cut off")

    with pytest.raises(OSError, match="cut off"):
        memory.join(failing(), 1024 * MIB)
    assert "rackmsr-pager" not in {thread.name for thread in threading.enumerate()}
