"""Measured repair traffic for a grid of codes, each on a live cluster: `python -m benchmarks.traffic`.

Fails unless every measurement equals the planner's prediction, and the bound wherever the paper says so.
"""

from benchmarks.measuring import expect, random_bytes, table
from rackmsr_codec import Profile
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

_OBJECT = random_bytes(200_003)


def _repair(cluster: RunningCluster, profile: Profile, lost: int, strategy: str) -> tuple[float, str]:
    """Shards across racks for each segment, and the case that applied."""
    nodes = [f"rack0-node{number}" for number in range(lost)]
    before = digests(cluster, nodes)
    cluster.fault("wipe", *nodes)
    predicted = cluster.client.repair(strategy, dry_run=True)
    report = cluster.client.repair(strategy)
    where = f"{profile.flags}, {lost} lost, {strategy}"
    expect(digests(cluster, nodes) == before, f"the shards are rebuilt ({where})")
    expect(report.cross_rack_payload_bytes == predicted.predicted_bytes, f"it is as predicted ({where})")
    if strategy == "auto" and lost <= profile.nodes_per_rack - profile.k % profile.nodes_per_rack:
        expect(report.cross_rack_payload_bytes == report.cut_set_bound_bytes, f"the bound is met ({where})")
    return report.cross_rack_payload_bytes * lost / report.rebuilt_bytes, ", ".join(
        c.case for c in report.cases
    )


def measure(profile: Profile) -> list[list[str]]:
    layout = f"{profile.racks}×{profile.nodes_per_rack}"
    shape = f"{layout}, k={profile.k}, {profile.helpers} helpers, {profile.family}"
    rows = []
    with running_cluster(**vars(profile), scrub_bytes_per_second=0) as cluster:
        # Racks rotate, so that with one object a rack, the host takes every position in the code.
        for number in range(profile.racks):
            cluster.client.put(f"object{number}", _OBJECT)
        for lost in range(1, profile.nodes_per_rack + 1):
            (auto, case), (rack, _), (plain, _) = (
                _repair(cluster, profile, lost, s) for s in ("auto", "rack", "plain")
            )
            expect(auto <= min(rack, plain), f"auto is the cheapest ({profile.flags}, {lost} lost)")
            figures = (lost, profile.helpers * lost / profile.slices, auto, rack, plain)
            first = [shape, case, str(profile.subpacketization)] if lost == 1 else ["", case, ""]
            rows.append([*first, *(f"{figure:.4g}" for figure in figures)])
    return rows


def main() -> None:
    rows = [row for profile in GRID for row in measure(profile)]
    print(table(["Code", "Case", "l", "Lost", "Bound", "auto", "rack", "plain"], rows, text_columns=2))


if __name__ == "__main__":
    main()
