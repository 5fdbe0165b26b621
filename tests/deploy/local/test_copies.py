"""A folder acts only on the processes that were started from it, wherever it or a copy of it goes."""

import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from rackmsr import Client, Unavailable
from rackmsr_deploy.config.options import Options
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.lifecycle import saving
from rackmsr_deploy.lifecycle.launcher import Cluster
from tests.harness import TINY, RunningCluster, refusal
from tests.support import content, mounted

LARGE = content(2 << 20)


@pytest.fixture(scope="module")
def original(start_module_cluster):
    cluster = start_module_cluster(**TINY)
    cluster.client.put("kept", LARGE)
    return cluster


def pids(cluster):
    return {member.name: cluster.pid(member.name) for member in cluster.launcher.config().members()}


def addresses(cluster):
    return {address for member in cluster.launcher.config().members() for address in member.addresses}


def copy_of(folder, target):
    subprocess.run(["cp", "-a", folder, target], check=True)
    return RunningCluster(target)


@contextmanager
def moved(cluster, target):
    shutil.move(cluster.dir, target)
    try:
        yield RunningCluster(target)
    finally:
        shutil.move(target, cluster.dir)


@pytest.mark.parametrize("made_by", ["this release", "the first release"])
def test_nothing_done_through_a_copy_touches_the_original(original, tmp_path, made_by):
    if made_by == "the first release":
        (original.dir / "origin.json").unlink(missing_ok=True)
    before, copy = pids(original), copy_of(original.dir, tmp_path / "copy")
    said = f"is a copy of {original.dir}, and is not running"
    assert said in refusal(copy.cli("rm", "kept", check=False))
    with pytest.raises(Unavailable, match=said):
        Client.open(copy.dir)
    for kind in ("kill", "wipe", "restore"):
        with pytest.raises(DeployError, match=said):
            copy.fault(kind, "rack0-node0")
    assert not any(pids(copy).values())
    assert "was left as it is" in copy.cli("down", "--destroy").stdout
    assert not copy.dir.exists()
    assert not original.up().down and pids(original) == before
    assert original.client.get("kept") == LARGE


def test_up_makes_a_copy_a_cluster_of_its_own(original, tmp_path):
    original.down()
    copy = copy_of(original.dir, tmp_path / "copy")
    try:
        assert f"was a copy of {original.dir}" in copy.cli("up").stderr
        assert not original.up().moved and not addresses(original) & addresses(copy)
        for name in ("cluster.token", "client.token"):
            assert (copy.dir / "secrets" / name).read_text() != (original.dir / "secrets" / name).read_text()
        assert copy.client.get("kept") == LARGE
        copy.client.delete("kept")
        copy.client.put("new", LARGE)
        assert {node.address for node in copy.client.status().nodes} < addresses(copy)
    finally:
        copy.destroy()
    assert [found.key for found in original.client.list()] == ["kept"]
    assert original.client.get("kept") == LARGE and original.client.status().health == "healthy"


def test_a_running_folder_is_renamed_linked_to_and_handed_out(original, tmp_path):
    before, copy = pids(original), copy_of(original.dir, tmp_path / "copy")
    (tmp_path / "far").mkdir()
    with moved(original, tmp_path / "far" / "renamed") as renamed:
        with pytest.raises(Unavailable, match=f"is a copy of {renamed.dir}"):
            Client.open(copy.dir)
        with Client.open(renamed.dir) as store, ThreadPoolExecutor(16) as pool:
            store.put("after", LARGE)
            assert all(pool.map(lambda key: store.get(key) == LARGE, ["kept", "after"] * 8))
        assert not original.dir.exists()
        (tmp_path / "link").symlink_to(renamed.dir)
        linked = RunningCluster(tmp_path / "link")
        assert linked.up().status.health == "healthy" and pids(linked) == before

    (tmp_path / "handed" / "secrets").mkdir(parents=True)
    for name in ("client.json", "secrets/client.token"):
        shutil.copy(original.dir / name, tmp_path / "handed" / name)
    with Client.open(tmp_path / "handed") as store:
        store.delete("after")


def test_a_folder_moves_to_another_file_system(original, tmp_path):
    before = addresses(original)
    with mounted(tmp_path, "size=256m"), moved(original, tmp_path / "moved") as elsewhere:
        try:
            with pytest.raises(Unavailable, match="is not running"):
                Client.open(elsewhere.dir)
            assert elsewhere.up().status.health == "healthy" and addresses(elsewhere) == before
            with Client.open(elsewhere.dir) as store:
                assert store.get("kept") == LARGE
        finally:
            elsewhere.down()
    assert not original.up().down


@pytest.mark.parametrize("shared", ["catalog", "data_dir", "link", "docker", "unstamped docker"])
def test_a_copy_that_would_share_with_its_original_is_refused_by_name(tmp_path, shared):
    url, disks = "postgresql://me@127.0.0.1:1/none", tmp_path / "disks"
    first = Cluster(tmp_path / "first")
    first.init(Options(**TINY, catalog=url if shared == "catalog" else None, docker="docker" in shared))
    if shared == "data_dir":
        first.folder.config.write_text(first.folder.config.read_text().replace('"data"', f'"{disks}"'))
    elif shared == "link":
        disks.mkdir()
        first.folder.data.symlink_to(disks)
    saving.save(first.folder, first.config())  # As `up` does, short of starting anything.
    if shared != "unstamped docker":
        first.folder.stamp()
    copy = copy_of(first.folder.root, tmp_path / "copy")
    name = "Docker containers and volumes" if "docker" in shared else url if shared == "catalog" else disks
    with pytest.raises(DeployError, match=f"is a copy of {first.folder.root}, and would share .*{name}"):
        copy.up()
    assert not (copy.dir / "run").exists()
    Client.open(first.folder.root).close()
