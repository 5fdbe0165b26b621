"""This checkout's data path beside another's: `python -m benchmarks.beside OTHER_CHECKOUT [objects] [tree]`.

Each runs a default cluster and a client from its own .venv, and they take turns. The client's half of this
file uses only what every release offers, and `pack` where there is one: reads are timed after it.
"""

import filecmp
import itertools
import random
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rackmsr import Client

_LARGE_BYTES = 256 << 20
_LONE, _CROWD, _THREADS = 150, 640, 32
# The rounds of each part, and its work in order. Work whose name starts with a dash is not timed.
_PARTS = {
    "objects": (
        5,
        (
            *("Put 256 MiB", "Get 256 MiB", "Repair a node"),
            *("Put 4 KiB, one client", "Put 4 KiB, 32 threads", "-pack"),
            *("Get 4 KiB, one client", "Get 4 KiB, 32 threads", "-empty"),
        ),
    ),
    "tree": (1, ("`put -r`", "-pack", "`get -r`", "-compare", "`rm -r`")),
}
# What was deleted is collected in this time, and not during the other's turn.
_COLLECTION_SECONDS = 12


def _command(python: Path, folder: str, *arguments: object) -> bool:
    command = [python.with_name("rackmsr"), *map(str, arguments), "--dir", folder]
    return not subprocess.run(command, check=True, stdout=subprocess.DEVNULL).returncode


def _files(root: Path) -> list[str]:
    return sorted(str(path.relative_to(root)) for path in root.rglob("*") if path.is_file())


def serve(folder: str, tree: Path) -> None:
    """For each line of input, does that work and prints its seconds."""
    large = b"".join(random.randbytes(1 << 20) for _ in range(_LARGE_BYTES >> 20))
    copy, numbers = Path(f"{folder}-copy"), itertools.count()
    small: dict[str, bytes] = {}

    def command(*arguments: object) -> bool:
        return _command(Path(sys.executable), folder, *arguments)

    def put(key: str) -> bool:
        return store.put(key, small[key]).size == 4096

    def get(key: str) -> bool:
        return store.get(key) == small[key]

    def keys(count: int) -> list[str]:
        return random.sample(list(small), count)

    def new_keys(count: int) -> list[str]:
        small.update(added := {str(next(numbers)): random.randbytes(4096) for _ in range(count)})
        return list(added)

    def empty() -> bool:
        list(pool.map(store.delete, ["large", *small]))
        small.clear()
        return not store.list_page().objects

    def is_copied() -> bool:
        names = _files(tree)
        return names == _files(copy) and filecmp.cmpfiles(tree, copy, names, shallow=False)[0] == names

    with Client.open(folder) as store, ThreadPoolExecutor(_THREADS) as pool:
        work: dict[str, Callable[[], object]] = {
            "Put 256 MiB": lambda: store.put("large", large).size == _LARGE_BYTES,
            "Get 256 MiB": lambda: store.get("large") == large,
            "Repair a node": lambda: store.repair().rebuilt_shards >= 3,
            "Put 4 KiB, one client": lambda: all(map(put, new_keys(_LONE))),
            "Put 4 KiB, 32 threads": lambda: all(pool.map(put, new_keys(_CROWD))),
            "-pack": getattr(store, "pack", lambda: True),
            "Get 4 KiB, one client": lambda: all(map(get, keys(_LONE))),
            "Get 4 KiB, 32 threads": lambda: all(pool.map(get, keys(_CROWD))),
            "-empty": empty,
            "`put -r`": lambda: command("put", "-r", tree, "tree"),
            "`get -r`": lambda: command("get", "-r", "tree", copy),
            "-compare": is_copied,
            "`rm -r`": lambda: command("rm", "-r", "tree") and not store.list_page("tree/").objects,
        }
        for line in map(str.strip, sys.stdin):
            if line == "Repair a node":
                command("fault", "wipe", "rack0-node0")
            started = time.perf_counter()
            if not work[line]():
                sys.exit(f"went wrong: {line}")
            print(time.perf_counter() - started, flush=True)


@contextmanager
def _running(checkout: Path, tree: Path) -> Iterator[Callable[[str], float]]:
    python = checkout.absolute() / ".venv/bin/python"
    with tempfile.TemporaryDirectory(prefix="rackmsr-beside-") as scratch, ExitStack() as stack:
        folder = f"{scratch}/cluster"
        stack.callback(_command, python, folder, "down", "--destroy")
        _command(python, folder, "up", "--no-gateway", "--no-auto-repair", "--scrub-rate=0")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [python, "-P", __file__, "--serve", folder, tree]
        client = stack.enter_context(subprocess.Popen(command, **pipes))

        def measure(work: str) -> float:
            print(work, file=client.stdin, flush=True)
            return float(client.stdout.readline())

        yield measure


def main(other: Path, parts: list[str]) -> None:
    from benchmarks.measuring import table

    times: dict[str, list[tuple[float, float]]] = {}
    with tempfile.TemporaryDirectory(prefix="rackmsr-tree-") as scratch, ExitStack() as stack:
        left_out = shutil.ignore_patterns("site-packages", "__pycache__", "config-*")
        tree = Path(shutil.copytree(sysconfig.get_path("stdlib"), f"{scratch}/tree", ignore=left_out))
        sizes = [(tree / name).stat().st_size for name in _files(tree)]
        print(f"The standard library has {len(sizes):,} files and {sum(sizes) / 2**20:.0f} MiB.\n")
        ours, theirs = (
            stack.enter_context(_running(each, tree)) for each in (Path(__file__).parents[1], other)
        )
        for rounds, works in (_PARTS[part] for part in parts or _PARTS):
            for number in range(rounds):
                for work in works:
                    took = {side: side(work) for side in ((theirs, ours) if number % 2 else (ours, theirs))}
                    times.setdefault(work, []).append((took[ours], took[theirs]))
                time.sleep(_COLLECTION_SECONDS)
    rows = []
    for work, pairs in times.items():
        ratios, medians = (
            [b / a for a, b in pairs],
            (statistics.median(each) for each in zip(*pairs, strict=True)),
        )
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}" if len(ratios) > 1 else ""
        if not work.startswith("-"):
            rows.append(
                (work, *(f"{each:.2f}" for each in medians), f"{statistics.median(ratios):.2f}×", spread)
            )
    print(table(("Work", "Seconds", "The other's", "Speed, median", "Single rounds"), rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        serve(sys.argv[2], Path(sys.argv[3]))
    elif len(sys.argv) >= 2 and set(sys.argv[2:]) <= _PARTS.keys():
        main(Path(sys.argv[1]), sys.argv[2:])
    else:
        sys.exit(__doc__)
