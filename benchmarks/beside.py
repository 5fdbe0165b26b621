"""This checkout's data path beside another's: `python -m benchmarks.beside OTHER_CHECKOUT`.

Each runs a default cluster and a client from its own .venv, and they take turns. The client's half of this
file uses only what every release offers.
"""

import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rackmsr import Client

_ROUNDS = 9
_LARGE_BYTES = 128 << 20
_SMALL_COUNT = 100
_WORK = ("Put 128 MiB", "Get 128 MiB", "Put 4 KiB", "Get 4 KiB", "Repair a node")


def _command(python: Path, folder: str, *arguments: str) -> None:
    command = [python.with_name("rackmsr"), *arguments, "--dir", folder]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def serve(folder: str) -> None:
    """For each line of input, does that work and prints its seconds."""
    large, small = random.randbytes(_LARGE_BYTES), random.randbytes(4096)
    keys = [f"small/{number}" for number in range(_SMALL_COUNT)]
    with Client.open(folder) as store:
        work = (
            lambda: store.put("large", large).size == len(large),
            lambda: store.get("large") == large,
            lambda: all(store.put(key, small).size == len(small) for key in keys),
            lambda: all(store.get(key) == small for key in keys),
            lambda: store.repair().rebuilt_shards > len(keys),
        )
        for line in sys.stdin:
            if line.startswith("Repair"):
                _command(Path(sys.executable), folder, "fault", "wipe", "rack0-node0")
            started = time.perf_counter()
            if not work[_WORK.index(line.strip())]():
                sys.exit(f"went wrong: {line}")
            print(time.perf_counter() - started, flush=True)


@contextmanager
def _running(checkout: Path) -> Iterator[Callable[[str], float]]:
    python = checkout.absolute() / ".venv/bin/python"
    with tempfile.TemporaryDirectory(prefix="rackmsr-beside-") as scratch, ExitStack() as stack:
        folder = f"{scratch}/cluster"
        stack.callback(_command, python, folder, "down", "--destroy")
        _command(python, folder, "up", "--no-gateway", "--no-auto-repair")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        client = stack.enter_context(subprocess.Popen([python, "-P", __file__, "--serve", folder], **pipes))

        def measure(work: str) -> float:
            print(work, file=client.stdin, flush=True)
            return float(client.stdout.readline())

        yield measure


def main(other: Path) -> None:
    from benchmarks.measuring import table

    ratios: dict[str, list[float]] = {work: [] for work in _WORK}
    with _running(Path(__file__).parents[1]) as ours, _running(other) as theirs:
        for number in range(1 + _ROUNDS):
            for work in _WORK:
                took = {side: side(work) for side in ((ours, theirs) if number % 2 else (theirs, ours))}
                if number:  # The first round warms both up.
                    ratios[work].append(took[theirs] / took[ours])
            time.sleep(12)  # What was overwritten is collected now, and not during the other's turn.
    rows = [
        (work, f"{statistics.median(found):.2f}×", f"{min(found):.2f} to {max(found):.2f}")
        for work, found in ratios.items()
    ]
    print(table(("Work", "Speed beside the other, median", "Single rounds"), rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        serve(sys.argv[2])
    elif len(sys.argv) == 2:
        main(Path(sys.argv[1]))
    else:
        sys.exit(__doc__)
