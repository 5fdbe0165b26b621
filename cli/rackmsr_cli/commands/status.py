"""status: health by rack and node."""

from collections import defaultdict
from typing import Any

from rackmsr.reports import NodeStatus, Status
from rackmsr_cli import output
from rackmsr_cli.flags import Json, Remote
from rackmsr_cli.output import counted, printable, shown_key, size
from rackmsr_deploy.folder import Folder
from rackmsr_deploy.lifecycle import overview

_HEALTH_STYLES = {"healthy": "bold green", "degraded": "bold yellow", "data-lost": "bold red"}
_QUEUE_SHOWN = 5


def status(where: Remote, as_json: Json = False) -> None:
    """Show health by rack and node. With --json, also pids, paths and the S3 keys."""
    with where.client() as client:
        found = client.status()
    folder = None if where.coordinator else Folder(where.root)
    document = overview.describe(found, folder, secrets=as_json)
    if as_json:
        output.print_json(document)
    else:
        _show(found, document)


def _show(found: Status, document: dict[str, Any]) -> None:
    from rich.text import Text

    console = output.console()
    console.print(
        Text.assemble((found.health, _HEALTH_STYLES.get(found.health, "bold")), f": {_summary(found)}")
    )
    console.print(f"{output.code(found.profile)}\n", style="dim")

    racks: dict[str, list[NodeStatus]] = defaultdict(list)
    for node in found.nodes:
        if node.membership != "drained":
            racks[node.rack].append(node)
    first_relayers = {rack.name: rack.relayer_state for rack in found.racks}
    grid = output.table("Rack", "Relayer", "Nodes", ">Shards", ">Missing", ">Stored")
    for rack, nodes in racks.items():
        missing = sum(node.missing_shards for node in nodes)
        states = [each.state for each in found.relayers if each.rack == rack] or [first_relayers[rack]]
        working = states.count("up")
        label = f"{working} of {len(states)} up" if len(states) > 1 else ""
        grid.add_row(
            rack,
            Text(*_light("up" if working else "down", label, damaged=working < len(states))),
            Text("  ").join(
                Text(
                    *_light(
                        node.state,
                        node.name.removeprefix(f"{rack}-"),
                        bool(node.missing_shards or node.detail),
                    )
                )
                for node in nodes
            ),
            f"{sum(node.shards for node in nodes):,}",
            Text(f"{missing:,}", "yellow") if missing else Text("-", "dim"),
            size(sum(node.stored_bytes + node.journal_bytes for node in nodes)),
        )
    output.show(console, grid)

    faults = {node["name"]: node["faults"] for node in document["nodes"]}
    troubles = [
        (node.name, trouble)
        for nodes in racks.values()
        for node in nodes
        if (trouble := _trouble(node, faults[node.name]))
    ]
    if troubles:
        listing = output.table("", "")
        for name, trouble in troubles:
            listing.add_row(name, printable(trouble))
        console.print()
        output.show(console, listing)

    rows = [("Coordinator", f"{c.address}  {c.name}, {c.state}") for c in found.coordinators]
    state = "" if found.catalog_state == "ready" else f", {found.catalog_state}"
    rows.append(("Catalog", f"{document['catalog']}{state}"))
    if document["s3"]:
        rows += [("S3", gateway["s3_url"]) for gateway in document["gateways"]]
        rows.append(("Dashboard", document["dashboard_url"]))
    for entry in found.queue[:_QUEUE_SHOWN]:
        rows.append(("To repair", f"{shown_key(entry.key)}, {counted(entry.missing_shards, 'shard')}"))
    if (more := found.queued_segments - len(found.queue[:_QUEUE_SHOWN])) > 0:
        rows.append(("To repair", f"and {more:,} more"))
    console.print()
    for index, (label, value) in enumerate(rows):
        repeated = index and rows[index - 1][0] == label
        console.print(Text.assemble((f"  {'' if repeated else label:<13}", "dim"), printable(value)))
    for note in found.notes:
        console.print(f"\n{printable(note)}", style="yellow")


def _summary(found: Status) -> str:
    nodes = [node for node in found.nodes if node.membership != "drained"]
    parts = [f"{sum(node.state == 'up' for node in nodes)} of {len(nodes)} nodes up"]
    if found.missing_shards:
        parts.append(f"{counted(found.missing_shards, 'shard')} missing")
    elif found.missing_copies:
        parts.append(f"{counted(found.missing_copies, 'journal record')} missing")
    else:
        parts.append("no shard missing")
    if found.lost_segments:
        parts.append(f"{counted(found.lost_segments, 'segment')} out of reach")
    return ", ".join(parts)


def _light(state: str, label: str, damaged: bool) -> tuple[str, str]:
    """A mark that reads without colour too, and its style."""
    mark, style = ("✗", "red") if state != "up" else ("◐", "yellow") if damaged else ("●", "green")
    return f"{mark} {label or state}", style


def _trouble(node: NodeStatus, faults: list[str]) -> str:
    parts = []
    if node.state != "up":
        parts.append(f"down: fault {', '.join(faults)}" if faults else f"down: {node.detail}")
    elif node.detail:
        parts.append(node.detail)
    if node.membership != "active":
        parts.append(node.membership)
    if node.missing_shards:
        parts.append(f"{counted(node.missing_shards, 'shard')} missing")
    return "; ".join(parts)
