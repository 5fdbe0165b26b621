"""What an operator waits for, and what the cluster costs at rest: `python -m benchmarks.operations`."""

import itertools
import statistics
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil

from benchmarks.measuring import MIB, cpu_seconds, expect, random_bytes, seconds, table
from rackmsr import Client
from rackmsr_proto.limits import SMALL_OBJECT_BYTES
from tests.harness import running_cluster, wait_until
from tests.postgres import running_server
from tests.support import conditions, files_of

_IDLE_SECONDS = 30
_CROWD = 32
_STALLED = 128
_SEGMENTS = 2000
_MOST_OPERATIONS = 100_000

Row = tuple[str, str]


def everyday() -> list[Row]:
    body = random_bytes(32 * MIB)
    with running_cluster(gateway=True, auto_repair=True) as cluster:
        store = cluster.client
        starts = []
        for _ in range(3):
            cluster.down()
            starts.append(seconds(cluster.cli, "up"))
        files = files_of(cluster, lambda: store.put("object", body))
        listing = statistics.median(seconds(cluster.cli, "ls") for _ in range(9))

        pids = [cluster.pid(member.name) for member in cluster.launcher.config().members()]
        before = cpu_seconds(pids)
        idle_seconds = seconds(time.sleep, _IDLE_SECONDS)
        idle = (cpu_seconds(pids) - before) / idle_seconds

        def get() -> None:
            expect(store.get("object") == body, "the object reads back")

        healthy, delays = statistics.median(seconds(get) for _ in range(3)), []
        for index in (0, 5, 11):
            cluster.fault("pause", files[index][0])
            delays.append(seconds(get) - healthy)
            cluster.fault("restore", files[index][0])

        def round_trips(number: int) -> None:
            with Client.open(cluster.dir) as own:
                for size in (4096, MIB, 16 * MIB):
                    own.put(f"crowd{number}", body[number : number + size])
                    expect(own.get(f"crowd{number}") == body[number : number + size], "the object reads back")

        with ThreadPoolExecutor(_CROWD) as pool:
            futures = [pool.submit(round_trips, number) for number in range(_CROWD)]
        errors = sum(future.exception() is not None for future in futures)
    return [
        ("`rackmsr up`, 26 processes", f"{statistics.median(starts):.1f} s"),
        ("`rackmsr ls`", f"{listing:.2f} s"),
        ("An idle cluster, of one core", f"{idle:.1%}"),
        ("A get's delay from a node that has just frozen, worst of 3", f"{max(delays):.1f} s"),
        (f"Clients with an error, of {_CROWD} at once", str(errors)),
    ]


def hung_disk() -> list[Row]:
    body = random_bytes(32 * MIB)
    with running_cluster() as cluster:
        store = cluster.client
        node = files_of(cluster, lambda: store.put("object", body))[0][0]
        works = (
            lambda: expect(store.get("object") == body, "the object reads back"),
            lambda: store.put("new", body),
            lambda: store.put("small", body[:4096]),
        )
        healthy, delays = [statistics.median(seconds(work) for _ in range(5)) for work in works], []
        for work, usual in zip(works, healthy, strict=True):
            cluster.fault("hang", node)
            delays.append(seconds(work) - usual)
            cluster.fault("restore", node)
        with Client.open(cluster.dir, direct_reads=False) as indirect:
            relayed = statistics.median(seconds(indirect.get, "object") for _ in range(5))
        cluster.fault("hang", node)
        marking = seconds(wait_until, lambda: ("disk-hung", node) in conditions(cluster), 60)
        marked = [statistics.median(seconds(work) for _ in range(5)) for work in works]
        cluster.fault("pause", "rack5")
        status = seconds(cluster.cli, "status")
    get, *puts = (now / usual for now, usual in zip(marked, healthy, strict=True))
    return [
        ("A get's or put's delay from a disk that has just hung, worst of 3", f"{max(delays):.1f} s"),
        ("Until an idle cluster's status says so", f"{marking:.0f} s"),
        ("A put's time from then on beside a healthy one's, large or small", f"{max(puts):.2f}×"),
        ("A get's, which now passes through the coordinator", f"{get:.2f}×"),
        ("The same, beside a healthy get that does", f"{marked[0] / relayed:.2f}×"),
        ("`rackmsr status`, with a rack frozen too", f"{status:.1f} s"),
    ]


