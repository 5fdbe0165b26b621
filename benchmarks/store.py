"""The store beside OpenStack Swift and SeaweedFS: `python -m benchmarks.store [large] [small] [many]`.

All three run throughout and take turns. Each figure is the median of its rounds, and every byte read or
rebuilt is compared.
"""

import os
import statistics
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial

from benchmarks.clients import Door, Native, s3_door, seaweed_door, swift_door
from benchmarks.measuring import (
    MIB,
    ROLES,
    cpu_by_role,
    cpu_per_gib,
    digests,
    expect,
    random_bytes,
    seconds,
    table,
)
from benchmarks.peers.seaweed import Seaweed, running_seaweed
from benchmarks.peers.swift import Swift, running_swift
from tests.harness import RunningCluster, running_cluster, wait_until

_LARGE_BYTES = 256 * MIB
_SMALL = random_bytes(4096)
_ROUNDS = 3
_SMALL_PER_ROUND = 40
_SMALL_OBJECTS = 1000
_MOST_PASSES = 4
_NODE = "rack0-node0"

_HEADER = ("Work", "rackmsr", "Through S3", "Swift", "SeaweedFS", "Beside Swift", "Beside SeaweedFS")
_PROMISES = """\
| Store | When a put is acknowledged | Which outlasts |
|---|---|---|
| rackmsr | At least 15 of 18 shards, or for a small object 7 whole copies, are synced, and so is its record on 7 nodes | 3 lost nodes; 6 once all 18 are written, as here |
| Swift | At least 13 of 18 fragments are synced and marked durable | 1 lost device; 6 once all 18 are written, as here |
| SeaweedFS | One plain copy is synced, which is not its default. Reed-Solomon 10 + 4 comes later, and is not timed | No lost disk |"""  # noqa: E501


class Contest:
    def __init__(self, cluster: RunningCluster, swift: Swift, seaweed: Seaweed) -> None:
        self.cluster, self.swift, self.seaweed = cluster, swift, seaweed
        self.doors: dict[str, Door] = {
            "rackmsr": Native(cluster.client),
            "S3": s3_door(cluster),
            "Swift": swift_door(swift.address),
            "SeaweedFS": seaweed_door(seaweed.address),
        }
        self.rows: list[list[str]] = []
        # By work: rackmsr's CPU seconds by role, and the bytes that they moved.
        self._cpu: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._bytes: Counter[str] = Counter()

    def compare(self, work: str, rate: Callable[[Door, int], float]) -> None:
        rates = defaultdict(list)
        for number in range(_ROUNDS):
            for name, door in self.doors.items():
                os.sync()  # Nobody pays for what another left unwritten.
                rates[name].append(rate(door, number))
        self.add(work, {name: statistics.median(each) for name, each in rates.items()})

    def add(self, work: str, rates: dict[str, float]) -> None:
        figures = [f"{rates[n]:.3g}" if n in rates else "" for n in ("rackmsr", "S3", "Swift", "SeaweedFS")]
        figures = [each and f"{float(each):,g}" for each in figures]
        swift, seaweed = (f"{rates['rackmsr'] / rates[n]:.2f}×" if n in rates else "" for n in _HEADER[3:5])
        self.rows.append([work, *figures, swift, seaweed])
        print("  ".join(self.rows[-1]), file=sys.stderr, flush=True)

    @contextmanager
    def costing(self, work: str, size: int) -> Iterator[None]:
        before, own = cpu_by_role(self.cluster.dir), time.process_time()
        yield
        own = time.process_time() - own
        self._cpu[work] += cpu_by_role(self.cluster.dir) - before + Counter(client=own)
        self._bytes[work] += size

    def costs(self) -> list[list[str]]:
        return [[work, *cpu_per_gib(used, self._bytes[work])] for work, used in self._cpu.items()]

    def rebuild(self, what: str, repeats: int) -> None:
        """SeaweedFS's share of the same objects is a fifth larger, so this compares bytes a second."""
        cluster, swift, seaweed = self.cluster, self.swift, self.seaweed
        files = {
            "rackmsr": lambda: cluster.shard_files(_NODE),
            "Swift": swift.fragments,
            "SeaweedFS": seaweed.lost_files,
        }
        before = {name: digests(listing()) for name, listing in files.items()}
        sizes = {name: sum(file.stat().st_size for file in found) for name, found in before.items()}
        swift.reconstruct()  # The first pass also builds its tables of hashes.
        idle, took = seconds(swift.reconstruct), defaultdict(list)
        for _ in range(repeats):
            cluster.fault("wipe", _NODE)
            swift.wipe_device()
            seaweed.lose()
            os.sync()
            with self.costing(f"Rebuild {what}, for each GiB rebuilt", sizes["rackmsr"]):
                took["rackmsr"].append(seconds(cluster.client.repair))
            passes = (n for n in range(_MOST_PASSES) if len(swift.fragments()) < len(before["Swift"]))
            took["Swift"].append(sum(seconds(swift.reconstruct) for _ in passes))
            took["SeaweedFS"].append(seconds(seaweed.rebuild))
            for name, listing in files.items():
                expect(digests(listing()) == before[name], f"{name} has rebuilt what it lost")
        # Each is credited with the same bytes, so that one whose files are padded gains nothing by it.
        times = {name: statistics.median(each) for name, each in took.items()}
        megabytes = dict.fromkeys(times, sizes["rackmsr"] / 1e6)
        megabytes["SeaweedFS"] *= 12 / 10
        rates = {name: megabytes[name] / times[name] for name in times}
        self.add(f"Rebuild a node of {what} ({megabytes['rackmsr']:.3g} MB), MB/s", rates)
        net = {"rackmsr": rates["rackmsr"], "Swift": megabytes["Swift"] / (times["Swift"] - idle)}
        self.add("The same, less Swift's idle pass", net)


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


