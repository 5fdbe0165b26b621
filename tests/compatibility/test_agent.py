"""The Docker driver finds its agent in today's image, and in the first release's, where it is `inside`."""

import os
import shutil
import subprocess
import sys

import pytest

from rackmsr_deploy.containers.driver import RUN_AGENT
from tests.compatibility.releases import TREE
from tests.harness import COMMAND_SECONDS


@pytest.mark.parametrize("place", ["containers/agent.py", "inside.py"])
def test_the_agent_is_found_and_gets_its_arguments(tmp_path, place):
    package = shutil.copytree(TREE / "deploy" / "rackmsr_deploy", tmp_path / "rackmsr_deploy")
    (package / "containers" / "agent.py").rename(package / place)
    subprocess.run(
        [sys.executable, "-c", RUN_AGENT, "kill", "rack0-node0"],
        env=os.environ | {"PYTHONPATH": str(tmp_path), "RUNTIME_DIRECTORY": str(tmp_path / "run")},
        timeout=COMMAND_SECONDS,
        check=True,
    )
    assert (tmp_path / "run" / "faults" / "rack0-node0.kill").exists()
