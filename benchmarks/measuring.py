"""Stopwatches, the kernel's counters, and tables."""

import random
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

MIB = 1 << 20


def random_bytes(size: int) -> bytes:
    generator = random.Random(size)
    return b"".join(generator.randbytes(min(MIB, size - start)) for start in range(0, size, MIB))


def seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def expect(condition: object, what: str) -> None:
    """A figure counts only if the work was done right."""
    if not condition:
        raise AssertionError(f"not true: {what}")


def cpu_seconds(pids: Iterable[int]) -> float:
    """From the scheduler, which unlike the process's own times does not round to ticks."""
    files = [file for pid in pids for file in Path(f"/proc/{pid}/task").glob("*/schedstat")]
    return sum(int(file.read_text().split()[0]) for file in files) / 1e9


def peak_memory_bytes(pid: int) -> int:
    [line] = [
        line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith("VmHWM")
    ]
    return int(line.split()[1]) << 10


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    """Markdown, ready for the docs."""
    rule = ["---"] * text_columns + ["--:"] * (len(header) - text_columns)
    lines = [f"| {' | '.join(map(str, cells))} |" for cells in (header, *rows)]
    return "\n".join([lines[0], f"|{'|'.join(rule)}|", *lines[1:]])
