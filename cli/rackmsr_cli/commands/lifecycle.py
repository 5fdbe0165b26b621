"""up, down, fault and move-catalog."""

import time
from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from rackmsr import PreconditionFailed
from rackmsr_cli import output
from rackmsr_cli.cluster_flags import ClusterFlags
from rackmsr_cli.flags import Local, Renew
from rackmsr_cli.output import counted, printable, warn
from rackmsr_proto.runtime import origin


class Fault(StrEnum):
    KILL = "kill"
    PAUSE = "pause"
    HANG = "hang"
    READ_ONLY = "read-only"
    WIPE = "wipe"
    CORRUPT = "corrupt"
    ISOLATE = "isolate"
    RESTORE = "restore"


_DONE = {
    Fault.KILL: "Killed {targets}. `rackmsr fault restore {arguments}` undoes it.",
    Fault.PAUSE: "Froze {targets}. `rackmsr fault restore {arguments}` undoes it.",
    Fault.ISOLATE: "Cut off {targets}. `rackmsr fault restore {arguments}` undoes it.",
    Fault.HANG: "The disk of {targets} hangs. `rackmsr fault restore {arguments}` undoes it.",
    Fault.READ_ONLY: "The disk of {targets} refuses writes. `rackmsr fault restore {arguments}` undoes it.",
    Fault.WIPE: "Wiped {targets}: now running on an empty disk.",
    Fault.CORRUPT: "Flipped a byte in {shards} of {targets}. `rackmsr scrub` will find the damage.",
    Fault.RESTORE: "Restored {targets}.",
}


def up(cluster: ClusterFlags, where: Local, renew: Renew = False) -> None:
    """Start a cluster in the background, or start it again with its data.

    Flags that tune a cluster are kept in its cluster.toml. Its code cannot change.
    """
    began = time.monotonic()
    with output.working("Starting the cluster"):
        ready = where.cluster().up(cluster.options(), renew=renew)
    if ready.copied_from:
        warn(f"this was a copy of {ready.copied_from}. It now has ports and tokens of its own")
    for name, address in ready.moved.items():
        warn(f"the port of {name} was taken, so it is now at {address}")
    for name, why in ready.down.items():
        warn(f"{name} is down: {why}")
    status, inventory = ready.status, ready.inventory
    if status.catalog_state == "lost":
        raise PreconditionFailed(
            "the catalog is lost: it is empty, but the nodes hold shards. Nothing was deleted.\n"
            "The cluster is running, and `rackmsr recover-catalog` rebuilds the catalog from the nodes."
        )
    if status.catalog_state != "ready":
        raise PreconditionFailed(
            "too few nodes are up to tell whether this cluster holds data. It waits for them.\n"
            f"Their logs say why they are not: see {where.root / 'logs'}"
        )
    nodes = [node for node in status.nodes if node.membership != "drained"]
    serving = sum(node.state == "up" for node in nodes)
    count = counted(serving, "node") if serving == len(nodes) else f"{serving} of {len(nodes)} nodes"
    racks = counted(len({node.rack for node in nodes}), "rack")
    console = output.console()
    console.print(
        f"Up in {time.monotonic() - began:.1f} s: {count} in {racks}, {status.health}", style="bold"
    )
    rows = [
        ("Code", output.code(status.profile)),
        ("Coordinator", ", ".join(inventory.coordinators.values())),
    ]
    if urls := [each for name, each in inventory.gateways.items() if name not in ready.down]:
        secrets = where.root / "secrets"
        rows += [
            ("S3", f"{', '.join(s3 for s3, _ in urls)}  (keys: {secrets / 's3.json'})"),
            ("Dashboard", f"{urls[0][1]}  (password: {secrets / 'client.token'})"),
        ]
    for label, value in [*rows, ("Folder", str(where.root))]:
        console.print(f"  {label:<13}{printable(value)}")


def down(
    where: Local,
    destroy: Annotated[bool, Option("--destroy", help="Delete its data, secrets and logs too.")] = False,
) -> None:
    """Stop a cluster. Its data stays, unless destroyed."""
    source = origin.original(where.root)
    with output.working("Stopping the cluster"):
        left = where.cluster().down(destroy=destroy)
    for place in left:
        warn(f"{place} is outside the cluster's folder, so it was left as it is")
    if source:
        done = "Destroyed this copy" if destroy else "Nothing runs from this copy"
        print(f"{done}. The original, {printable(str(source))}, was left as it is.")
    else:
        print("Destroyed the cluster." if destroy else "Stopped. `rackmsr up` starts it again with its data.")


def fault(
    kind: Annotated[Fault, Argument(metavar="kill|pause|hang|read-only|wipe|corrupt|isolate|restore")],
    targets: Annotated[
        list[str], Argument(metavar="TARGET...", help="A node, relayer, rack, coordinator or gateway.")
    ],
    where: Local,
) -> None:
    """Break a part of the cluster on purpose, or restore it.

    \b
    kill        end it with SIGKILL, and keep it dead
    pause       freeze it
    isolate     cut it off from the network
    hang        make every call to its disk wait
    read-only   make its disk refuse writes
    wipe        empty its disk, and leave it running
    corrupt     flip a byte in some of its shards
    restore     undo all but wipe and corrupt
    """
    shards = counted(where.cluster().fault(kind.value, *targets), "shard")
    print(_DONE[kind].format(targets=", ".join(targets), arguments=" ".join(targets), shards=shards))


def move_catalog(
    url: Annotated[
        str, Argument(metavar="URL", envvar="RACKMSR_CATALOG", help="postgresql://USER@HOST/DATABASE")
    ],
    where: Local,
) -> None:
    """Move a SQLite catalog to an empty PostgreSQL database. The coordinator stops meanwhile."""
    cluster = where.cluster()
    with output.working("Moving the catalog"):
        cluster.move_catalog(url)
    print(f"The catalog is now {printable(cluster.config().catalog)}. The SQLite file is no longer used.")
