"""init, serve and compose: for clusters that systemd or Compose runs."""

from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from rackmsr_cli.cluster_flags import ClusterFlags, ShapeFlags
from rackmsr_cli.flags import Local, Renew
from rackmsr_cli.output import printable
from rackmsr_deploy.errors import DeployError
from rackmsr_proto.runtime import origin


class Role(StrEnum):
    NODE = "node"
    RELAYER = "relayer"
    RACK = "rack"
    COORDINATOR = "coordinator"
    GATEWAY = "gateway"
    HOST = "host"


def init(
    cluster: ClusterFlags,
    where: Local,
    new_catalog_password: Annotated[
        bool, Option("--new-catalog-password", help="Make secrets/catalog.password, unless it is there.")
    ] = False,
    renew: Renew = False,
) -> None:
    """Complete cluster.toml and make the secrets; start nothing.

    For a topology on your own hosts, writes the folder that each of them needs.
    """
    config = where.cluster().init(cluster.options(), new_catalog_password=new_catalog_password, renew=renew)
    print(f"Cluster {config.id} is configured in {printable(str(where.root))}.")
    if config.driver == "hosts":
        print("Copy each of these folders to its host, and run `rackmsr serve host` on it there:")
        for host, members in config.hosts().items():
            names = ", ".join(member.name for member in members)
            print(f"  {printable(str(where.root / 'hosts' / host))}  {names}")


def serve(
    role: Annotated[Role, Argument(metavar="node|relayer|rack|coordinator|gateway|host")],
    where: Local,
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="Needed unless this host has just one of that role.")
    ] = None,
) -> None:
    """Run one role in the foreground, for containers and systemd.

    A rack is its nodes and its relayers, and a host is all that cluster.toml puts on this machine.
    Both run under a supervisor that restarts a process that crashes.
    """
    from rackmsr_deploy.hosts.serving import serve

    if origin.is_displaced(where.root) and (source := origin.original(where.root)):
        raise DeployError(f"{where.root} is a copy of {source}. `rackmsr init` makes it a cluster of its own")
    serve(where.root, role.value, name)


def compose(shape: ShapeFlags) -> None:
    """Print a docker-compose.yml for a profile. It goes beside the Dockerfile."""
    from rackmsr_deploy.containers.compose import render

    print(render(shape.options()), end="")
