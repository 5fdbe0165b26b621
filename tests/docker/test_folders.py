"""What a folder does to its containers: it renews their certificates, and a copy of it leaves them alone."""

import shutil
import ssl

import pytest

from rackmsr import Client
from rackmsr_deploy.config import addresses
from tests.harness import TINY, RunningCluster, refusal, wait_until


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    cluster = start_module_cluster(**TINY, docker=True, tls=True)
    cluster.client.put("kept", b"through it all")
    return cluster


def starts(cluster, engine):
    names = cluster.launcher.folder.inventory().containers.values()
    return [engine.containers.get(name).attrs["State"]["StartedAt"] for name in names]


def test_certificates_are_renewed_in_running_containers(cluster, engine):
    folder, before = cluster.launcher.folder, starts(cluster, engine)
    old = folder.certificate("coordinator0").read_text()
    cluster.cli("up", "--renew-certificates")
    served = ssl.get_server_certificate(addresses.split(cluster.address("coordinator0")))
    assert served == folder.certificate("coordinator0").read_text() != old
    rack = engine.containers.get(folder.inventory().containers["rack0"])
    wait_until(lambda: rack.logs().count(b"took up a new certificate") == 2)
    assert starts(cluster, engine) == before


def test_a_copy_leaves_the_containers_alone_wherever_the_original_goes(cluster, engine, tmp_path):
    before = starts(cluster, engine)
    copy = RunningCluster(shutil.copytree(cluster.dir, tmp_path / "copy"))
    for command in (["rm", "kept"], ["up"], ["fault", "kill", "rack0"]):
        assert f"is a copy of {cluster.dir}" in refusal(copy.cli(*command, check=False))
    (tmp_path / "far").mkdir()
    renamed = cluster.dir.rename(tmp_path / "far" / "renamed")
    try:
        copy.cli("down", "--destroy")
        with Client.open(renamed) as store:
            assert store.get("kept") == b"through it all"
    finally:
        renamed.rename(cluster.dir)
    assert not copy.dir.exists() and starts(cluster, engine) == before
