"""The codec beside ISA-L's Reed-Solomon on one thread: `python -m benchmarks.codec`.

Needs the `bench` extra. Both sides work on the same bytes in the same run, in turns, and every output
is checked. A speed is the best turn's bytes of user data per second of the thread's CPU time.
"""

import argparse
import ctypes
import importlib.metadata
import json
import platform
import random
import re
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rackmsr_codec import Code, kernel

Bytes: TypeAlias = NDArray[np.uint8]
Work: TypeAlias = Callable[[], object]

STRIPE_BYTES = 3 << 20
# Many short turns, so that on a busy machine each side meets some quiet moment.
TURNS = 80
CALLS_PER_TURN = 2
LOSS_PATTERNS = 9
CACHE_LINE = 64
# ISA-L is slower on shards a power of two apart, so it is also given them this much further apart.
ISAL_PADDING = 5 * CACHE_LINE


@dataclass(frozen=True)
class Row:
    """One measurement. `ratio` is ours over the peer's, and `target` its floor, or a time's ceiling."""

    work: str
    path: str
    value: float
    unit: str
    peer: str | None = None
    peer_value: float | None = None
    ratio: float | None = None
    target: float | None = None


class ReedSolomon:
    """ISA-L's Cauchy code on a copy of the data. A `path` of `avx2` holds it to that instruction set."""

    def __init__(self, data: Bytes, parity: int, path: str, padding: int) -> None:
        files = importlib.metadata.files("pyeclib") or ()
        self._library = ctypes.CDLL(next(str(file.locate()) for file in files if "libisal" in file.name))
        self._suffix = "_avx2" if path == "avx2" else ""
        self._k, self._size = len(data), data[0].size
        self._shards = _aligned(self._k + 2 * parity, self._size + padding)[:, : self._size]
        self._shards[: self._k] = data.reshape(self._k, -1)
        self._generator = np.zeros((self._k + parity, self._k), np.uint8)
        self._library.gf_gen_cauchy1_matrix(self._generator.ctypes, self._k + parity, self._k)
        self.encode = self._product(self._generator[self._k :], range(self._k), self._k)
        self.encode()

    def decoder(self, have: Sequence[int], want: Sequence[int]) -> Work:
        """Checked decoding of data shards, with its tables prepared. This checks the parity too."""
        square, inverse = self._generator[list(have)], np.zeros((self._k, self._k), np.uint8)
        singular = self._library.gf_invert_matrix(square.ctypes, inverse.ctypes, self._k)
        spare = len(self._generator)
        decode = self._product(inverse[list(want)], have, spare)
        decode()
        _require(not singular and np.array_equal(self._shards[spare:][: len(want)], self._shards[list(want)]))
        return decode

    def _product(self, matrix: Bytes, sources: Sequence[int], first_target: int) -> Work:
        tables = np.zeros(32 * matrix.size, np.uint8)
        initialize = self._library.ec_init_tables_base if self._suffix else self._library.ec_init_tables
        initialize(self._k, len(matrix), matrix.ctypes, tables.ctypes)
        pointers = [
            (ctypes.c_void_p * len(shards))(*(self._shards[shard].ctypes.data for shard in shards))
            for shards in (sources, range(first_target, first_target + len(matrix)))
        ]
        function = self._library["ec_encode_data" + self._suffix]
        arguments = (self._size, self._k, len(matrix), tables.ctypes, *pointers)
        return lambda: function(*arguments)


class Stripe:
    """Random data and its parity under one of our codes, checked by decoding from the last k shards."""

    def __init__(self, code: Code) -> None:
        profile, layers = code.profile, code.subpacketization
        self.code, self.width = code, STRIPE_BYTES // (profile.k * layers) // CACHE_LINE * CACHE_LINE
        self._shards = _aligned(profile.n + profile.r, layers * self.width).reshape(-1, layers, self.width)
        self.data, self._parity, self._spare = np.split(self._shards, [profile.k, profile.n])
        self.data[:] = np.random.default_rng(0).integers(0, 256, self.data.shape, np.uint8)
        self.encode()
        self.decoder(range(profile.r, profile.n), range(profile.r))

    def encode(self) -> None:
        self.code.encode(self.data, out=self._parity)

    def decoder(self, have: Sequence[int], want: Sequence[int]) -> Work:
        """Checked decoding of data shards, with its program cached."""
        inputs, outputs = [self._shards[shard] for shard in have], list(self._spare[: len(want)])

        def decode() -> None:
            self.code.decoder(have, want).run(inputs, outputs, self.width)

        decode()
        _require(np.array_equal(outputs, self._shards[list(want)]))
        return decode


