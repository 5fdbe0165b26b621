"""A process's log stays bounded while it runs, and its disk may fill up."""

import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from rackmsr_deploy.config.options import Options
from tests.harness import TINY, RunningCluster, wait_until
from tests.support import content, mounted

PAST_THE_BOUND = 17 << 20


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = RunningCluster(tmp_path_factory.mktemp("logs") / "cluster")
    cluster.launcher.init(Options(**TINY))
    cluster.launcher.folder.logs.mkdir()
    with mounted(cluster.launcher.folder.logs, "size=1m,nr_inodes=32"), pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONFAULTHANDLER", "1")
        try:
            cluster.up()
            yield cluster
        finally:
            cluster.down()


def test_logs_rotate_while_the_cluster_runs_and_still_catch_a_crash(cluster):
    logs = [cluster.launcher.folder.log(name) for name in ("rack0-node0", "coordinator0", "gateway")]
    for size in (PAST_THE_BOUND, PAST_THE_BOUND + 4096):
        for log in logs:
            os.truncate(log, size)
        for log in logs:
            old = Path(f"{log}.old")
            wait_until(lambda old=old, size=size: old.exists() and old.stat().st_size >= size, 10, "rotation")
            wait_until(log.exists)
    assert all(log.stat().st_size < 1 << 20 for log in logs)
    assert len(list(logs[0].parent.glob("gateway.*"))) == 2

    os.kill(cluster.pid("gateway"), signal.SIGABRT)
    wait_until(lambda: "Fatal Python error: Aborted" in cluster.log("gateway"))


def test_a_full_log_disk_harms_no_role(cluster):
    logs = cluster.launcher.folder.logs
    cluster.down()
    for log in logs.iterdir():
        log.unlink()
    (logs / "coordinator0.log").touch()
    with suppress(OSError):
        (logs / "filler").write_bytes(bytes(2 << 20))
    with suppress(OSError):
        for number in range(32):
            (logs / f"filler{number}").touch()

    assert not cluster.up().down
    cluster.client.put("key", data := content(2 << 20))
    assert cluster.client.get("key") == data
    assert not cluster.log("coordinator0") and not (logs / "rack0-node0.log").exists()

    for filler in logs.glob("filler*"):
        filler.unlink()
    wait_until((logs / "rack0-node0.log").exists)
    cluster.down()
    assert "stopped" in cluster.log("rack0-node0") and "stopped" in cluster.log("coordinator0")
