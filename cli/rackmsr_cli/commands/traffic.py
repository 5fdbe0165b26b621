"""traffic: the rack-to-rack byte matrix and recent repairs."""

from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING

from rackmsr.reports import Flow, RepairReport
from rackmsr_cli import output
from rackmsr_cli.flags import Json, Remote
from rackmsr_cli.output import moment, size

if TYPE_CHECKING:
    from rich.table import Table

_REPAIRS_SHOWN = 10
_PAIRS_SHOWN = 20
_CELL_COLUMNS = 12
_HEAT = ("cyan", "yellow", "bold red")


def traffic(where: Remote, as_json: Json = False) -> None:
    """Show the bytes that moved between racks, and recent repairs."""
    with where.client() as client:
        found = client.traffic()
        crossing = [flow for flow in found.flows if flow.crosses_racks]
        if as_json:
            totals = {
                "cross_rack_payload_bytes": sum(flow.payload_bytes for flow in crossing),
                "cross_rack_wire_bytes": sum(flow.wire_bytes for flow in crossing),
            }
            output.print_json(totals | asdict(found))
            return
        racks = [rack.name for rack in client.status(cached=True).racks]

    console = output.console()
    console.print("Between racks, as whole messages", style="bold")
    pairs: Counter[tuple[str, str]] = Counter()
    for flow in crossing:
        pairs[flow.source, flow.destination] += flow.wire_bytes
    if not pairs:
        console.print("  Nothing yet: only repairs and drains go from rack to rack.")
    elif _CELL_COLUMNS * (len(racks) + 1) <= console.width or len(racks) <= 6:
        output.show(console, _matrix(racks, pairs))
    else:
        output.show(console, _busiest(pairs))
    if found.flows:
        console.print("\nBy purpose", style="bold")
        output.show(console, _purposes(found.flows))
    if found.repairs:
        console.print("\nRecent repairs", style="bold")
        output.show(console, _repairs(found.repairs[:_REPAIRS_SHOWN]))
        console.print("  * computed; Plain is what plain Reed-Solomon would have moved", style="dim")
        if not all(report.cut_set_bound_applies for report in found.repairs[:_REPAIRS_SHOWN]):
            console.print("  The bound holds only for losses in one rack.", style="dim")


def _matrix(racks: list[str], pairs: Counter[tuple[str, str]]) -> "Table":
    from rich.text import Text

    grid, largest = output.table("From \\ to", *(f">{rack}" for rack in racks)), max(pairs.values()) + 1
    for source in racks:
        counts = [pairs[source, destination] for destination in racks]
        cells = [Text(size(n), _HEAT[len(_HEAT) * n // largest]) if n else Text("·", "dim") for n in counts]
        grid.add_row(source, *cells)
    return grid


def _busiest(pairs: Counter[tuple[str, str]]) -> "Table":
    grid = output.table("From", "To", ">Bytes")
    for (source, destination), count in pairs.most_common(_PAIRS_SHOWN):
        grid.add_row(source, destination, size(count))
    if len(pairs) > _PAIRS_SHOWN:
        grid.caption = f"{_PAIRS_SHOWN} of {len(pairs):,} pairs; see --json"
    return grid


def _purposes(flows: list[Flow]) -> "Table":
    totals: dict[str, list[int]] = {}
    for flow in flows:
        column = 0 if flow.crosses_racks else 1 if flow.source == flow.destination else 2
        if flow.operation == "get" and "coordinator" not in (flow.source, flow.destination):
            column = 3
        totals.setdefault(flow.operation, [0, 0, 0, 0])[column] += flow.wire_bytes
    grid = output.table("", ">Between racks", ">Inside racks", ">With the coordinator", ">With clients")
    for operation, counts in sorted(totals.items()):
        grid.add_row(operation, *(size(count) if count else "-" for count in counts))
    return grid


def _repairs(reports: list[RepairReport]) -> "Table":
    grid = output.table("Finished", "Strategy", ">Rebuilt", ">Crossed", ">Bound*", ">Plain*", ">Took")
    for report in reports:
        bound = size(report.cut_set_bound_bytes) if report.cut_set_bound_applies else "-"
        counts = (
            size(report.rebuilt_bytes),
            size(report.cross_rack_payload_bytes),
            bound,
            size(report.plain_bytes),
        )
        strategy = "by itself" if report.automatic else report.strategy
        grid.add_row(moment(report.finished_ns)[5:], strategy, *counts, f"{report.seconds:.1f} s")
    return grid
