"""The rules of the source tree that no other tool holds."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROTOCOL = [
    "client/rackmsr/_transport.py",
    "coordinator/rackmsr_coordinator/upkeep/collector.py",
    "proto/rackmsr_proto/rpc/peers.py",
    "server/rackmsr_server/node/disk.py",
    "server/rackmsr_server/relayer/host.py",
]
WAYS_AROUND = """\
import time
from random import random
import os
from pathlib import Path
from grpc.aio import insecure_channel
from rackmsr_proto.runtime.clock import SYSTEM_CLOCK
"""


def test_no_folder_has_more_than_15_modules():
    folders = [path for path in ROOT.iterdir() if path.name[0] != "." and path.name != "build"]
    modules = Counter(path.parent for folder in folders for path in folder.rglob("*.py"))
    assert modules and not {folder: count for folder, count in modules.items() if count > 15}


@pytest.mark.parametrize("path", PROTOCOL)
def test_lint_keeps_the_protocol_behind_its_interfaces(path):
    command = [sys.executable, "-m", "ruff", "check", "--output-format=concise", "--stdin-filename", path]
    said = subprocess.run(command, input=WAYS_AROUND, text=True, capture_output=True, cwd=ROOT).stdout
    assert (ROOT / path).exists()
    assert set(re.findall(r":(\d+):\d+: TID251", said)) == set("123456")


def test_the_tour_names_files_and_functions_that_exist():
    """Each link of the form [`name`](file) promises that the file defines that name."""
    links = re.findall(r"\[`([\w.]+)`\]\(\.\./([\w/]+\.py)\)", (ROOT / "docs/tour.md").read_text())
    assert len(links) > 20
    for name, path in links:
        for part in name.split("."):
            assert re.search(rf"(def|class) {part}\b", (ROOT / path).read_text()), f"{part} is not in {path}"
