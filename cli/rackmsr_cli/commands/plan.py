"""`rackmsr plan`: prints what `rackmsr_codec.advice` works out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from rackmsr_cli import output
from rackmsr_cli.flags import Json
from rackmsr_cli.output import counted

if TYPE_CHECKING:
    from rich.console import Console

    from rackmsr_codec.advice import Assessment, Failure, Summary

_CHOICES_SHOWN = 10
_OURS = ">rackmsr"
_RANKED_BY = ">Node\nsent"
_CHOICE_COLUMNS = (
    ">k",
    ">Helpers",
    "Family",
    ">Stores",
    ">Survives",
    ">Sub-\nchunks",
    _RANKED_BY,
    ">Node\nread",
    ">Rack\nsent",
)
_LONGEST_EXACT = 10**9
_NOT_APPLICABLE = "-"


def plan(
    racks: Annotated[int, typer.Option(help="Racks that a stripe spans.")] = 6,
    nodes_per_rack: Annotated[int, typer.Option(help="Shards of a stripe in each rack.")] = 3,
    k: Annotated[int | None, typer.Option("--k", help="Data shards in a stripe.", show_default="12")] = None,
    helpers: Annotated[
        int | None, typer.Option(help="Racks that help a repair.", show_default="racks - 1")
    ] = None,
    family: Annotated[
        str | None, typer.Option(help="optimal-access or compact.", show_default="optimal-access")
    ] = None,
    max_overhead: Annotated[
        float | None,
        typer.Option(
            help="List the best codes that store at most this many bytes for each byte of data. "
            "--k, --helpers and --family then narrow the list."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show what a code costs to store and to repair, or list the best codes. Needs no cluster."""
    from rackmsr_codec import Profile, advice

    if max_overhead is None:
        default = Profile()
        profile = Profile(
            racks,
            nodes_per_rack,
            default.k if k is None else k,
            helpers,
            default.family if family is None else family,
        )
        assessment = advice.assess(profile)
        if as_json:
            document = asdict(assessment)
            output.print_json({**document.pop("summary"), **document})
        else:
            _show_assessment(output.console(), assessment)
    else:
        choices = advice.best_choices(
            racks, nodes_per_rack, max_overhead, k=k, helpers=helpers, family=family
        )
        if as_json:
            output.print_json({"choices": [asdict(choice) for choice in choices]})
        else:
            _show_choices(output.console(), choices, max_overhead)


def _show_assessment(console: Console, assessment: Assessment) -> None:
    summary, profile = assessment.summary, assessment.summary.profile
    console.print(
        f"{_hardware(summary)}, k = {profile.k}, {counted(profile.helpers, 'helper')}, {_family(summary)}\n",
        style="bold",
    )
    console.print(
        f"  Stores      {summary.overhead:.2f}× the data: {profile.k} data + {profile.r} parity shards\n"
        f"  Survives    any {counted(summary.nodes_tolerated, 'node')}, "
        f"or {counted(summary.racks_tolerated, 'whole rack')}\n"
        f"  Sub-chunks  {summary.subpacketization} in a shard\n"
    )

    columns = ["Lost", _OURS, ">Bound", ">RS rack", ">RS plain", ">Clay*"]
    traffic, reads = [], []
    for failure in assessment.failures:
        costs = failure.auto, failure.rack, failure.plain, failure.clay_by_formula
        sent = [_number(cost.cross_rack_shards) for cost in costs]
        read = [_number(cost.helper_read_shards) for cost in costs]
        loss = _loss(failure, profile.nodes_per_rack)
        traffic.append([loss, sent[0], _number(failure.cut_set_bound_shards), *sent[1:], failure.case])
        reads.append([loss, read[0], _number(failure.access_bound_shards), *read[1:]])
    _table(console, "Shards sent between racks", [*columns, "Case"], traffic, accent=_OURS)
    averaged = ", on average" if _family(summary) == "compact" else ""
    _table(console, f"Shards read from disk in helper racks{averaged}", columns, reads, accent=_OURS)

    _table(
        console,
        "Sub-chunks that each construction needs for this shape*",
        ["Construction", ">Sub-chunks", "Optimal repair of"],
        (
            [
                each.name + (" (this code)" if each.name == _family(summary) else ""),
                f"{each.subpacketization:{',' if each.subpacketization < _LONGEST_EXACT else '.1e'}}",
                "1 node" if each.optimal_losses == 1 else f"up to {each.optimal_losses} nodes of a rack",
            ]
            for each in assessment.constructions
        ),
    )
    console.print(
        "Computed by the repair planner for one stripe, not measured.\n"
        "RS is Reed-Solomon, with partial sums in each rack or with plain whole shards.\n"
        f"* By formula. Clay has d = {profile.n - 1}; past one loss it is RS plain, as in Ceph.",
        style="dim",
    )


def _show_choices(console: Console, choices: Sequence[Summary], max_overhead: float) -> None:
    _table(
        console,
        f"Best codes for {_hardware(choices[0])} that store at most {max_overhead:g}× the data",
        _CHOICE_COLUMNS,
        (
            [
                str(choice.profile.k),
                str(choice.profile.helpers),
                _family(choice),
                f"{choice.overhead:.2f}×",
                f"{choice.nodes_tolerated} / {choice.racks_tolerated}",
                str(choice.subpacketization),
                _number(choice.node_repair.cross_rack_shards),
                _number(choice.node_repair.helper_read_shards),
                _number(choice.rack_repair.cross_rack_shards),
            ]
            for choice in choices[:_CHOICES_SHOWN]
        ),
        accent=_RANKED_BY,
    )
    if len(choices) > _CHOICES_SHOWN:
        console.print(
            f"These are the first {_CHOICES_SHOWN} of {len(choices)}; --json lists them all.", style="dim"
        )
    console.print(
        "Survives: nodes anywhere / whole racks.\n"
        "Sent, read: shards that cross racks, and that helper racks read, to rebuild\n"
        "one node or a whole rack. Computed by the repair planner, not measured.\n",
        style="dim",
    )
    console.print(f"The first in full:\n  rackmsr plan {choices[0].profile.flags}")


def _table(
    console: Console, title: str, headings: Sequence[str], rows: Iterable[Sequence[str]], accent: str = ""
) -> None:
    table = output.table(*headings)
    for heading, column in zip(headings, table.columns, strict=True):
        if heading == accent:
            column.style = "bold green"
    for row in rows:
        table.add_row(*row)
    console.print(title, style="bold")
    console.print(table)
    console.print()


def _hardware(summary: Summary) -> str:
    return f"{summary.profile.racks} racks × {counted(summary.profile.nodes_per_rack, 'node')}"


def _family(summary: Summary) -> str:
    return "Reed-Solomon" if summary.profile.slices == 1 else summary.profile.family


def _loss(failure: Failure, nodes_per_rack: int) -> str:
    if failure.damaged_racks > 1:
        return f"{failure.damaged_racks} racks, {failure.lost_per_rack} each"
    if failure.lost_per_rack == 1:
        return "1 node"
    return "a whole rack" if failure.lost_per_rack == nodes_per_rack else f"{failure.lost_per_rack} in a rack"


def _number(shards: float | None) -> str:
    return _NOT_APPLICABLE if shards is None else f"{shards:.{2 if shards < 100 else 1}f}"
