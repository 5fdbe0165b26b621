"""key add|ls|rm."""

from dataclasses import asdict
from typing import Annotated

import typer
from typer import Argument, Option

from rackmsr_cli import output
from rackmsr_cli.flags import Json, Remote, expand
from rackmsr_cli.output import print_json, printable

key = typer.Typer(help="Hand out credentials that reach data alone, and take them back.")

Name = Annotated[str, Argument(metavar="NAME")]


@key.command("add")
@expand
def add(
    name: Name,
    where: Remote,
    buckets: Annotated[
        list[str] | None,
        Option(
            "--bucket", metavar="BUCKET", help="Keep it to this bucket. May be repeated. Without it, all."
        ),
    ] = None,
    read_only: Annotated[bool, Option("--read-only", help="It can change nothing.")] = False,
    as_json: Json = False,
) -> None:
    """Make a key, for S3 and gRPC. Its secrets are shown only now."""
    with where.client() as client:
        new = client.keys.add(name, buckets=buckets or (), read_only=read_only)
    if as_json:
        print_json(asdict(new))
    else:
        print(
            f"AWS_ACCESS_KEY_ID={new.access_key}\nAWS_SECRET_ACCESS_KEY={new.secret_key}\nRACKMSR_TOKEN={new.token}"
        )
        output.warn("keep these now: the secret and the token are not shown again")


@key.command("ls")
@expand
def list_keys(where: Remote, as_json: Json = False) -> None:
    """List the keys, without their secrets."""
    with where.client() as client:
        keys = client.keys.list()
    if as_json:
        print_json([asdict(each) for each in keys])
    elif keys:
        grid = output.table("Name", "Access key", "May", "In", "Made")
        for each in keys:
            may, scope = (
                "read" if each.read_only else "read and write",
                ", ".join(each.buckets) or "all buckets",
            )
            grid.add_row(each.name, each.access_key, may, scope, output.moment(each.created_ns))
        output.show(output.console(), grid)
    else:
        print("There are no keys. `rackmsr key add NAME` makes one.")


@key.command("rm")
@expand
def remove(name: Name, where: Remote) -> None:
    """Remove a key. It stops working within 5 s."""
    with where.client() as client:
        client.keys.remove(name)
    print(f"Removed {printable(name)}.")
