"""A process forked from a template is as good as one started afresh."""

import json
import os
from contextlib import suppress

import psutil
import pytest

from rackmsr_deploy.processes import forking, launch, template
from rackmsr_deploy.processes.registry import Launch, Processes
from tests.harness import TINY, wait_until

ROLE = """
import json, os, random, signal, sys

LOADED_WITH = os.environ.get("RACKMSR_EARLY")
if __name__ == "__main__":
    said = {
        "name": sys.argv[1],
        "environment": [os.environ.get(name) for name in ("OWN", "INHERITED", "RACKMSR_TOKEN")],
        "early": sys.modules["role"].LOADED_WITH if "role" in sys.modules else "not loaded",
        "input": sys.stdin.read(),
        "chance": random.random(),
        "reaps": signal.getsignal(signal.SIGCHLD) == signal.SIG_DFL,
    }
    print(json.dumps(said), flush=True)
    signal.pause()
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """A function that starts the role above, and returns its process and what it said."""
    (tmp_path / "role.py").write_text(ROLE)
    (tmp_path / "threaded.py").write_text(
        "import threading; threading.Thread(target=threading.Event().wait, daemon=True).start()"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    processes = Processes(tmp_path / "run")

    def start(name, modules=("role",)):
        path = tmp_path / f"{name}.log"
        with path.open("ab") as log:
            processes.fork(Launch(name, launch.python("role", name), {"OWN": name}, "", modules), log)
        wait_until(lambda: path.read_text().endswith("\n"))
        return processes.find(name), json.loads(path.read_text())

    yield start
    processes.stop(processes.names())


def test_each_fork_has_its_own_session_log_environment_and_chance(start, tmp_path, monkeypatch):
    monkeypatch.setenv("INHERITED", "at first")
    monkeypatch.setenv("RACKMSR_TOKEN", "the operator's")
    first, first_said = start("first")
    monkeypatch.delenv("INHERITED")
    second, second_said = start("second")
    assert first.ppid() == second.ppid() != os.getpid()
    assert first_said["environment"] == ["first", "at first", None]
    assert second_said["environment"] == ["second", None, None]
    assert first_said["chance"] != second_said["chance"]
    for name, process, said in (("first", first, first_said), ("second", second, second_said)):
        assert (said["name"], said["input"], said["reaps"]) == (name, "", True)
        assert process.cmdline()[1:] == ["-P", "-m", "role", name]
        assert (os.getsid(process.pid), process.cwd()) == (process.pid, str(tmp_path / "run"))
        assert process.num_fds() == 3


def test_a_variable_that_acts_at_loading_gets_a_new_template(start, monkeypatch):
    before, said = start("before")
    monkeypatch.setenv("RACKMSR_EARLY", "set")
    assert (said["early"], start("after")[1]["early"]) == (None, "set")
    assert before.status() == psutil.STATUS_SLEEPING


@pytest.mark.parametrize(
    ("name", "modules"),
    [("a", ("absent",)), ("a", ("role", "threaded")), ("long" * 30, ("role",))],
    ids=["it cannot load", "it has a thread", "the name does not fit"],
)
def test_what_a_template_cannot_do_is_started_afresh(start, name, modules):
    process, said = start(name, modules)
    assert (process.ppid(), said["name"]) == (os.getpid(), name)


def test_a_fork_that_was_not_recorded_never_runs(start, tmp_path):
    forks = []

    def full_disk(pid):
        forks.append(psutil.Process(pid))
        raise OSError("no space")

    with (tmp_path / "log").open("ab") as log, pytest.raises(OSError, match="no space"):
        forking.fork(("role",), launch.python("role", "a"), dict(os.environ), tmp_path, log, full_disk)
    wait_until(lambda: not forks[0].is_running())
    assert not (tmp_path / "log").read_bytes()


def test_every_role_is_forked_and_no_template_outlasts_the_command(start_cluster):
    cluster = start_cluster(**TINY, gateway=True)
    members = cluster.launcher.config().members()

    def templates():
        with suppress(psutil.NoSuchProcess):  # One ended under our eyes, so look again.
            parents = {psutil.Process(cluster.pid(member.name)).parent() for member in members}
            return [parent for parent in parents if template.__name__ in parent.cmdline()]

    assert len(templates()) == len({member.role for member in members}) == 4
    cluster.down()
    cluster.cli("up")
    wait_until(lambda: templates() == [])
    assert cluster.client.status().health == "healthy"
