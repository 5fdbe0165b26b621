"""Status and /metrics when something other than a node's disk is wrong."""

import re
import shutil
from pathlib import Path

import pytest

from rackmsr import NoSpace, Unreachable
from rackmsr_coordinator.reports.conditions import KINDS
from tests.harness import SMALL, TINY, wait_until
from tests.postgres import running_server
from tests.support import MIB, conditions, content, digests, fill, flip, mounted, plant

RUNBOOK = Path(__file__).parents[3] / "docs/runbook.md"
DATA = content(MIB)


def test_each_kind_is_in_its_section_of_the_runbook():
    sections = dict(re.findall(r"^## (.+?)\n(.*?)(?=^## |\Z)", RUNBOOK.read_text(), re.MULTILINE | re.DOTALL))
    assert not [kind for kind, (heading, _) in KINDS.items() if f"`{kind}`" not in sections.get(heading, "")]


def test_gets_go_on_with_a_full_catalog_disk_also_after_restarts(start_cluster, tmp_path):
    cluster = start_cluster(**TINY)
    cluster.client.put("large", DATA)
    cluster.client.put("packed", b"packed")
    cluster.client.pack()
    cluster.client.put("small", b"small")
    cluster.down()
    folder = cluster.catalog_file.parent
    copy = shutil.copytree(folder, tmp_path / "catalog")
    for path in cluster.shard_files("rack0-node0"):
        flip(path, 0)  # A get that finds this cannot note it.
    with mounted(folder, "size=4m"):
        try:
            shutil.copytree(copy, folder, dirs_exist_ok=True)
            [filler] = fill(folder)
            for _ in range(2):
                cluster.down()
                cluster.up()
                assert cluster.client.get_many(["large", "packed", "small"]) == {
                    "large": DATA,
                    "packed": b"packed",
                    "small": b"small",
                }
                with pytest.raises(NoSpace, match="catalog's disk is full"):
                    cluster.client.put("more", b"more")
                assert ("catalog-full", "") in conditions(cluster)
                assert 'rackmsr_condition{kind="catalog-full"' in cluster.client.metrics()
            filler.unlink()
            cluster.client.put("more", b"more")
            wait_until(lambda: ("catalog-full", "") not in conditions(cluster))
        finally:
            cluster.down()


def test_status_and_metrics_answer_with_the_database_down_and_a_coordinator_frozen(start_cluster, postgres):
    with running_server() as server:
        cluster = start_cluster(**TINY, catalog=server.new_database(), coordinators=2)
        cluster.client.put("key", DATA)
        cluster.fault("pause", "coordinator0")
        cluster.fault("kill", "rack0-node0")
        server.crash()
        status = cluster.client.status()
        assert "the catalog does not answer" in status.notes[0] and status.health != "healthy"
        assert [node.state for node in status.nodes] == ["down", "up"]
        assert 'rackmsr_condition{kind="catalog-silent"' in cluster.client.metrics()
        cluster.fault("pause", "coordinator1")
        with pytest.raises(Unreachable):
            cluster.client.status()
        cluster.fault("kill", "coordinator0", "coordinator1")


def test_a_relayer_that_cannot_call_out_is_the_one_that_is_blamed(start_cluster, monkeypatch):
    plant(monkeypatch, "mute", "rack0-relayer")
    cluster = start_cluster(**SMALL)
    for number in range(4):
        cluster.client.put(f"key{number}", DATA)
    before = digests(cluster)
    cluster.fault("wipe", "rack0-node0")
    assert cluster.client.repair().unrecoverable == []
    assert digests(cluster) == before
    assert list(conditions(cluster)) == [("relayer-cut-off", "rack0-relayer")]
    monkeypatch.undo()
    cluster.fault("kill", "rack0-relayer")
    cluster.fault("restore", "rack0-relayer")
    assert not conditions(cluster)


def test_a_folder_that_another_node_has_and_a_damaged_catalog_are_named(start_cluster):
    cluster = start_cluster(**TINY)
    first, second = map(cluster.data_dir, cluster.nodes)
    first.rename(first.with_name("away"))
    first.symlink_to(second)
    assert "another server is using" in conditions(cluster)["disk-failed", "rack0-node0"]
    for path in cluster.catalog_file.parent.iterdir():
        with path.open("r+b") as file:
            file.write(b"?" * path.stat().st_size)
    assert ("catalog-silent", "") in wait_until(lambda: conditions(cluster))
