"""The manual's examples, run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.harness import SMALL, TINY

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)
    assert found
    return found


def run(command, folder):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("RACKMSR_")}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        command, cwd=folder, env=inherited | {"PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, f"{command[-1]}\n{result.stdout}{result.stderr}"


def test_the_runbook(start_cluster, tmp_path):
    cluster = start_cluster(folder=tmp_path / ".rackmsr", **SMALL)
    shutil.copy(ROOT / "README.md", tmp_path)
    for block in blocks("docs/runbook.md", "sh"):
        run(["sh", "-ec", block], tmp_path)
        assert cluster.client.status().health == "healthy", block
    assert (tmp_path / "copy").read_bytes() == (ROOT / "README.md").read_bytes()


def test_the_examples_of_python_and_of_keys(start_cluster, tmp_path):
    cluster = start_cluster(folder=tmp_path / ".rackmsr", **TINY)
    for block in blocks("docs/python.md", "python"):
        run([sys.executable, "-c", block], tmp_path)
    for block in blocks("docs/access.md", "sh"):
        run(["sh", "-ec", block], tmp_path)
    assert [key.name for key in cluster.client.keys.list()] == ["backups"]


def test_every_link_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
            name, _, anchor = target.partition("#")
            path = page.parent / name if name else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in slugs, f"{page.name}: {target}"
