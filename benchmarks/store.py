"""The store beside OpenStack Swift, both 12 + 6 and both running throughout: `python -m benchmarks.store`.

They take turns, each figure is the median of its rounds, and every byte read or rebuilt is compared.
"""

import hashlib
import os
import statistics
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from benchmarks.clients import Door, Native, s3_door, swift_door
from benchmarks.measuring import MIB, expect, random_bytes, seconds, table
from benchmarks.swift import Swift, running_swift
from tests.harness import RunningCluster, running_cluster

_LARGE_BYTES = 256 * MIB
_SMALL = random_bytes(4096)
# Five large objects put more than 100 MB on each node.
_ROUNDS = 5
_SMALL_PER_ROUND = 40
_SMALL_OBJECTS = 2000
_MOST_PASSES = 4
_NODE = "rack0-node0"

Row = list[str]


@contextmanager
def _both(**options: object) -> Iterator[tuple[RunningCluster, Swift]]:
    with running_cluster(scrub_bytes_per_second=0, **options) as cluster, running_swift() as swift:
        yield cluster, swift


def _compare(work: str, target: float, doors: list[Door], rate: Callable[[Door, int], float]) -> Row:
    rounds = []
    for number in range(_ROUNDS):
        rounds.append([])
        for door in doors:
            os.sync()  # Nobody pays for what another left unwritten.
            rounds[-1].append(rate(door, number))
    native, s3, swift = map(statistics.median, zip(*rounds, strict=True))
    return _say(
        [work, f"{native:.1f}", f"{swift:.1f}", f"{native / swift:.2f}×", f"{target}×", f"{s3 / swift:.2f}×"]
    )


def _each(door: Door, keys: list[str], clients: int, action: Callable[[Door, str], object]) -> float:
    """Operations a second."""
    for key in keys:
        door.prepare(key)
    with ThreadPoolExecutor(clients) as pool:
        return len(keys) / seconds(lambda: list(pool.map(lambda key: action(door, key), keys)))


def _put_small(door: Door, key: str) -> None:
    door.put(key, _SMALL)


def _get_small(door: Door, key: str) -> None:
    buffer = bytearray(len(_SMALL))
    expect(door.get_into(key, buffer) == len(_SMALL) and buffer == _SMALL, f"{key} reads back")


def _digests(files: list[Path]) -> dict[Path, bytes]:
    return {file: hashlib.sha256(file.read_bytes()).digest() for file in files}


def _rebuild(work: str, target: float, cluster: RunningCluster, swift: Swift, repeats: int) -> list[Row]:
    ours, theirs = _digests(cluster.shard_files(_NODE)), _digests(swift.fragments())
    swift.reconstruct()  # The first pass also builds its tables of hashes.
    rounds = []
    for _ in range(repeats):
        idle = seconds(swift.reconstruct)
        cluster.fault("wipe", _NODE)
        swift.wipe_device()
        os.sync()
        native, peer = seconds(cluster.client.repair), 0.0
        for _ in range(_MOST_PASSES):
            if len(swift.fragments()) < len(theirs):
                peer += seconds(swift.reconstruct)
        expect(_digests(cluster.shard_files(_NODE)) == ours, "the shards are rebuilt")
        expect(_digests(swift.fragments()) == theirs, "Swift's fragments are rebuilt")
        rounds.append((native, peer, peer - idle))
    native, peer, net = map(statistics.median, zip(*rounds, strict=True))
    size = sum(file.stat().st_size for file in ours)
    return [
        _say(
            [
                f"{work} ({size / 1e6:.0f} MB), s",
                f"{native:.2f}",
                f"{peer:.1f}",
                f"{peer / native:.2f}×",
                f"{target}×",
                "",
            ]
        ),
        _say(
            [
                "The same, less Swift's idle pass",
                f"{native:.2f}",
                f"{net:.1f}",
                f"{net / native:.2f}×",
                "",
                "",
            ]
        ),
    ]


def _say(row: Row) -> Row:
    print("  ".join(row), file=sys.stderr, flush=True)
    return row


def large() -> list[Row]:
    body, buffer = random_bytes(_LARGE_BYTES), bytearray(_LARGE_BYTES)

    def put(door: Door, number: int) -> float:
        return _each(door, [f"large{number}"], 1, lambda door, key: door.put(key, body)) * len(body) / 1e6

    def get(door: Door, number: int) -> float:
        buffer[:] = bytes(len(body))
        rate = _each(door, [f"large{number}"], 1, lambda door, key: door.get_into(key, buffer))
        expect(buffer == body, "the object reads back")
        return rate * len(body) / 1e6

    with _both(gateway=True) as (cluster, swift):
        doors = [Native(cluster.client), s3_door(cluster), swift_door(swift.address)]
        rows = [
            _compare("Put 256 MiB, MB/s", 1.5, doors, put),
            _compare("Get 256 MiB, MB/s", 1.2, doors, get),
        ]
        cluster.fault("kill", "rack1", "rack4")
        swift.stop("object1", "object4")
        rows.append(_compare("Get 256 MiB with 6 nodes down, MB/s", 1.2, doors, get))
    with _both() as (cluster, swift):
        for door in (Native(cluster.client), swift_door(swift.address)):
            for number in range(_ROUNDS):
                put(door, number)
        return rows + _rebuild("Rebuild a node of large objects", 2.5, cluster, swift, repeats=3)


def small() -> list[Row]:
    rows = []
    with _both(gateway=True) as (cluster, swift):
        doors = [Native(cluster.client), s3_door(cluster), swift_door(swift.address)]
        for clients in (1, 8):
            for verb, action in (("Put", _put_small), ("Get", _get_small)):

                def rate(door: Door, number: int, clients: int = clients, action=action) -> float:
                    keys = [f"{clients}-{number}-{index}" for index in range(_SMALL_PER_ROUND)]
                    return _each(door, keys, clients, action)

                who = "1 client" if clients == 1 else f"{clients} clients"
                rows.append(_compare(f"{verb} 4 KiB, {who}, a second", 4, doors, rate))
                cluster.client.pack()  # So that gets come from the nodes.
    return rows


def many() -> list[Row]:
    with _both() as (cluster, swift):
        for door in (Native(cluster.client), swift_door(swift.address)):
            _each(door, [f"small{number}" for number in range(_SMALL_OBJECTS)], 8, _put_small)
        cluster.client.pack()
        return _rebuild(f"Rebuild a node of {_SMALL_OBJECTS:,} small objects", 10, cluster, swift, repeats=1)


def main(parts: list[str]) -> None:
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    known = {"large": large, "small": small, "many": many}
    if not known.keys() >= set(parts):
        sys.exit(f"the parts are {', '.join(known)}")
    rows = [row for part in parts or known for row in known[part]()]
    print(table(["Work", "rackmsr", "Swift", "Ratio", "Target", "Ratio through S3"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
