"""The demo, and what it leaves behind."""

import hashlib
import os
import re
import signal
import subprocess

import psutil

from tests.harness import COMMAND, COMMAND_SECONDS, rackmsr, wait_until


def working_in(folder):
    return [p for p in psutil.process_iter(["cwd"]) if str(folder) in (p.info["cwd"] or "")]


def test_the_default_demo_measures_what_the_theory_says(tmp_path):
    printed = rackmsr("demo", env={"TMPDIR": str(tmp_path)}).stdout
    ratios = re.findall(r"(auto|rack|plain) +[\d.]+ MiB +([\d.]+)", printed)
    assert [strategy for strategy, _ in ratios] == ["auto", "rack", "plain"] * 4
    assert [float(ratio) for _, ratio in ratios] == [2.5, 4, 10, 2.5, 4, 5.5, 2.5, 4, 4, 2.5, 4, 4]
    assert re.search(r"3 apart +auto +[\d.]+ MiB +2.50 +- ", printed)
    assert not list(tmp_path.iterdir()) and not working_in(tmp_path)


def test_a_file_of_ones_own(tmp_path):
    file = tmp_path / "[mine].bin"
    file.write_bytes(os.urandom(1000))
    printed = rackmsr("demo", file, "--racks=2", "--nodes-per-rack=1", "--k=1").stdout
    assert "Stored [mine].bin, 1000 B" in printed
    assert hashlib.sha256(file.read_bytes()).hexdigest() in printed


def test_ctrl_c_while_it_starts_cleans_up(tmp_path):
    # A test run in the background inherits SIGINT as ignored, and a terminal's command does not.
    command = [
        "env",
        "--default-signal=INT",
        *COMMAND,
        "demo",
        __file__,
        "--racks=4",
        "--nodes-per-rack=2",
        "--k=4",
    ]
    with subprocess.Popen(
        command,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stderr=subprocess.PIPE,
    ) as demo:
        wait_until(lambda: working_in(tmp_path), 60, "the first process")
        demo.send_signal(signal.SIGINT)
        assert demo.communicate(timeout=COMMAND_SECONDS)[1] == b""
    assert demo.returncode == 130
    assert not list(tmp_path.iterdir()) and not working_in(tmp_path)
