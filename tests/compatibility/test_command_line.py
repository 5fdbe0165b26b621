"""The commands, flags and arguments of every release still parse, and the guard sees each kind of break."""

from typing import Annotated, Literal

import pytest
import typer
from typer import Option

from rackmsr_cli.main import build
from tests.compatibility.command_line import breaks, describe
from tests.compatibility.releases import RELEASES, read

Key = Annotated[str, typer.Argument()]
Keys = Annotated[list[str], typer.Argument()]


def flag(kind=int, names=("--offset", "-o"), **settings):
    return Annotated[kind, Option(*names, **{"min": 0, "max": 9, "envvar": "OFFSET"} | settings)]


def sample(key=Key, offset=None, default=0, way=Literal["auto", "rack"], more=None):
    def get(key, offset=default, way="auto"): ...

    get.__annotations__ = {"key": key, "offset": offset or flag(), "way": way}
    app = typer.Typer(add_completion=False)
    app.command("get")(more or get)
    app.command("other")(lambda: None)
    return describe(app)


def with_a_required_flag(key: Key, *, size: Annotated[int, Option()]): ...
def with_a_second_argument(key: Key, file: Key): ...
def with_no_argument(): ...


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_release_loses_nothing(release):
    assert breaks(read(release / "commands.json"), describe()) == []


def test_a_real_command_that_is_removed_is_found():
    app = build()
    app.registered_commands = [each for each in app.registered_commands if each.name != "scrub"]
    app.registered_groups = [each for each in app.registered_groups if each.name != "rack"]
    assert sorted(breaks(read(RELEASES[0] / "commands.json"), describe(app))) == [
        f"rackmsr {name}: was removed" for name in ("rack add", "rack drain", "rack", "scrub")
    ]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"offset": flag(names=["--start", "-o"])}, "--offset: was removed"),
        ({"offset": flag(names=["--offset"])}, "-o: was removed"),
        ({"offset": flag(float)}, "--offset: type was int, is float"),
        ({"offset": flag(min=1)}, "--offset: min was 0, is 1"),
        ({"offset": flag(max=8)}, "--offset: max was 9, is 8"),
        ({"offset": flag(envvar=None)}, "--offset: variable was OFFSET, is None"),
        ({"default": 1}, "--offset: default was 0, is 1"),
        ({"way": Literal["auto", "plain"]}, "--way: choices was ['auto', 'rack'], is ['auto', 'plain']"),
        ({"more": with_a_required_flag}, "--size: is now required"),
        ({"more": with_a_second_argument}, "argument 2: is now required"),
        ({"more": with_no_argument}, "argument 1: was removed"),
    ],
)
def test_a_planted_break_is_found(change, complaint):
    assert f"rackmsr get {complaint}" in breaks(sample(), sample(**change))


def test_an_argument_that_no_longer_repeats_is_found():
    assert breaks(sample(key=Keys), sample()) == ["rackmsr get argument 1: repeats was True, is None"]


@pytest.mark.parametrize(
    "change",
    [
        {"offset": flag(names=["--offset", "-o", "--from"])},
        {"offset": flag(min=None, max=None)},
        {"way": Literal["auto", "rack", "plain"]},
        {"key": Keys},
    ],
)
def test_an_addition_passes(change):
    assert sample(**change) != sample() and breaks(sample(), sample(**change)) == []


def test_a_new_command_passes():
    app = build()
    app.command("new")(with_a_required_flag)
    current = describe(app)
    assert "rackmsr new" in current and breaks(read(RELEASES[0] / "commands.json"), current) == []
