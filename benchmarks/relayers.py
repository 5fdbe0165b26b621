"""What more relayers bring: `python -m benchmarks.relayers`.

Each relayer is held to a fixed share of a core, as if it had a slow machine of its own. So the relayers set
the pace, and not the few cores that the whole cluster shares here.
"""

import os
import signal
import statistics
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from benchmarks.measuring import MIB, cpu_seconds, digests, expect, peak_memory_bytes, random_bytes, table
from rackmsr.reports import RepairReport
from tests.harness import RunningCluster, running_cluster

_NODE = "rack0-node0"
_SEGMENTS, _SEGMENT_BYTES = 18, 96 * MIB
_COUNTS = (1, 3)
_ROUNDS = 2
_SHARE = 0.08
_TICK_SECONDS = 0.02
# A relayer that has been idle may make up for this much of that time.
_BURST_SECONDS = 0.1


@contextmanager
def _held_to_their_share(pids: Sequence[int]) -> Iterator[None]:
    """Stops each process while it has used more than its share. Unlike a cgroup, this needs no privilege."""
    done = threading.Event()

    def govern() -> None:
        allowed, stopped, last = {pid: cpu_seconds([pid]) for pid in pids}, set(), time.monotonic()
        while not done.wait(_TICK_SECONDS):
            passed, last = (now := time.monotonic()) - last, now
            for pid in pids:
                used = cpu_seconds([pid])
                allowed[pid] = min(allowed[pid] + passed * _SHARE, used + _BURST_SECONDS * _SHARE)
                if (used > allowed[pid]) != (pid in stopped):
                    os.kill(pid, signal.SIGCONT if pid in stopped else signal.SIGSTOP)
                    stopped ^= {pid}

    (governor := threading.Thread(target=govern)).start()
    try:
        yield
    finally:
        done.set()
        governor.join()
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


def _busiest_share(report: RepairReport) -> float:
    """In the rack where it is largest."""
    racks: dict[str, list[int]] = {}
    for relayer in report.relayers:
        racks.setdefault(relayer.rack, []).append(relayer.payload_bytes)
    return max(max(carried) / sum(carried) for carried in racks.values())


def _rebuild(cluster: RunningCluster, count: int) -> tuple[float, float, float, float]:
    """Seconds, the busiest relayer's share of its rack's bytes, and the most of a core and of memory."""
    cluster.fault("kill", *(member.name for member in cluster.launcher.config().members("relayer")))
    expect(not cluster.up(relayers=count).down, "every relayer has started afresh")
    pids = [cluster.pid(relayer.name) for relayer in cluster.client.status().relayers]
    before = digests(cluster.shard_files(_NODE))
    cluster.fault("wipe", _NODE)
    cluster.client.repair()  # Compiles the programs and opens the connections.
    cluster.fault("wipe", _NODE)
    os.sync()
    with _held_to_their_share(pids):
        used = [cpu_seconds([pid]) for pid in pids]
        report = cluster.client.repair()
        most = max(cpu_seconds([pid]) - earlier for pid, earlier in zip(pids, used, strict=True))
    expect(digests(cluster.shard_files(_NODE)) == before, "the shards are rebuilt")
    expect(report.cross_rack_payload_bytes == report.cut_set_bound_bytes, "at the cut-set bound")
    return report.seconds, _busiest_share(report), most / report.seconds, max(map(peak_memory_bytes, pids))


def main() -> None:
    with running_cluster(scrub_bytes_per_second=0) as cluster:
        data = random_bytes(_SEGMENT_BYTES)
        for number in range(_SEGMENTS):
            cluster.client.put(str(number), data)
        cluster.client.pack()
        rounds = [[_rebuild(cluster, count) for count in _COUNTS] for _ in range(_ROUNDS)]
    rows = []
    for place, count in enumerate(_COUNTS):
        took, busiest, core, memory = zip(*(each[place] for each in rounds), strict=True)
        speeds = ", ".join(f"{each[0][0] / each[place][0]:.2f}×" for each in rounds)
        shares = f"{max(busiest):.0%}", f"{max(core):.1%}"
        rows.append((count, f"{statistics.median(took):.1f}", speeds, *shares, f"{max(memory) / MIB:.0f}"))
    print(f"A wiped node with shards of {_SEGMENTS} segments; each relayer has {_SHARE:.0%} of a core.\n")
    header = ("Relayers in a rack", "Seconds", "Speed, each round", "Busiest, of its rack's bytes")
    print(table((*header, "Busiest, of a core", "Peak MiB of one"), rows))


if __name__ == "__main__":
    main()
