"""What an operator waits for, and what the cluster costs at rest: `python -m benchmarks.operations`."""

import itertools
import statistics
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.measuring import MIB, cpu_seconds, expect, random_bytes, seconds, table
from rackmsr import Client
from tests.harness import running_cluster, wait_until
from tests.postgres import running_server
from tests.support import files_of

_IDLE_SECONDS = 30
_CROWD = 32
_SEGMENTS = 2000
_MOST_OPERATIONS = 100_000

Row = tuple[str, str, str]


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
        ("`rackmsr up`, 26 processes", f"{statistics.median(starts):.1f} s", "10 s"),
        ("`rackmsr ls`", f"{listing:.2f} s", "0.4 s"),
        ("An idle cluster, of one core", f"{idle:.1%}", "5%"),
        ("A get's delay from a node that has just frozen, worst of 3", f"{max(delays):.1f} s", "3 s"),
        (f"Clients with an error, of {_CROWD} at once", str(errors), "0"),
    ]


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
            "5 s",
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
            "20%",
        ),
        ("The same: cross-rack bytes for each byte of a dead node, with no operator", f"{ratio:.4g}", "2.5"),
    ]


def main(parts: list[str]) -> None:
    known = {"everyday": everyday, "failover": failover, "spares": spares}
    print(table(["", "Measured", "At most"], [row for part in parts or known for row in known[part]()]))


if __name__ == "__main__":
    main(sys.argv[1:])