def stalled_readers() -> list[Row]:
    body = random_bytes(32 * MIB)
    with running_cluster() as cluster, ExitStack() as readers, ThreadPoolExecutor(_CROWD) as pool:
        store = readers.enter_context(Client.open(cluster.dir, direct_reads=False))
        store.put("object", body)
        list(pool.map(lambda _: readers.enter_context(store.read("object")), range(_STALLED)))
        took = seconds(lambda: expect(store.put("new", body) and store.get("new") == body, "it reads back"))
        memory = psutil.Process(cluster.pid("coordinator0")).memory_info().rss / MIB
    return [
        (f"A put and a get of 32 MiB, with {_STALLED} readers stalled", f"{took:.1f} s"),
        ("The coordinator's memory then", f"{memory:.0f} MiB"),
    ]


def small_limit() -> list[Row]:
    """Either side of the size up to which an object rides in its record."""
    with running_cluster(scrub_bytes_per_second=0) as cluster:

        def cost(size: int) -> float:
            body = random_bytes(size)
            return seconds(
                lambda: ([cluster.client.put(f"{size}/{n}", body) for n in range(200)], cluster.client.pack())
            )

        ratio = cost(SMALL_OBJECT_BYTES) / cost(SMALL_OBJECT_BYTES + 1)
    return [("Putting and packing objects of 256 KiB, beside the time for one byte more", f"{ratio:.2f}×")]


def failover() -> list[Row]:
    body, done, numbers, waits, stored = random_bytes(MIB), threading.Event(), itertools.count(), [], []

    def work(store: Client) -> None:
        while not done.is_set() and (number := next(numbers)) < _MOST_OPERATIONS:
            waits.append(seconds(store.put, f"object{number}", body))
            stored.append(f"object{number}")

    def some_more() -> None:
        target = len(stored) + 30
        wait_until(lambda: len(stored) >= target, 60)

    with (
        running_server() as server,
        running_cluster(catalog=server.new_database(), coordinators=2) as cluster,
    ):
        with ThreadPoolExecutor() as pool:
            workers = [pool.submit(work, cluster.client) for _ in range(4)]
            try:
                for name in ("coordinator0", "coordinator1"):
                    some_more()
                    cluster.fault("kill", name)
                    some_more()
                    cluster.fault("restore", name)
            finally:
                done.set()
        for worker in workers:
            worker.result()
        expect(all(cluster.client.get(key) == body for key in stored), "every acknowledged object reads back")
    return [
        (
            "The slowest put of 4 clients while each of two coordinators is killed",
            f"{max(waits):.1f} s",
        )
    ]


def spares() -> list[Row]:
    body = random_bytes(270_000)  # Just too large to be packed.
    with running_cluster(spare_racks=2, spare_nodes=1, auto_repair=True, repair_delay_seconds=1) as cluster:
        store = cluster.client
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda number: store.put(f"object{number}", body), range(_SEGMENTS)))
        stored = [node.stored_bytes for node in store.status().nodes]
        spread = max(abs(size / statistics.mean(stored) - 1) for size in stored)
        shards = len(cluster.shard_files("rack0-node0"))
        cluster.fault("kill", "rack0-node0")
        wait_until(lambda: sum(r.rebuilt_shards for r in store.traffic().repairs) >= shards, 300)
        expect(store.status().health == "healthy", "the node is rebuilt")
        reports = store.traffic().repairs
        ratio = sum(r.cross_rack_payload_bytes for r in reports) / sum(r.rebuilt_bytes for r in reports)
    return [
        (
            f"8 racks of 4 nodes, {_SEGMENTS:,} segments: the node furthest from the mean",
            f"{spread:.1%}",
        ),
        ("The same: cross-rack bytes for each byte of a dead node, with no operator", f"{ratio:.4g}"),
    ]


def main(parts: list[str]) -> None:
    known = {
        part.__name__: part for part in (everyday, hung_disk, stalled_readers, small_limit, failover, spares)
    }
    print(table(["", "Measured"], [row for part in parts or known for row in known[part]()]))


if __name__ == "__main__":
    main(sys.argv[1:])
