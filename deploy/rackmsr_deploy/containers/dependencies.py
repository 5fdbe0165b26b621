"""Fetches wheels for the image's Python, which need not be this one.

pip runs on this machine, where its settings name the index, the proxy and the certificates.
"""

import hashlib
import importlib.metadata
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from rackmsr_deploy.errors import DeployError

_OLDEST_GLIBC = 17
_DOWNLOAD_SECONDS = 1200
# --python-version leaves markers such as `python_version < "3.13"` to the Python that runs pip.
# PEP 508 defines them by these two functions.
_RUN_PIP = """\
import platform, runpy
platform.python_version = lambda: {python!r}
platform.python_version_tuple = lambda: tuple({python!r}.split("."))
runpy.run_module("pip", run_name="__main__", alter_sys=True)
"""


def of(distribution: importlib.metadata.Distribution) -> list[str]:
    return [line for line in distribution.requires or [] if "extra ==" not in line]


def fetch(requirements: list[str], python: str, machine: str, glibc: str) -> Path:
    """A cached folder of wheels: in the versions installed here if the image can take them, or the newest."""
    pins = _pins(requirements)
    key = hashlib.sha256(json.dumps([python, machine, glibc, requirements, pins]).encode()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "rackmsr", f"wheels-{key}")
    if cache.exists():
        return cache
    cache.parent.mkdir(parents=True, exist_ok=True)
    minors = range(_OLDEST_GLIBC, int(glibc.split(".")[1]) + 1)
    platforms = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in minors)]
    with tempfile.TemporaryDirectory(dir=cache.parent) as name:
        scratch = Path(name).absolute()
        (scratch / "pins.txt").write_text("\n".join(pins))
        command = [*_python_with_pip(scratch), "-c", _RUN_PIP.format(python=python)]
        command += ["download", "--quiet", "--disable-pip-version-check", "--only-binary=:all:"]
        command += ["--dest=wheels", f"--python-version={python}", *requirements]
        command += [f"--platform={platform}_{machine}" for platform in platforms]
        if _failure([*command, "--constraint=pins.txt"], scratch) and (why := _failure(command, scratch)):
            raise DeployError(f"pip could not fetch the image's dependencies for Python {python}: {why}")
        if not cache.exists():  # unless another command got there first
            (scratch / "wheels").rename(cache)
    return cache


def _pins(requirements: list[str]) -> list[str]:
    """NAME==VERSION for these and for all that they need in turn."""
    pins, pending = set(), list(requirements)
    while pending:
        with suppress(importlib.metadata.PackageNotFoundError):  # it is for another platform
            found = importlib.metadata.distribution(re.split(r"[^\w.-]", pending.pop())[0])
            if (pin := f"{found.name}=={found.version}") not in pins:
                pins.add(pin)
                pending += of(found)
    return sorted(pins)


def _python_with_pip(scratch: Path) -> list[str]:
    """An environment of uv's has no pip, and Debian's Python cannot make one without python3-venv."""
    if importlib.util.find_spec("pip"):
        return [sys.executable]
    if not _failure([sys.executable, "-m", "venv", "venv"], scratch):
        return [str(scratch / "venv" / "bin" / "python")]
    if uv := shutil.which("uv"):
        return [uv, "run", "--quiet", "--no-project", f"--python={sys.executable}", "--with=pip", "python"]
    raise DeployError(
        "fetching the image's dependencies needs pip, Python's ensurepip or uv, and there is none.\n"
        "Install one, or build with `docker compose build` in deploy/ and set RACKMSR_IMAGE=rackmsr."
    )


def _failure(command: list[str], folder: Path) -> str | None:
    try:
        result = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=_DOWNLOAD_SECONDS
        )
    except subprocess.TimeoutExpired:
        return f"it did not finish in {_DOWNLOAD_SECONDS} s"
    if not result.returncode:
        return None
    return result.stderr.strip().rpartition("\n")[2] or f"it ended with status {result.returncode}"
