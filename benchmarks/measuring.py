"""Stopwatches, the kernel's counters, and tables."""

import hashlib
import random
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from rackmsr_deploy.processes.registry import Processes

MIB = 1 << 20
ROLES = ("client", "gateway", "coordinator", "node", "relayer")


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


def digests(files: Iterable[Path]) -> dict[Path, bytes]:
    return {file: hashlib.sha256(file.read_bytes()).digest() for file in files}


def cpu_seconds(pids: Iterable[int]) -> float:
    """From each process's CPU clock, which does not round to ticks and includes threads that have ended."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)  # As clock_getcpuclockid(3) makes it.


def cpu_by_role(cluster: Path) -> Counter[str]:
    """The CPU seconds so far of the processes that run from a cluster's folder."""
    processes, used = Processes(cluster / "run"), Counter[str]()
    for name in processes.names():
        if process := processes.find(name):
            used[next(role for role in ROLES if role in name)] += cpu_seconds([process.pid])
    return used


def cpu_per_gib(used: Counter[str], size: int) -> list[str]:
    """For each of ROLES, and in all."""
    return [f"{each / size * 2**30:.2f}" for each in (*(used[role] for role in ROLES), used.total())]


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
