"""The client of `benchmarks.beside`, which each checkout runs in its own .venv.

It uses only what every release offers, and `pack` where there is one. For each line of input it does that
work, checks the outcome off the clock, and prints the seconds, its own CPU seconds and the bytes moved.
"""

import http.client
import itertools
import json
import random
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from rackmsr import Client

_LARGE_BYTES, _SMALL_BYTES = 256 << 20, 4096

# The bytes moved, and whether all is as it should be.
Outcome = tuple[int, Callable[[], bool]]


class Work:
    def __init__(self, store: Client) -> None:
        self._store = store
        self._large = b"".join(random.randbytes(1 << 20) for _ in range(_LARGE_BYTES >> 20))
        self._buffer = bytearray(b"\1") * _LARGE_BYTES  # With every page in place.
        self._small: dict[str, bytes] = {}
        self._numbers = itertools.count()

    def bucket(self, name: str) -> Outcome:
        self._store.buckets.create(name)
        return 0, lambda: True

    def put_large(self, key: str) -> Outcome:
        size = self._store.put(key, self._large).size
        return size, lambda: size == _LARGE_BYTES

    def get_large(self, key: str) -> Outcome:
        body = self._store.get(key)
        return len(body), lambda: body == self._large

    def get_http(self, address: str, target: str) -> Outcome:
        connection = http.client.HTTPConnection(address, timeout=120)
        connection.request("GET", target)
        size = connection.getresponse().readinto(self._buffer)
        connection.close()

        def check() -> bool:
            is_right = size == _LARGE_BYTES and self._buffer == self._large
            self._buffer[:] = bytes(_LARGE_BYTES)
            return is_right

        return size, check

    def repair(self) -> Outcome:
        report = self._store.repair()
        return report.rebuilt_bytes, lambda: report.rebuilt_shards > 0

    def put_small(self, count: int, threads: int) -> Outcome:
        added = {str(next(self._numbers)): random.randbytes(_SMALL_BYTES) for _ in range(count)}
        self._small |= added
        with ThreadPoolExecutor(threads) as pool:
            stored = list(pool.map(self._store.put, added, added.values()))
        return 0, lambda: all(info.size == _SMALL_BYTES for info in stored)

    def get_small(self, count: int, threads: int) -> Outcome:
        keys = random.sample(list(self._small), count)
        with ThreadPoolExecutor(threads) as pool:
            bodies = list(pool.map(self._store.get, keys))
        return 0, lambda: bodies == [self._small[key] for key in keys]

    def pack(self) -> Outcome:
        getattr(self._store, "pack", lambda: None)()
        return 0, lambda: True

    def nothing_under(self, prefix: str) -> Outcome:
        return 0, lambda: not self._store.list_page(prefix).objects


def main(folder: str) -> None:
    with Client.open(folder) as store:
        work = Work(store)
        for name, *arguments in map(json.loads, sys.stdin):
            started, cpu = time.perf_counter(), time.process_time()
            size, check = getattr(work, name)(*arguments)
            figures = [time.perf_counter() - started, time.process_time() - cpu, size]
            if not check():
                sys.exit(f"went wrong: {name} {arguments}")
            del check  # Or the next work would pay for freeing what this one read.
            print(json.dumps(figures), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
