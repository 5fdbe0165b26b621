"""One run: rounds of faults under load, each followed by a wait for the cluster to heal itself."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

from rackmsr import Client, Unavailable
from tests.chaos.checker import is_linearizable
from tests.chaos.clients import Workload
from tests.harness import running_cluster, wait_until
from tests.support import COLLECT_SECONDS, file_count, flip, journal_nodes

_CLIENTS = 4
_ROUND = 10 * ["kill"] + 5 * ["pause"] + 3 * ["isolate"] + 3 * ["wipe"] + 4 * ["corrupt"]
_LONGEST_GAP_SECONDS = 0.8
_HEAL_SECONDS = 240
_PACK_SECONDS = 1.0
_STEPS_PER_FAULT = 200
# However slow the machine, the first fault finds data to damage and the checker a history to check.
_WARM_UP_OPERATIONS = 150
_HEALING = {
    "auto_repair": True,
    "repair_delay_seconds": 1,
    "scrub_interval_seconds": 5,
    "scrub_bytes_per_second": 64 << 20,
    "segment_bytes": 1 << 20,
}


@dataclass
class Result:
    faults: Counter
    operations: Counter
    keys: int
    violations: list[str]


def run(seed, faults, say=print, **options):
    """The seed fixes the faults and each client's choices, though not how they interleave."""
    say(f"seed {seed}")
    with running_cluster(**_HEALING, **options) as cluster:
        status = cluster.client.status()
        workload = Workload(seed, status.profile.k * (512 << 10))
        nemesis = Nemesis(cluster, random.Random(seed))
        for first in range(0, faults, len(_ROUND)):
            count, done = min(len(_ROUND), faults - first), threading.Event()
            with ThreadPoolExecutor(_CLIENTS + 1) as pool:
                chances = [random.Random(f"{seed} {first} {number}") for number in range(_CLIENTS)]
                clients = [pool.submit(_work, cluster, workload, chance, count, done) for chance in chances]
                clients.append(pool.submit(_pack, cluster, count, done))
                try:
                    wait_until(lambda: workload.counts.total() >= _WARM_UP_OPERATIONS, _HEAL_SECONDS)
                    nemesis.strike(count)
                finally:
                    done.set()
                    nemesis.restore_all()
            for client in clients:
                client.result()
            nemesis.wait_until_healed()
            say(f"{nemesis.counts.total()} faults, healed; operations: {dict(workload.counts)}")

        for key in list(workload.histories):
            workload.read(cluster.client, key)
        violations = workload.wrong + [
            f"{key}: no order explains {history}"
            for key, history in workload.histories.items()
            if not is_linearizable(history)
        ]
        scrub = cluster.client.scrub()
        if scrub.corrupt_shards or scrub.missing_shards:
            violations.append(f"healthy, yet {scrub}")
        _emptied(cluster)  # The deletes themselves are not part of the wait.
        wait_until(lambda: _emptied(cluster), COLLECT_SECONDS, "the return of all space")
    return Result(nemesis.counts, workload.counts, len(workload.histories), violations)


def _work(cluster, workload, chance, faults, done):
    with Client.open(cluster.dir) as store:
        for _ in range(faults * _STEPS_PER_FAULT):
            if done.is_set():
                return
            workload.step(store, chance)


def _pack(cluster, faults, done):
    """Far more often than the cluster would by itself, so that faults strike packing and compaction too."""
    with Client.open(cluster.dir) as store:
        for _ in range(faults):
            if done.wait(_PACK_SECONDS):
                return
            with suppress(Unavailable):
                store.pack()


def _emptied(cluster):
    for found in cluster.client.list():
        cluster.client.delete(found.key)
    cluster.client.pack()
    return file_count(cluster) == 0 and not journal_nodes(cluster)


class Nemesis:
    """Any process may be stopped for a while. Data is destroyed only as far as a bare quorum can bear."""

    def __init__(self, cluster, chance):
        status = cluster.client.status()
        self.counts = Counter()
        self._cluster = cluster
        self._chance = chance
        self._margin = status.write_quorum - status.profile.k
        self._most_out = status.profile.racks * status.profile.nodes_per_rack - status.profile.k
        self._roles = [
            cluster.nodes,
            [f"{rack.name}-relayer" for rack in status.racks],
            [coordinator.name for coordinator in status.coordinators],
        ]
        self._out = []
        self._rotten = {}

    def strike(self, count):
        chance = self._chance
        doomed = chance.sample(self._roles[0], self._margin)
        for kind in chance.sample(_ROUND, count):
            if kind == "corrupt":
                self._corrupt(chance.choice(doomed), chance.random(), chance.getrandbits(32))
            elif kind == "wipe":
                self._cluster.fault(kind, chance.choice(doomed))
            else:
                name = chance.choice(chance.choices(self._roles, [6, 2, 1])[0])
                if name in self._out:
                    self._restore(name)
                self._cluster.fault(kind, name)
                self._out.append(name)
            self.counts[kind] += 1
            time.sleep(chance.uniform(0, _LONGEST_GAP_SECONDS))
            # With its coordinator out the cluster shows little, so that comes back first.
            for name in sorted(self._out, key=lambda name: name not in self._roles[2]):
                if name in self._roles[2] or len(self._out) >= self._most_out or chance.random() < 0.3:
                    self._restore(name)

    def restore_all(self):
        for name in list(self._out):
            self._restore(name)

    def wait_until_healed(self):
        """Nothing here asks for a repair or a scrub."""

        def still_rotten(path):
            with suppress(FileNotFoundError):
                return path.read_bytes() == self._rotten[path]

        def healed():
            if any(map(still_rotten, self._rotten)):
                return False
            status = self._cluster.client.status()
            return status.health == "healthy" and all(node.state == "up" for node in status.nodes)

        wait_until(healed, _HEAL_SECONDS, "healing")
        self._rotten.clear()

    def _restore(self, name):
        self._cluster.fault("restore", name)
        self._out.remove(name)

    def _corrupt(self, node, share, offset):
        files = wait_until(lambda: self._cluster.shard_files(node) or self._let_it_fill(), _HEAL_SECONDS)
        with suppress(FileNotFoundError):
            path = files[int(share * len(files))]
            flip(path, offset)
            self._rotten[path] = path.read_bytes()

    def _let_it_fill(self):
        """An empty node has nothing to corrupt until clients or repairs can reach it."""
        self.restore_all()
