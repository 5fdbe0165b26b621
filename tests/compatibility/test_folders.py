"""A release's unit, hosts' folders, records of processes and Compose files, under today's code."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
import typer
import yaml

from rackmsr import Client, Unavailable
from rackmsr_cli.main import build
from rackmsr_deploy.config import addresses, toml_file
from rackmsr_deploy.containers import compose
from rackmsr_deploy.containers.driver import RUN_AGENT
from rackmsr_deploy.lifecycle.launcher import Cluster
from tests.compatibility import folders
from tests.compatibility.program import Program
from tests.compatibility.releases import RELEASES, TREE
from tests.harness import COMMAND, COMMAND_SECONDS, wait_until


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def made(request, tmp_path):
    return folders.unpack(request.param, tmp_path)


def use_free_ports(*files):
    ports, moved = addresses.free_ports(), {}
    for file in files:
        text = file.read_text()
        file.write_text(
            re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda m: str(moved.setdefault(m[0], next(ports))), text)
        )


def test_the_unit_serves_a_hosts_folder(made):
    [host] = (made / "site" / "hosts").iterdir()
    use_free_ports(host / "cluster.toml", made / "site" / "client.json")
    line = re.search(r"^ExecStart=\S+/rackmsr (.*)$", (made / "rackmsr.service").read_text(), re.MULTILINE)[1]
    command = [*COMMAND, *shlex.split(line.replace("/etc/rackmsr", str(host)))]
    environment = os.environ | {"RUNTIME_DIRECTORY": str(made / "runtime")}

    with subprocess.Popen(command, env=environment) as unit, Client.open(made / "site") as client:

        def is_ready():
            assert unit.poll() is None
            with suppress(Unavailable):
                status = client.status()
                return status.catalog_state == "ready" and all(node.state == "up" for node in status.nodes)

        try:
            wait_until(is_ready, 60, "both nodes up")
            client.put("key", b"through the unit")
            assert client.get("key") == b"through the unit"
        finally:
            unit.terminate()
        assert unit.wait(COMMAND_SECONDS) == 0


def test_down_stops_a_process_that_the_release_recorded(made):
    """The release is not installed here, so a sleeping process takes the place of its node."""
    record = json.loads((made / "run-while-up" / "rack0-node0.pid").read_text())
    with subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)", "rack0-node0"]) as node:
        try:
            now = {"pid": node.pid, "started": psutil.Process(node.pid).create_time() - psutil.boot_time()}
            assert now.keys() <= record.keys()
            (made / "local" / "run" / "rack0-node0.pid").write_text(json.dumps(record | now))
            # With no cluster.toml, only the release's inventory can say what to stop.
            (made / "local" / "cluster.toml").unlink()
            Cluster(made / "local").down()
            assert node.poll() is not None
        finally:
            node.kill()


def test_the_commands_of_the_compose_files_parse(made):
    commands = typer.main.get_command(build()).commands
    lines = [line for file in made.glob("*.yml") for line in folders.compose_commands(file).values()]
    assert {line[0] for line in lines} == {"init", "serve"}
    for name, *arguments in lines:
        assert commands[name].make_context(name, arguments).args == []


def test_composes_init_keeps_the_cluster_in_its_volume(made):
    """`init` runs again at every `docker compose up`, and the old file then starts what it configured."""
    volume, file = made / "config", made / "docker-compose.yml"
    kept = {path: path.read_bytes() for path in [*(volume / "secrets").iterdir(), volume / "client.json"]}
    before = toml_file.read(volume / "cluster.toml")
    Program(volume).run(*folders.compose_commands(file)["init"])
    config = toml_file.read(volume / "cluster.toml")
    assert (config.id, config.code) == (before.id, before.code)
    assert {path: path.read_bytes() for path in kept} == kept

    released = yaml.safe_load(file.read_text())["services"]
    assert released.keys() == {"init", *config.hosts()}
    for service in compose.services(config):
        entry = released[service.name]
        mounts = {f"{name}:{at}" for name, at in service.volumes.items()} | {f"config:{compose.FOLDER}:ro"}
        assert set(entry["volumes"]) == mounts
        assert [int(port.rpartition(":")[2]) for port in entry.get("ports", [])] == [*service.ports.values()]
    assert (
        TREE / "deploy" / released["init"]["build"]["context"] / released["init"]["build"]["dockerfile"]
    ).exists()


@pytest.mark.parametrize("place", ["containers/agent.py", "inside.py"])
def test_the_agent_is_found_and_gets_its_arguments(tmp_path, place):
    """In today's image, and in the first release's, where it is `inside`."""
    package = shutil.copytree(TREE / "deploy" / "rackmsr_deploy", tmp_path / "rackmsr_deploy")
    (package / "containers" / "agent.py").rename(package / place)
    subprocess.run(
        [sys.executable, "-c", RUN_AGENT, "kill", "rack0-node0"],
        env=os.environ | {"PYTHONPATH": str(tmp_path), "RUNTIME_DIRECTORY": str(tmp_path / "run")},
        timeout=COMMAND_SECONDS,
        check=True,
    )
    assert (tmp_path / "run" / "faults" / "rack0-node0.kill").exists()
