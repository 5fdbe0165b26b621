"""Time and memory at ten times the bytes, and ten times the objects: `python -m benchmarks.scaling`."""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import xxhash

from benchmarks.measuring import MIB, expect, peak_memory_bytes, random_bytes, seconds, table
from tests.harness import RunningCluster, running_cluster
from tests.support import lose_catalog

_NODE = "rack0-node0"

# By name, in order.
Work = dict[str, Callable[[], object]]


def _one_object(cluster: RunningCluster, mebibytes: int) -> Work:
    store = cluster.client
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

    return {"Put": lambda: store.put("object", chunks()), "Get": get}


def _many_objects(cluster: RunningCluster, count: int) -> Work:
    store, block = cluster.client, random_bytes(4096 + count)

    def pages():
        for first in range(0, count, 1000):
            yield {f"object{number}": block[number : number + 4096] for number in range(first, first + 1000)}

    def put() -> None:
        for page in pages():
            expect(
                not any(isinstance(each, Exception) for each in store.put_many(page).values()), "all are put"
            )
        store.pack()

    def get() -> None:
        for page in pages():
            expect(store.get_many(page) == page, "they read back")

    def compact() -> None:
        for page in pages():
            store.delete_many(list(page)[::2])
        store.pack()

    return {"Put and pack": put, "Get": get, "Delete half and pack": compact}


def _recover(cluster: RunningCluster) -> dict[str, float]:
    count = sum(1 for _ in cluster.client.list())
    lose_catalog(cluster)
    cluster.up()
    took = seconds(lambda: expect(cluster.client.recover_catalog().objects == count, "all are recovered"))
    peak = peak_memory_bytes(cluster.pid("coordinator0")) / MIB
    return {"Recover the catalog, s": took, "Peak memory of a recovering coordinator, MiB": peak}


def _peaks(cluster: RunningCluster) -> dict[str, float]:
    peaks = {"client": peak_memory_bytes(os.getpid())}
    for member in cluster.launcher.config().members():
        peaks[member.role] = max(peaks.get(member.role, 0), peak_memory_bytes(cluster.pid(member.name)))
    return {f"Peak memory of a {role}, MiB": peak / MIB for role, peak in peaks.items()}


def _measure(workload: Callable[[RunningCluster, int], Work], amount: int) -> dict[str, float]:
    with running_cluster(scrub_bytes_per_second=0) as cluster:
        figures = {f"{name}, s": seconds(work) for name, work in workload(cluster, amount).items()}
        cluster.fault("wipe", _NODE)
        figures["Repair a node, s"] = seconds(cluster.client.repair)
        expect(cluster.client.status().health == "healthy", "the repair is complete")
        return figures | _peaks(cluster) | _recover(cluster)


def main(parts: list[str]) -> None:
    known = {"bytes": (_one_object, 256, "MiB"), "objects": (_many_objects, 10_000, "objects")}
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
