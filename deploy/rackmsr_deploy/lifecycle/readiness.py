"""Waits until the coordinator sees what was started."""

from collections.abc import Collection

from rackmsr import Client, RackmsrError, Unreachable
from rackmsr.reports import RelayerStatus, Status
from rackmsr_deploy.config.model import Config
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.folder import Folder
from rackmsr_deploy.waiting import wait_for
from rackmsr_proto.names import relayer_name

_READY_SECONDS = 60.0
# With a member that failed to start, the catalog may wait for it for ever.
_SETTLE_SECONDS = 5.0


def down(status: Status) -> dict[str, str]:
    """Why each node or relayer is out of reach, by name."""
    nodes = [node for node in status.nodes if node.membership != "drained"]
    return {node.name: node.detail for node in nodes if node.state != "up"} | {
        relayer.name: "it does not answer" for relayer in _relayers(status) if relayer.state != "up"
    }


def is_outdated(status: Status, config: Config) -> bool:
    """Whether the coordinators have yet to learn of an address in `config`, or that a relayer has left it."""
    known = {node.name: node.address for node in status.nodes}
    known |= {relayer.name: relayer.address for relayer in _relayers(status)}
    wanted = {member.name: member.address for member in config.members() if member.rack}
    has_left = any(each.rack in config.racks and each.name not in wanted for each in _relayers(status))
    return has_left or not wanted.items() <= known.items()


def _relayers(status: Status) -> list[RelayerStatus]:
    """A coordinator of the first release may still be running, and has them with their racks."""
    racks = {node.rack for node in status.nodes if node.membership != "drained"}
    return status.relayers or [
        RelayerStatus(relayer_name(rack.name, 0), rack.name, rack.relayer_address, rack.relayer_state)
        for rack in status.racks
        if rack.name in racks
    ]


def answers(folder: Folder) -> bool:
    """Whether some coordinator answers soon. A frozen one accepts a connection, and then says nothing."""
    with Client.open(folder.root, retry_seconds=0) as client:
        try:
            client.status(cached=True)
        except Unreachable:
            return False
    return True


def wait(folder: Folder, config: Config, expected: Collection[str], *, whole: bool = True) -> Status:
    """The status once the `expected` members are up, or the last one before time ran out.

    `whole` says that no member failed to start. Raises if no coordinator ever answered.
    """
    statuses: list[Status] = []
    failure: RackmsrError | None = None

    def seen() -> bool:
        nonlocal failure
        try:
            statuses[:] = [status := client.status()]
        except RackmsrError as error:
            failure = error
            return False
        # A node that is down for what is on its disk says so under its own name, and waiting will not help.
        awaited = [
            name for name, why in down(status).items() if name in expected and not why.startswith(f"{name}: ")
        ]
        return is_outdated(status, config) or not awaited

    with Client.open(folder.root, retry_seconds=0) as client:
        if wait_for(seen, _READY_SECONDS) and statuses[0].catalog_state == "new":
            seconds = _READY_SECONDS if whole and not down(statuses[0]) else _SETTLE_SECONDS
            wait_for(lambda: seen() and statuses[0].catalog_state != "new", seconds)
    if not statuses:
        raise DeployError(f"no coordinator was ready within {_READY_SECONDS:.0f} s: {failure}")
    return statuses[0]