def measure() -> list[Row]:
    """Every row: speeds on the active kernel path and on AVX2, then compile times."""
    paths = [kernel.active_path(), *(["avx2"] if "avx2" in kernel.supported_paths() else [])]
    rows: list[Row] = []
    for path in dict.fromkeys(paths):
        with kernel.forced_path(path):
            rows += _speeds(path)
    return [*rows, _compile_time("default", Code(), 20), _compile_time("l = 81", Code(12, 2, 18), 1000)]


def _speeds(path: str) -> Iterator[Row]:
    default, compact, deep = Stripe(Code()), Stripe(Code(family="compact")), Stripe(Code(12, 2, 18))
    peers = [
        ReedSolomon(default.data, default.code.profile.r, path, padding) for padding in (0, ISAL_PADDING)
    ]

    def compare(work: str, ours: Work, theirs: Sequence[Work], target: float) -> Row:
        speed, *others = (default.data.size / seconds / 1e9 for seconds in _best_seconds([ours, *theirs]))
        return Row(work, path, speed, "GB/s", "ISA-L", max(others), speed / max(others), target)

    yield compare("encode, optimal-access", default.encode, [peer.encode for peer in peers], 0.5)
    yield compare("encode, compact", compact.encode, [peer.encode for peer in peers], 0.75)

    decodes = [
        compare(
            f"decode, 6 random lost, median of {LOSS_PATTERNS}",
            default.decoder(have, want),
            [peer.decoder(have, want) for peer in peers],
            0.25,
        )
        for have, want in _losses(default.code, seed=0)
    ]
    yield sorted(decodes, key=lambda row: row.ratio or 0)[len(decodes) // 2]

    deep_seconds, default_seconds = _best_seconds([deep.encode, default.encode])
    speed, other = deep.data.size / deep_seconds / 1e9, default.data.size / default_seconds / 1e9
    yield Row("encode, l = 81", path, speed, "GB/s", "default code", other, speed / other, 0.5)


def _compile_time(name: str, code: Code, target_ms: float) -> Row:
    """The slowest of some new loss patterns. The seed is fresh so that the cache holds none of them."""
    times = []
    for have, _ in _losses(code, seed=None):
        start = time.thread_time()
        code.decoder(have, tuple(shard for shard in range(code.profile.n) if shard not in have))
        times.append(1000 * (time.thread_time() - start))
    work = f"compile, {name}, slowest of {len(times)} (median {statistics.median(times):.0f})"
    return Row(work, kernel.active_path(), max(times), "ms", target=target_ms)


def _losses(code: Code, seed: int | None) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """The surviving shards and the lost data shards, when r are lost and some hold data."""
    generator, profile = random.Random(seed), code.profile
    for _ in range(LOSS_PATTERNS):
        want: tuple[int, ...] = ()
        while not want:
            have = tuple(sorted(generator.sample(range(profile.n), profile.k)))
            want = tuple(shard for shard in range(profile.k) if shard not in have)
        yield have, want


def _best_seconds(works: Sequence[Work]) -> list[float]:
    best = [float("inf")] * len(works)
    for _ in range(TURNS):
        for index, work in enumerate(works):
            work()  # The previous contestant has emptied the caches.
            start = time.thread_time()
            for _ in range(CALLS_PER_TURN):
                work()
            best[index] = min(best[index], (time.thread_time() - start) / CALLS_PER_TURN)
    return best


def _aligned(rows: int, size: int) -> Bytes:
    return kernel.aligned_empty(rows * size).reshape(rows, size)


def _require(correct: bool) -> None:
    if not correct:
        raise RuntimeError("decoding did not give the data back, so the speeds would mean nothing")


def _processor() -> str:
    """A ratio means little without it: ISA-L gains far more from GFNI than we do."""
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return named[1] if named else platform.machine()


def _describe(row: Row) -> str:
    text = f"{row.work:<46}{row.path:<12}{row.value:7.2f} {row.unit:<5}"
    if row.ratio is None:
        return f"{text} (target under {row.target:g})"
    return f"{text} {row.ratio:.2f}× {row.peer} at {row.peer_value:.2f} (target {row.target}×)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print the rows as one JSON document")
    as_json = parser.parse_args().json
    try:
        rows = measure()
    except importlib.metadata.PackageNotFoundError:
        parser.exit(1, "ISA-L comes with pyeclib, which is not installed: pip install -e '.[bench]'\n")
    if as_json:
        print(json.dumps([asdict(row) | {"processor": _processor()} for row in rows], indent=2))
    else:
        print(_processor(), *map(_describe, rows), sep="\n")


if __name__ == "__main__":
    main()
