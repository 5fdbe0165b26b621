"""Time and memory at ten times the bytes, and ten times the objects: `python -m benchmarks.scaling`."""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import xxhash

from benchmarks.measuring import MIB, expect, peak_memory_bytes, random_bytes, seconds, table
from rackmsr import Client
from tests.harness import RunningCluster, running_cluster

_CLIENTS = 8
_NODE = "rack0-node0"

Work = tuple[Callable[[], None], Callable[[], None]]


def _one_object(store: Client, mebibytes: int) -> Work:
    block, written = random_bytes(MIB + mebibytes), xxhash.xxh3_128()

    def chunks():
        for start in range(mebibytes):
            written.update(chunk := block[start : start + MIB])
            yield chunk

    def get() -> None:
        read = xxhash.xxh3_128()
        with store.read("object") as reader:
            for chunk in reader:
                read.update(chunk)
        expect(read.digest() == written.digest(), "the object reads back")

    return lambda: store.put("object", chunks()), get


def _many_objects(store: Client, count: int) -> Work:
    block = random_bytes(4096 + count)

    def each(action: Callable[[str, bytes], object]) -> None:
        def share(first: int) -> None:
            for number in range(first, count, _CLIENTS):
                action(f"object{number}", block[number : number + 4096])

        with ThreadPoolExecutor(_CLIENTS) as pool:
            list(pool.map(share, range(_CLIENTS)))

    return lambda: each(store.put), lambda: each(
        lambda key, body: expect(store.get(key) == body, f"{key} reads back")
    )


def _peaks(cluster: RunningCluster) -> dict[str, float]:
    peaks = {"client": peak_memory_bytes(os.getpid())}
    for member in cluster.launcher.config().members():
        peaks[member.role] = max(peaks.get(member.role, 0), peak_memory_bytes(cluster.pid(member.name)))
    return {f"Peak memory of a {role}, MiB": peak / MIB for role, peak in peaks.items()}


def _measure(workload: Callable[[Client, int], Work], amount: int) -> dict[str, float]:
    with running_cluster(scrub_bytes_per_second=0) as cluster:
        put, get = workload(cluster.client, amount)
        figures = {"Put, s": seconds(put), "Get, s": seconds(get)}
        cluster.fault("wipe", _NODE)
        figures["Repair a node, s"] = seconds(cluster.client.repair)
        expect(cluster.client.status().health == "healthy", "the repair is complete")
        return figures | _peaks(cluster)


def main(parts: list[str]) -> None:
    known = {"bytes": (_one_object, 256, "MiB"), "objects": (_many_objects, 1000, "objects")}
    for part in parts or known:
        workload, amount, unit = known[part]
        # A new process each time, so that the client's peak is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            few, lots = (pool.submit(_measure, workload, size).result() for size in (amount, 10 * amount))
        rows = [
            [name, f"{few[name]:.3g}", f"{lots[name]:.3g}", f"{lots[name] / few[name]:.2f}×"] for name in few
        ]
        print(
            table(["", f"{amount:,} {unit}", f"{10 * amount:,} {unit}", "Growth"], rows),
            end="\n\n",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
