"""What the unit and `serve host` must bear, with no systemd running."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import psycopg

from rackmsr_deploy.config import addresses
from rackmsr_deploy.hosts import listening
from rackmsr_deploy.processes.registry import Processes
from tests.deploy.hosts import unit
from tests.harness import COMMAND_SECONDS, rackmsr, wait_until
from tests.postgres import binaries, running_server
from tests.support import require

TOPOLOGY = """
driver = "hosts"
data_dir = "{root}/data"
catalog = "{catalog}"
code = {{ racks = 2, nodes_per_rack = 1, k = 1 }}
coordinators.coordinator0 = "127.0.0.1:{0}"
racks.rack0 = {{ relayer = "127.0.0.1:{1}", nodes.rack0-node0.address = "127.0.0.1:{2}" }}
racks.rack1 = {{ relayer = "127.0.0.1:{3}", nodes.rack1-node0.address = "127.0.0.1:{4}" }}
"""


def host_folder(root, catalog="sqlite"):
    ports = addresses.free_ports()
    text = TOPOLOGY.format(*(next(ports) for _ in range(5)), root=root, catalog=catalog)
    (root / "cluster.toml").write_text(text)
    rackmsr("init", "--dir", root)
    return root / "hosts" / "127.0.0.1"


@contextmanager
def running(command, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    with subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL) as service:
        try:
            yield service
        finally:
            service.terminate()
            service.wait(COMMAND_SECONDS)


def test_systemd_accepts_the_unit(tmp_path):
    require(shutil.which("systemd-analyze"), "systemd-analyze (Debian's package systemd)")
    installed = tmp_path / unit.UNIT.name
    installed.write_text(unit.UNIT.read_text().replace(unit.PROGRAM, sys.executable))
    result = subprocess.run(["systemd-analyze", "verify", installed], capture_output=True, text=True)
    # A setting that it cannot read is only a warning.
    assert (result.returncode, [line for line in result.stderr.splitlines() if "rackmsr" in line]) == (0, [])


def test_the_unit_depends_on_no_disk_and_on_no_single_process():
    settings = unit.settings()
    assert not settings.keys() & {"RequiresMountsFor", "Requires", "BindsTo", "ReadWritePaths", "BindPaths"}
    assert (settings["ProtectSystem"], settings["OOMPolicy"]) == ("full", "continue")


def test_reloads_while_it_starts_do_not_end_it(tmp_path):
    run = tmp_path / "run"
    with running(unit.command_line(host_folder(tmp_path)), RUNTIME_DIRECTORY=run) as service:
        wait_until(lambda: Path(psutil.Process(service.pid).exe()).samefile(sys.executable), what="Python")

        def serves():
            service.send_signal(signal.SIGHUP)
            assert service.poll() is None
            return list(listening.by_name(run).values()) == [True] * 5

        wait_until(serves, 60, "every role")
    assert service.returncode == 0


def test_the_catalog_is_reached_over_tls_from_a_home_that_is_closed(tmp_path):
    """As under the first release's unit, whose ProtectHome=yes makes /home a folder that nobody may enter."""
    require(binaries() and os.geteuid() == 0, "root and a PostgreSQL server")
    (tmp_path / "home").mkdir(mode=0)
    with (
        running_server() as server,
        psycopg.connect(url := server.new_database(), autocommit=True) as database,
    ):
        [data] = database.execute("SHOW data_directory").fetchone()
        request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=db -keyout server.key -out server.crt"
        subprocess.run(["openssl", *request.split()], cwd=data, check=True, capture_output=True)
        shutil.chown(Path(data, "server.key"), "postgres")
        database.execute("ALTER SYSTEM SET ssl = on")
        database.execute("SELECT pg_reload_conf()")
        wait_until(lambda: database.execute("SHOW ssl").fetchone() == ("on",), what="TLS at the server")

        command = ["setpriv", "--bounding-set=-all", "--inh-caps=-all", sys.executable, "-m", "rackmsr_cli"]
        command += ["serve", "coordinator", "--dir", host_folder(tmp_path, url)]
        with running(command, HOME=tmp_path / "home" / "rackmsr"):
            others = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)"
            others += " WHERE backend_type = 'client backend' AND pid != pg_backend_pid() AND query != ''"
            assert wait_until(lambda: database.execute(others).fetchall(), 60, "a query") == [(True,)]


# Each process is named by a file that holds its digest. "stuck" outlives SIGTERM, as on a hung disk.
SUPERVISE = """
import sys
from pathlib import Path
from rackmsr_deploy.hosts.supervisor import supervise
from rackmsr_deploy.processes.registry import Launch

def launch(file):
    script = "[ $0 = stuck ] && trap '' TERM; touch $0.ready; while sleep 0.1; do :; done"
    return Launch(file.name, ["sh", "-c", script, file.name], {}, file.read_text(), ())

root = Path(sys.argv[1])
supervise(root / "run", lambda: [launch(root / name) for name in ("stuck", "changed", "crashed")])
"""


def test_a_process_that_does_not_end_holds_up_no_other(tmp_path):
    processes, names = Processes(tmp_path / "run"), ("stuck", "changed", "crashed")

    def replaced(name):
        return processes.find(name) not in (None, before[name])

    for name in names:
        (tmp_path / name).write_text("old")
    with running([sys.executable, "-c", SUPERVISE, tmp_path]) as service:
        wait_until(lambda: len(list(tmp_path.glob("run/*.ready"))) == 3 and all(map(processes.find, names)))
        before = {name: processes.find(name) for name in names}
        for name in ("stuck", "changed"):
            (tmp_path / name).write_text("new")
        service.send_signal(signal.SIGHUP)
        before["crashed"].kill()
        wait_until(lambda: replaced("changed") and replaced("crashed"), what="the others' return")
        assert processes.find("stuck") == before["stuck"]
        before["stuck"].kill()
        wait_until(lambda: replaced("stuck"), what="its return, once it has ended")
        processes.hold("kill", ["stuck"])
    assert service.returncode == 0 and not any(map(processes.find, names))
