"""What holds of the Docker side with no engine."""

from pathlib import Path

import pytest
import yaml

from rackmsr_deploy.config.options import Options
from rackmsr_deploy.containers.compose import render
from tests.harness import rackmsr, refusal


def test_the_shipped_compose_file_is_current():
    shipped = Path(__file__).parents[3] / "deploy" / "docker-compose.yml"
    assert shipped.read_text() == render(Options()), "run: rackmsr compose > deploy/docker-compose.yml"


def test_a_compose_file_for_another_profile():
    model = yaml.safe_load(
        rackmsr("compose", "--racks=4", "--nodes-per-rack=2", "--k=4", "--spare-nodes=1").stdout
    )
    assert list(model["services"]) == ["init", "coordinator0", "gateway", "rack0", "rack1", "rack2", "rack3"]
    assert "--racks 4 --nodes-per-rack 2 --k 4 --spare-nodes 1" in model["services"]["init"]["command"]
    assert model["services"]["rack3"]["restart"] == "unless-stopped"
    assert sum("-node" in volume for volume in model["volumes"]) == 12


@pytest.mark.parametrize("command", [["up"], ["demo", __file__]], ids=["up", "demo"])
def test_no_engine_is_a_clear_error(tmp_path, command):
    environment = {"DOCKER_HOST": f"unix://{tmp_path}/none.sock", "TMPDIR": str(tmp_path)}
    result = rackmsr(*command, "--docker", env=environment, cwd=tmp_path, check=False)
    assert "no Docker engine" in refusal(result)
    assert not list(tmp_path.iterdir())
