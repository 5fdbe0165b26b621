"""Repair traffic on live clusters, for scattered losses and many codes: `python -m benchmarks.traffic`.

Fails unless every measurement equals the planner's prediction, and the bound wherever the paper says so.
"""

import argparse

from benchmarks.measuring import MIB, expect, random_bytes, table
from rackmsr.reports import RepairReport
from rackmsr_codec import Profile
from rackmsr_deploy.demo import STRATEGIES, measure_repair
from tests.codec.intact import cost_with_intact_helpers
from tests.harness import RunningCluster, running_cluster
from tests.support import digests

GRID = [
    Profile(6, 3, 12),
    Profile(6, 3, 12, family="compact"),
    Profile(6, 3, 13),
    Profile(6, 3, 14, family="compact"),
    Profile(6, 3, 10, helpers=4, family="compact"),
    Profile(6, 3, 9),
    Profile(6, 3, 12, helpers=4),
    Profile(4, 2, 4),
    Profile(7, 2, 9, helpers=5, family="compact"),
    Profile(12, 2, 18),
    Profile(5, 4, 13),
    Profile(4, 5, 10),
    Profile(8, 3, 12),
    Profile(9, 1, 6, family="compact"),
    Profile(16, 1, 12),
]

# Shards of the default code that are lost, and that are away.
SCATTERED = {
    "One lost, one away in another rack": ([0], [10]),
    "One lost, one away in its rack": ([0], [1]),
    "One lost in each of two racks": ([0, 10], []),
    "Two and one": ([0, 1, 10], []),
    "One in each of three racks": ([0, 4, 10], []),
    "Two and two": ([0, 1, 10, 11], []),
    "One in each of four racks": ([0, 4, 10, 17], []),
}

_OBJECT = random_bytes(300_003)


def _repair(cluster: RunningCluster, profile: Profile, nodes: list[str], strategy: str) -> RepairReport:
    """Wipe the nodes and repair them, checking the result and the prediction."""
    before = digests(cluster, nodes)
    cluster.fault("wipe", *nodes)
    predicted = cluster.client.repair(strategy, dry_run=True)
    report = cluster.client.repair(strategy)
    where = f"{profile.flags}, {', '.join(nodes)} lost, {strategy}"
    expect(digests(cluster, nodes) == before, f"the shards are rebuilt ({where})")
    expect(report.cross_rack_payload_bytes == predicted.predicted_bytes, f"it is as predicted ({where})")
    return report


def _shards(count: int, report: RepairReport, lost: int) -> float:
    """Bytes as shards for each segment."""
    return count * lost / report.rebuilt_bytes


def _fill(cluster: RunningCluster, profile: Profile) -> None:
    """Racks rotate, so that with one object a rack, a damaged rack takes every position in the code."""
    for number in range(profile.racks):
        cluster.client.put(f"object{number}", _OBJECT)


def _names(shards: list[int]) -> list[str]:
    return [f"rack{shard // 3}-node{shard % 3}" for shard in shards]


def measure(profile: Profile) -> list[list[str]]:
    layout = f"{profile.racks}×{profile.nodes_per_rack}"
    shape = f"{layout}, k={profile.k}, {profile.helpers} helpers, {profile.family}"
    rows = []
    with running_cluster(**vars(profile), scrub_bytes_per_second=0) as cluster:
        _fill(cluster, profile)
        for lost in range(1, profile.nodes_per_rack + 1):
            nodes, where = [f"rack0-node{number}" for number in range(lost)], f"{profile.flags}, {lost} lost"
            reports = [_repair(cluster, profile, nodes, strategy) for strategy in STRATEGIES]
            auto, rack, plain = (_shards(each.cross_rack_payload_bytes, each, lost) for each in reports)
            expect(auto <= min(rack, plain), f"auto is the cheapest ({where})")
            if lost <= profile.nodes_per_rack - profile.k % profile.nodes_per_rack:
                met = reports[0].cross_rack_payload_bytes == reports[0].cut_set_bound_bytes
                expect(met, f"the bound is met ({where})")
            figures = (lost, profile.helpers * lost / profile.slices, auto, rack, plain)
            case = ", ".join(each.case for each in reports[0].cases)
            first = [shape, case, str(profile.subpacketization)] if lost == 1 else ["", case, ""]
            rows.append([*first, *(f"{figure:.4g}" for figure in figures)])
    return rows


def measure_scattered() -> str:
    profile, rows = Profile(), []
    with running_cluster(scrub_bytes_per_second=0) as cluster:
        _fill(cluster, profile)
        for name, (lost, away) in SCATTERED.items():
            for node in _names(away):
                cluster.fault("kill", node)
            reports = [_repair(cluster, profile, _names(lost), strategy) for strategy in STRATEGIES]
            for node in _names(away):
                cluster.fault("restore", node)
            sent = [_shards(each.cross_rack_payload_bytes, each, len(lost)) for each in reports]
            read = [_shards(each.helper_read_bytes, each, len(lost)) for each in reports[:2]]
            intact = cost_with_intact_helpers(profile, lost, away) / profile.subpacketization
            rows.append([name, *(f"{figure:.4g}" for figure in (sent[0], intact, *sent[1:], *read))])
    return table(["Loss", "auto", "Intact helpers only*", "rack", "plain", "Read, auto", "Read, rack"], rows)


def measure_in_containers() -> str:
    """One node in each of two racks, counted by the ledger and by the kernel at those racks' interfaces."""
    nodes = _names(SCATTERED["One lost in each of two racks"][0])
    with running_cluster(docker=True, scrub_bytes_per_second=0) as cluster:
        cluster.client.put("object", data := random_bytes(96 * MIB))
        cluster.fault("wipe", *nodes)
        run = measure_repair(cluster.launcher, cluster.client, [node.split("-")[0] for node in nodes], "auto")
        # With two other racks gone, every shard that is left is needed, the rebuilt ones included.
        cluster.fault("kill", "rack1", "rack2")
        expect(cluster.client.get("object") == data, "the object reads back")
    counts = run.report.cross_rack_payload_bytes, run.report.cross_rack_wire_bytes, run.host_received or 0
    expect(abs(counts[2] / counts[1] - 1) < 0.02, f"the kernel counts what the ledger does: {counts}")
    rows = [[f"{count:,}" for count in counts], [f"{_shards(c, run.report, len(nodes)):.3f}" for c in counts]]
    return table(["", "Payload", "Whole messages", "Kernel"], [["Bytes", *rows[0]], ["Shards", *rows[1]]])


def measure_grid() -> str:
    rows = [row for profile in GRID for row in measure(profile)]
    return table(["Code", "Case", "l", "Lost", "Bound", "auto", "rack", "plain"], rows, text_columns=2)


def main() -> None:
    parts = {"scattered": measure_scattered, "docker": measure_in_containers, "grid": measure_grid}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append", help="by default, all but docker")
    for name in parser.parse_args().only or ["scattered", "grid"]:
        print(parts[name](), end="\n\n")


if __name__ == "__main__":
    main()
