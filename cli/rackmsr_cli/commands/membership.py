"""node add, node drain, rack add and rack drain."""

from dataclasses import asdict
from typing import Annotated

import typer
from typer import Argument

from rackmsr_cli import output
from rackmsr_cli.flags import Json, Local, expand
from rackmsr_cli.output import counted, print_json, size

node = typer.Typer(help="Add a node to a rack, or drain one.")
rack = typer.Typer(help="Add a rack, or drain one.")


@node.command("add")
@expand
def add_node(name: Annotated[str, Argument(metavar="RACK")], where: Local, as_json: Json = False) -> None:
    """Start another node in RACK and bring it into service."""
    with output.working("Adding a node"):
        nodes = where.cluster().add_node(name)
    _added(nodes, as_json)


@rack.command("add")
@expand
def add_rack(where: Local, as_json: Json = False) -> None:
    """Start another rack and bring it into service."""
    with output.working("Adding a rack"):
        nodes = where.cluster().add_rack()
    _added(nodes, as_json)


@node.command("drain")
@expand
def drain_node(name: Annotated[str, Argument(metavar="NODE")], where: Local, as_json: Json = False) -> None:
    """Move NODE's shards to the other nodes of its rack, and retire it."""
    _drain(where, name, as_json, whole_rack=False)


@rack.command("drain")
@expand
def drain_rack(name: Annotated[str, Argument(metavar="RACK")], where: Local, as_json: Json = False) -> None:
    """Move RACK's shards to other racks, and retire it."""
    _drain(where, name, as_json, whole_rack=True)


def _added(nodes: list[str], as_json: bool) -> None:
    if as_json:
        print_json({"nodes": nodes})
    else:
        print(f"Added {', '.join(nodes)}.")


def _drain(where: Local, name: str, as_json: bool, *, whole_rack: bool) -> None:
    with output.working(f"Draining {name}"):
        report = where.cluster().drain(name, rack=whole_rack)
    if as_json:
        print_json(asdict(report))
    else:
        moved, crossed = counted(report.moved_shards, "shard"), size(report.cross_rack_payload_bytes)
        print(f"Drained and retired {name}: moved {moved}, {crossed} of it across racks.")
