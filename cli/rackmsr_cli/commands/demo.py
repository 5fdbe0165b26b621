"""demo: tells the story that `rackmsr_deploy.demo` plays."""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from rackmsr_cli import output
from rackmsr_cli.cluster_flags import ProfileFlags
from rackmsr_cli.flags import Json
from rackmsr_cli.output import counted, printable, size

if TYPE_CHECKING:
    from rich.console import Console

    from rackmsr_deploy.demo import Event, Loss

_STYLES = {"auto": "green", "rack": "yellow", "plain": "red"}
_BAR_COLUMNS = 28


def demo(
    profile: ProfileFlags,
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="By default, a tar of Python's standard library.")
    ] = None,
    docker: Annotated[bool, Option("--docker", help="Run each rack as a container.")] = False,
    as_json: Json = False,
) -> None:
    """Store a file on a throw-away cluster, lose nodes, and repair them three ways."""
    from rackmsr_deploy import demo as story

    began, console = time.monotonic(), output.console(stderr=as_json)
    losses = []
    with closing(story.play(file, profile.options(docker=docker))) as events:
        for event in _awaited(events):
            if isinstance(event, story.Up):
                where = "containers" if docker else "processes"
                _done(
                    console,
                    f"Started a cluster of {where} in {event.seconds:.1f} s",
                    output.code(event.profile),
                )
            elif isinstance(event, story.Stored):
                _done(
                    console, f"Stored {printable(event.name)}, {size(event.size)}", f"SHA-256 {event.sha256}"
                )
            elif isinstance(event, story.Loss):
                losses.append(event)
                wiped = f"all of {event.rack}" if event.whole_rack else ", ".join(event.nodes)
                _done(
                    console,
                    f"Wiped {wiped}",
                    "read it degraded, repaired it three ways, read it again: same SHA-256",
                )
    if as_json:
        output.print_json({"losses": [asdict(loss) for loss in losses]})
        return
    _show_traffic(console, losses)
    if docker:
        _show_counters(console, losses)
    console.print(
        f"\nDone in {time.monotonic() - began:.0f} s, and cleaned up. `rackmsr up` starts a cluster to keep."
    )


def _awaited(events: Iterator["Event"]) -> Iterator["Event"]:
    """The events, with a spinner for what is under way between them."""
    doing = "Starting"
    while True:
        with output.working(doing):
            event = next(events, None)
        if event is None:
            return
        if isinstance(event, str):
            doing = event
        else:
            yield event


def _done(console: "Console", headline: str, detail: str) -> None:
    from rich.text import Text

    console.print(Text.assemble(("✓ ", "green"), headline, (f"\n  {detail}", "dim")))


def _label(loss: "Loss") -> str:
    if len(loss.racks) > 1:
        return f"{len(loss.nodes)} apart"
    return "a rack" if loss.whole_rack else counted(len(loss.nodes), "node")


def _show_traffic(console: "Console", losses: list["Loss"]) -> None:
    from rich.text import Text

    console.print("\nBytes that crossed racks to repair it", style="bold")
    grid = output.table("Lost", "Strategy", ">Measured", ">Per byte", ">Bound*", "")
    largest = max(run.report.cross_rack_payload_bytes for loss in losses for run in loss.runs)
    for loss in losses:
        if loss is not losses[0]:
            grid.add_row()
        for run in loss.runs:
            report, style, first = run.report, _STYLES[run.report.strategy], run is loss.runs[0]
            crossed = report.cross_rack_payload_bytes
            bound = f"{report.cut_set_bound_bytes / report.rebuilt_bytes:.2f}"
            grid.add_row(
                _label(loss) if first else "",
                Text(report.strategy, style),
                size(crossed),
                f"{crossed / report.rebuilt_bytes:.2f}",
                (bound if report.cut_set_bound_applies else "-") if first else "",
                Text(output.bar(crossed, largest, _BAR_COLUMNS), style),
            )
    output.show(console, grid)
    console.print(
        "\n  auto   the rack-aware MSR code: helper racks send slices of their sums\n"
        "  rack   Reed-Solomon with sums inside each rack\n"
        "  plain  Reed-Solomon as stores deploy it: k whole shards to one place\n"
        "  * The cut-set bound for each rebuilt byte, computed. It holds for losses in one rack.",
        style="dim",
    )


def _show_counters(console: "Console", losses: list["Loss"]) -> None:
    console.print("\nWhat the kernel counted at the containers' interfaces, with auto", style="bold")
    grid = output.table("Lost", ">Ledger", ">Into the racks", ">Difference", ">Into the coordinator")
    for loss in losses:
        run = loss.runs[0]
        wire, host, coordinator = (
            run.report.cross_rack_wire_bytes,
            run.host_received,
            run.coordinator_received,
        )
        if host is not None and coordinator is not None:
            share = f"{size(coordinator)}, {coordinator / host:.2%}"
            grid.add_row(_label(loss), size(wire), size(host), f"{host / wire - 1:+.2%}", share)
    output.show(console, grid)
