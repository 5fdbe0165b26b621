"""How long one node takes to repair with each strategy, on containers with and without slow rack links.

python -m benchmarks.links [--mebibytes 256] [--rounds 3] [--link 100mbit] [--json]
"""

import argparse
import hashlib
import json
import random
import statistics
import sys
from dataclasses import asdict, dataclass

from rackmsr_deploy.demo import STRATEGIES, Run, measure_repair
from rackmsr_deploy.errors import DeployError
from tests.harness import running_cluster

UNSHAPED = "none"

_RACK = "rack1"
_NODE = "rack1-node0"


@dataclass(frozen=True)
class Row:
    """Medians over the rounds. `auto_speedup` is this strategy's time over auto's."""

    link: str
    strategy: str
    seconds: float
    fastest_seconds: float
    slowest_seconds: float
    auto_speedup: float
    cross_rack_wire_bytes: int
    kernel_received_bytes: int


def measure(
    mebibytes: int = 256, rounds: int = 3, links: tuple[str, ...] = ("100mbit", UNSHAPED)
) -> list[Row]:
    """On the default profile. Raises if the object does not read back as it was put."""
    generator = random.Random(0)
    data = b"".join(generator.randbytes(1 << 20) for _ in range(mebibytes))
    return [row for link in links for row in _measure_link(data, rounds, link)]


def _measure_link(data: bytes, rounds: int, link: str) -> list[Row]:
    runs: dict[str, list[Run]] = {strategy: [] for strategy in STRATEGIES}
    with running_cluster(docker=True, rack_bandwidth=link, scrub_bytes_per_second=0) as cluster:
        cluster.client.put("object", data)
        # The strategies take turns, so that a busy spell of the machine does not fall on one of them.
        for _ in range(rounds):
            for strategy in STRATEGIES:
                cluster.fault("wipe", _NODE)
                runs[strategy].append(measure_repair(cluster.launcher, cluster.client, [_RACK], strategy))
        # With two other racks gone, every shard that is left is needed, the rebuilt ones included.
        cluster.fault("kill", "rack0", "rack2")
        if hashlib.sha256(cluster.client.get("object")).digest() != hashlib.sha256(data).digest():
            raise AssertionError("the object changed")

    times = {strategy: [run.report.seconds for run in runs[strategy]] for strategy in STRATEGIES}
    return [
        Row(
            link,
            strategy,
            statistics.median(times[strategy]),
            min(times[strategy]),
            max(times[strategy]),
            statistics.median(times[strategy]) / statistics.median(times["auto"]),
            statistics.median_low(run.report.cross_rack_wire_bytes for run in runs[strategy]),
            statistics.median_low(run.host_received or 0 for run in runs[strategy]),
        )
        for strategy in STRATEGIES
    ]


def table(rows: list[Row]) -> str:
    lines = [
        "| Rack link | Strategy | Seconds (range) | auto is faster by | Ledger, MiB | Kernel, MiB |",
        "|---|---|--:|--:|--:|--:|",
    ]
    for row in rows:
        cells = (
            "unshaped" if row.link == UNSHAPED else row.link,
            row.strategy,
            f"{row.seconds:.2f} ({row.fastest_seconds:.2f}–{row.slowest_seconds:.2f})",
            "" if row.strategy == "auto" else f"{row.auto_speedup:.2f}×",
            f"{row.cross_rack_wire_bytes / 2**20:.1f}",
            f"{row.kernel_received_bytes / 2**20:.1f}",
        )
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mebibytes", type=int, default=256, help="the size of the object")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--link", action="append", help=f"a rate such as 100mbit, or {UNSHAPED}")
    parser.add_argument("--json", action="store_true")
    given = parser.parse_args()
    if min(given.mebibytes, given.rounds) < 1:
        parser.error("--mebibytes and --rounds must be at least 1")
    try:
        rows = measure(given.mebibytes, given.rounds, tuple(given.link or ("100mbit", UNSHAPED)))
    except DeployError as error:
        sys.exit(str(error))
    print(json.dumps([asdict(row) for row in rows], indent=2) if given.json else table(rows))


if __name__ == "__main__":
    main()
