"""What `rackmsr plan` prints."""

import json
import shlex
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from rackmsr_cli.commands.plan import plan
from rackmsr_codec import ProfileError

SEARCH = "--racks 8 --nodes-per-rack 3 --max-overhead 1.5"


def run(arguments=""):
    app = typer.Typer()
    app.command()(plan)
    result = CliRunner().invoke(app, shlex.split(arguments), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def lines(output):
    return [" ".join(line.split()) for line in output.splitlines()]


def test_default_profile():
    printed = lines(run())
    assert printed[0] == "6 racks × 3 nodes, k = 12, 5 helpers, optimal-access"
    for expected in (
        "Stores 1.50× the data: 12 data + 6 parity shards",
        "Survives any 6 nodes, or 2 whole racks",
        "Lost rackmsr Bound RS rack RS plain Clay* Case",
        "1 node 2.50 2.50 4.00 10.00 2.50 cut-set",
        "2 racks, 1 each 5.00 - 8.00 11.00 11.00 shared-words",
        "2 in a rack 7.50 5.00 11.00 11.00 11.00",
        "optimal-access (this code) 8 up to 3 nodes of a rack",
        "Clay 216 1 node",
    ):
        assert expected in printed
    assert printed[-1].startswith("* By formula.")


def test_reed_solomon_is_called_that():
    assert "Reed-Solomon (this code) 1 up to 3 nodes of a rack" in lines(run("--helpers 4"))


def test_json_of_a_profile():
    document = json.loads(run("--k 13 --family compact --json"))
    assert document["profile"] == {
        "racks": 6,
        "nodes_per_rack": 3,
        "k": 13,
        "helpers": 5,
        "family": "compact",
    }
    assert (document["nodes_tolerated"], document["subpacketization"]) == (5, 4)
    assert [failure["auto"]["cross_rack_shards"] for failure in document["failures"]] == [2.5, 5, 10, 5]
    assert {"name": "Clay", "subpacketization": 625, "optimal_losses": 1} in document["constructions"]


def test_choices_end_with_a_command_that_works():
    printed = lines(run(SEARCH))
    assert "16 7 optimal-access 1.50× 8 / 2 27 2.33 7.00 10.67" in printed
    assert run(printed[-1].removeprefix("rackmsr plan ")).startswith("8 racks × 3 nodes, k = 16, 7 helpers")


def test_json_lists_every_choice():
    choices = json.loads(run(f"{SEARCH} --json"))["choices"]
    assert f"the first 10 of {len(choices)};" in run(SEARCH)
    assert {choice["profile"]["k"] for choice in choices} == set(range(16, 22))


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "--racks 8 --k 16 --helpers 6",
        "--racks 15 --nodes-per-rack 17 --k 238",
        SEARCH,
        "--racks 24 --nodes-per-rack 5 --max-overhead 1.2",
    ],
)
def test_the_report_fits_80_columns(arguments):
    report, _, _command = run(arguments).partition("  rackmsr plan ")
    assert max(map(len, report.splitlines())) <= 80


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--k 0", "k must be from 3 to 15"),
        ("--family clay", "family must be"),
        ("--max-overhead 1", "the least is"),
    ],
)
def test_errors_are_left_for_main_to_print(arguments, message):
    with pytest.raises(ProfileError, match=message):
        run(arguments)


def test_importing_the_command_loads_nothing_heavy():
    script = "import sys, rackmsr_cli.commands.plan; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert {"numpy", "galois", "rackmsr_codec", "rich.table"}.isdisjoint(loaded.split())