def large(contest: Contest) -> None:
    body, buffer, cluster = random_bytes(_LARGE_BYTES), bytearray(_LARGE_BYTES), contest.cluster
    ways = {contest.doors["rackmsr"]: "", contest.doors["S3"]: " through S3"}

    def timed(work: str, door: Door, number: int, action: Callable[[Door, str], object]) -> float:
        with contest.costing(work + ways[door], len(body)) if door in ways else nullcontext():
            return _each(door, [f"large{number}"], 1, action) * len(body) / 1e6

    def put(door: Door, number: int) -> float:
        return timed("Put", door, number, lambda door, key: door.put(key, body))

    def get(door: Door, number: int, work: str = "Get") -> float:
        buffer[:] = bytes(len(body))
        rate = timed(work, door, number, lambda door, key: door.get_into(key, buffer))
        expect(buffer == body, "the object reads back")
        return rate

    contest.compare("Put 256 MiB, MB/s", put)
    contest.seaweed.encode()
    contest.compare("Get 256 MiB, MB/s", get)
    # The puts through S3 replaced the native ones, whose shards must be gone before a node's are compared.
    cluster.client.pack()
    most = 1.1 * _ROUNDS * len(body) / 12
    wait_until(lambda: all(node.stored_bytes < most for node in cluster.client.status().nodes), 60)
    contest.rebuild("large objects", repeats=2)
    cluster.fault("kill", "rack1", "rack4")
    contest.swift.stop("object1", "object4")
    del contest.doors["SeaweedFS"]  # It has one server.
    contest.compare("Get 256 MiB with 6 nodes down, MB/s", partial(get, work="Get with 6 nodes down"))


def small(contest: Contest) -> None:
    for clients in (1, 8):
        for verb, action in (("Put", _put_small), ("Get", _get_small)):

            def rate(door: Door, number: int, clients: int = clients, action=action) -> float:
                keys = [f"{clients}-{number}-{index}" for index in range(_SMALL_PER_ROUND)]
                return _each(door, keys, clients, action)

            who = "1 client" if clients == 1 else f"{clients} clients"
            contest.compare(f"{verb} 4 KiB, {who}, a second", rate)
            contest.cluster.client.pack()  # So that gets come from the nodes.


def many(contest: Contest) -> None:
    for name in ("rackmsr", "Swift", "SeaweedFS"):
        _each(contest.doors[name], [f"small{number}" for number in range(_SMALL_OBJECTS)], 8, _put_small)
    contest.cluster.client.pack()
    contest.seaweed.encode()
    contest.rebuild(f"{_SMALL_OBJECTS:,} small objects", repeats=1)


def main(parts: list[str]) -> None:
    known = {"large": large, "small": small, "many": many}
    if not known.keys() >= set(parts):
        sys.exit(f"the parts are {', '.join(known)}")
    rows, costs = [], []
    for part in parts or known:
        with (
            running_cluster(scrub_bytes_per_second=0, gateway=True) as cluster,
            running_swift() as swift,
            running_seaweed() as seaweed,
        ):
            known[part](contest := Contest(cluster, swift, seaweed))
        rows += contest.rows
        costs += contest.costs()
    print(table(_HEADER, rows), _PROMISES, sep="\n\n", end="\n\n")
    if costs:
        print(table(("rackmsr's CPU seconds per GiB", *map(str.capitalize, ROLES), "In all"), costs))


if __name__ == "__main__":
    main(sys.argv[1:])
