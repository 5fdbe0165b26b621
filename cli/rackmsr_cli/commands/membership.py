"""node add|drain|eject|replace, rack add|drain, and rebalance."""

from dataclasses import asdict
from typing import Annotated

import typer
from typer import Argument, Option

from rackmsr import DataLoss
from rackmsr_cli import output
from rackmsr_cli.flags import Json, Local, Remote, expand, usage
from rackmsr_cli.output import counted, print_json, printable, size, warn

node = typer.Typer(help="Add a node to a rack, drain one, or swap its disk.")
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


@node.command("eject")
@expand
def eject_node(name: Annotated[str, Argument(metavar="NODE")], where: Remote) -> None:
    """Have NODE let go of its disk, so that it can be unmounted."""
    with where.client() as client:
        client.eject_node(name)
    print(f"{name} has let go of its disk. Mount one, then run `rackmsr node replace {name}`.")


@node.command("replace")
@expand
def replace_node(
    name: Annotated[str, Argument(metavar="NODE")], where: Remote, as_json: Json = False
) -> None:
    """Have NODE accept the folder that it has refused or ejected, and refill it."""
    with where.client() as client, output.working(f"Refilling {name}"):
        report = client.replace_node(name)
    if as_json:
        print_json(asdict(report))
    else:
        print(f"{name} serves again. Rebuilt {counted(report.rebuilt_shards, 'shard')}.")
    for line in report.waiting:
        warn(printable(line))
    if report.unrecoverable:
        raise DataLoss("too few shards are in reach to repair some objects. `rackmsr repair` names them")


def rebalance(
    where: Remote,
    rate: Annotated[
        str | None, Option(metavar="BYTES", help="A second, such as 50MiB; 0 for no limit. The repair rate.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Even out the nodes of each rack, moving nothing across racks."""
    from rackmsr_deploy.config import units

    try:
        bytes_per_second = None if rate is None else units.parse_size(rate)
    except ValueError as error:
        raise usage(f"--rate: {error}") from None
    with where.client() as client, output.working("Rebalancing"):
        report = client.rebalance(bytes_per_second)
    if as_json:
        print_json(asdict(report))
    else:
        print(f"Moved {counted(report.moved_shards, 'shard')}, {size(report.moved_bytes)}, within racks.")
    for line in report.skipped:
        warn(printable(line))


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
