"""`make snapshot [RELEASE=CHECKOUT]`: record what a release offers, in tests/data/release-VERSION."""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

from tests.compatibility import python_names, releases

_RECORD_SECONDS = 600


def main(checkout):
    version = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]["version"]
    target, python = releases.DATA / f"release-{version}", checkout / ".venv" / "bin" / "python"
    if target.exists():
        sys.exit(f"{target} is there already, and a snapshot is never replaced. Is the version new?")
    if not python.exists():
        sys.exit(f"{checkout} has no .venv. Run `make .venv/installed` there")
    with tempfile.TemporaryDirectory() as scratch:
        snapshot = Path(scratch, "snapshot")
        snapshot.mkdir()
        (snapshot / "python.txt").write_text(python_names.describe(checkout))
        with tarfile.open(snapshot / "client.tar.xz", "w:xz") as archive:
            for package in ("client/rackmsr", "proto/rackmsr_proto"):
                for path in sorted((checkout / package).rglob("*.py")):
                    archive.add(path, path.relative_to(checkout))
        subprocess.run(
            [python, "-m", "tests.compatibility.recorder", checkout, snapshot],
            cwd=releases.TREE,
            env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
            timeout=_RECORD_SECONDS,
            check=True,
        )
        shutil.copytree(snapshot, target)
    print(f"Recorded {target}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
