"""Wheels for an image whose Python is older than this one, with a folder for the index."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

DEPLOY = Path(__file__).parents[3] / "deploy"
HERE = "{}.{}".format(*sys.version_info)
FETCH = """
import sys
from rackmsr_deploy.containers.dependencies import fetch
from rackmsr_deploy.errors import DeployError
try:
    wheels = fetch([sys.argv[1]], sys.argv[2], "x86_64", "2.36").iterdir()
    print(*sorted(wheel.name.partition("-py3")[0] for wheel in wheels))
except DeployError as error:
    sys.exit(str(error))
"""


def metadata(name, version, *lines):
    return "\n".join(["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}", *lines, ""])


@pytest.fixture
def fetch(tmp_path):
    """From an environment in which `numbers` 2 is installed."""
    (index := tmp_path / "index").mkdir()
    for name, version, *lines in [
        ("numbers", 1, 'Requires-Dist: backport; python_version < "3.11"'),
        ("numbers", 2, "Requires-Python: >=3.11"),
        ("numbers", 3, "Requires-Python: >=3.11"),
        ("backport", 1),
    ]:
        with zipfile.ZipFile(index / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
            wheel.writestr(f"{name}-{version}.dist-info/METADATA", metadata(name, version, *lines))
            wheel.writestr(f"{name}-{version}.dist-info/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
    (installed := tmp_path / "site" / "numbers-2.dist-info").mkdir(parents=True)
    (installed / "METADATA").write_text(metadata("numbers", 2))
    environment = os.environ | {
        "PYTHONPATH": f"{DEPLOY}:{installed.parent}",
        "PIP_NO_INDEX": "1",
        "PIP_FIND_LINKS": str(index),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }

    def run(requirement, image_python, python=sys.executable):
        command = [python, "-c", FETCH, requirement, f"{image_python}.0"]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        return (result.stdout + result.stderr).strip()

    return run


def test_the_versions_installed_here_are_taken_if_they_fit(fetch):
    assert fetch("numbers", HERE) == "numbers-2"


def test_with_no_pip_an_older_python_gets_its_own_versions_and_what_only_it_needs(fetch, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)
    assert fetch("numbers", "3.10", tmp_path / "bare/bin/python") == "backport-1 numbers-1"


def test_what_cannot_be_had_is_named(fetch, tmp_path):
    said = fetch("numbers>=2", "3.10")
    assert (
        said.startswith("pip could not fetch the image's dependencies for Python 3.10") and "numbers" in said
    )
    assert not list((tmp_path / "cache" / "rackmsr").iterdir())
