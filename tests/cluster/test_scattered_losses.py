"""Repairs with helpers that are damaged and losses in several racks, on the default code."""

from contextlib import contextmanager

import pytest

from tests.support import MIB, content, files_of, flip, plant

# Two stripes, the second ragged.
DATA = content(7 * MIB + 5)


class Scene:
    """One segment on a cluster. Shards are named by their index in the code."""

    def __init__(self, cluster):
        self.cluster, self.client = cluster, cluster.client
        self.files = files_of(cluster, lambda: cluster.client.put("file", DATA))
        self.original = self.contents()

    def contents(self):
        return {index: path.read_bytes() for index, (_, path) in self.files.items()}

    def node(self, shard):
        return self.files[shard][0]

    def relayer(self, shard):
        return self.node(shard).split("-")[0] + "-relayer"

    def lose(self, *shards):
        for shard in shards:
            self.files[shard][1].unlink()

    def repair(self):
        report = self.client.repair()
        assert self.contents() == self.original
        return report

    def repair_as_predicted(self):
        """The report, and the shards across racks."""
        predicted, ledger = self.client.repair(dry_run=True), self.ledger()
        report = self.repair()
        assert not report.faults
        assert report.cross_rack_payload_bytes == predicted.cross_rack_payload_bytes == self.ledger() - ledger
        assert report.helper_read_bytes == predicted.helper_read_bytes
        return report, report.cross_rack_payload_bytes * report.rebuilt_shards / report.rebuilt_bytes

    def ledger(self):
        return sum(flow.payload_bytes for flow in self.client.traffic().flows if flow.crosses_racks)

    @contextmanager
    def without(self, *names):
        self.cluster.fault("kill", *names)
        try:
            yield
        finally:
            self.cluster.fault("restore", *names)

    @contextmanager
    def planted(self, bug, name):
        with pytest.MonkeyPatch.context() as monkeypatch:
            plant(monkeypatch, bug, name)
            self.restart(name)
        try:
            yield
        finally:
            self.restart(name)

    def restart(self, name):
        self.cluster.fault("kill", name)
        self.cluster.fault("restore", name)


@pytest.fixture(scope="module")
def scene(start_module_cluster):
    return Scene(start_module_cluster(scrub_bytes_per_second=0))


@pytest.mark.parametrize("away", [1, 4, 16], ids=["own rack", "own group", "elsewhere"])
def test_one_lost_and_one_away(scene, away):
    with scene.without(scene.node(away)):
        scene.lose(0)
        report, shards = scene.repair_as_predicted()
    assert (shards, [case.case for case in report.cases]) == (2.5, ["filtered-words"])
    assert report.cut_set_bound_applies


@pytest.mark.parametrize(
    ("lost", "expected"),
    [((0, 10), 5), ((4, 15, 17), 7.5), ((2, 7, 12), 7.5), ((6, 7, 9, 11), 10), ((0, 1, 2, 12, 13), 12.5)],
)
def test_losses_in_several_racks(scene, lost, expected):
    scene.lose(*lost)
    report, shards = scene.repair_as_predicted()
    assert (shards, [case.case for case in report.cases]) == (expected, ["shared-words"])
    assert report.cut_set_bound_bytes == 2.5 * report.rebuilt_bytes
    assert not report.cut_set_bound_applies


def test_the_bound_is_not_shown_where_it_is_none(scene):
    scene.lose(0, 10)
    printed = scene.cluster.cli("repair", "--dry-run").stdout
    assert "As lone losses" in printed and "Cut-set bound" not in printed
    assert f"shared with {scene.node(10).split('-')[0]}: 1" in " ".join(printed.split())
    scene.repair()
    assert "The bound holds only for losses in one rack" in scene.cluster.cli("traffic").stdout


@pytest.mark.parametrize("shard", [0, 10], ids=["host", "partner that helps too"])
def test_a_damaged_rack_without_its_relayer_is_repaired_as_predicted(scene, shard):
    with scene.without(scene.relayer(shard)):
        scene.lose(0, 1, 10)
        assert scene.repair_as_predicted()[1] > 7.5


@pytest.mark.parametrize("rotten", [11, 16], ids=["partner", "helper"])
def test_a_rotten_shard_is_named_and_rebuilt_too(scene, rotten):
    scene.lose(0, 10)
    flip(scene.files[rotten][1], 0)
    report = scene.repair()
    assert report.rebuilt_shards == 3
    [fault] = report.faults
    assert scene.node(rotten) in fault and "checksum" in fault


@pytest.mark.parametrize(
    ("bug", "shard", "verdict"),
    [
        ("dies_in_mid_repair", 16, "does not answer"),
        ("dies_in_mid_repair", 10, "does not answer"),
        ("damaged_shares", 0, "sent a message that fails its checksum"),
        # Last, since the coordinator then distrusts that relayer for minutes.
        ("wrong_finish", 10, "gives wrong results"),
    ],
    ids=["helper dies", "partner dies", "damaged share", "wrong partner"],
)
def test_a_relayer_that_fails_is_named_and_planned_around(scene, bug, shard, verdict):
    culprit = scene.relayer(shard)
    with scene.planted(bug, culprit):
        scene.lose(0, 10)
        report = scene.repair()
    named = [fault for fault in report.faults if "-relayer" in fault]
    assert named and all(fault.startswith(f"{culprit} {verdict}") for fault in named), report.faults
    assert report.rebuilt_shards == 2
