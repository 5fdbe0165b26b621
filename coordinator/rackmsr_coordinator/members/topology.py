"""The nodes as a coordinator last saw them. Plain data, for the pure code that places and plans."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum

from rackmsr_coordinator.catalog.schema import Membership
from rackmsr_proto.disks import STUCK_SECONDS, DiskState
from rackmsr_proto.v1.peer_pb2 import Endpoint, PingReply


class Agreement(IntEnum):
    """Whether the catalog knows what a node holds, as an old copy would not. Worse is higher."""

    CURRENT = 0
    # It has not been compared with this catalog, or has started or seen its folder change since.
    UNCHECKED = 1
    BEHIND = 2


@dataclass(eq=False)
class Member:
    """A node or a relayer."""

    endpoint: Endpoint
    # When it was first seen down, in Unix seconds; None while it is up.
    down_since: float | None = None
    detail: str = ""
    # In Unix seconds, or zero.
    certificate_end: float = 0.0
    # Of a relayer: the peers that answer the coordinator's pings, and not its own.
    unreached: frozenset["Member"] = frozenset()

    @property
    def name(self) -> str:
        return self.endpoint.name

    @property
    def rack(self) -> str:
        return self.endpoint.rack

    @property
    def up(self) -> bool:
        return self.down_since is None


@dataclass(eq=False)
class Node(Member):
    id: int = 0
    membership: str = Membership.ACTIVE
    report: PingReply = field(default_factory=PingReply)
    # Its incarnation when this coordinator last compared all its files with the catalog.
    compared_incarnation: str = ""
    # Its incarnation when some coordinator had done that, and the writes under way had ended too.
    settled_incarnation: str = ""
    # Files that the last comparison could not place.
    unknown_shards: int = 0
    unknown_records: bool = False
    # Its incarnation when this coordinator held its journal against the catalog, if it has in this era.
    audited_incarnation: str = ""
    # By the monotonic clock.
    heard_at: float = -math.inf
    scrub_due: float = 0.0
    # While it is down because of its disk, the disk's state.
    failed_disk: str = ""
    # What it said when it last could not delete all of its trash.
    undeletable: str = ""

    @property
    def active(self) -> bool:
        return self.membership == Membership.ACTIVE

    @property
    def agreement(self) -> Agreement:
        """One that is down stands as it was last seen."""
        if self.unknown_shards or self.unknown_records:
            return Agreement.BEHIND
        if self.up:
            return Agreement.CURRENT if self.is_compared and self.is_audited else Agreement.UNCHECKED
        compared = bool(self.compared_incarnation or self.settled_incarnation)
        return Agreement.CURRENT if compared and self.audited_incarnation else Agreement.UNCHECKED

    @property
    def is_compared(self) -> bool:
        return self.report.incarnation in (self.compared_incarnation, self.settled_incarnation)

    @property
    def is_audited(self) -> bool:
        return bool(self.audited_incarnation) and self.audited_incarnation == self.report.incarnation

    @property
    def disk(self) -> str:
        return self.report.disk.state if self.up else self.failed_disk

    @property
    def is_writable(self) -> bool:
        return self.up and self.report.disk.state != DiskState.READ_ONLY

    @property
    def is_sluggish(self) -> bool:
        return self.disk == DiskState.SLOW or self.report.disk.stuck_seconds >= STUCK_SECONDS

    def accepts(self, shard_bytes: int) -> bool:
        return self.active and self.is_writable and self.report.free_bytes >= shard_bytes


def active_by_rack(nodes: Iterable[Node]) -> dict[str, list[Node]]:
    racks = defaultdict(list)
    for node in nodes:
        if node.active:
            racks[node.rack].append(node)
    return dict(racks)


def stranded(nodes: Iterable[Node], racks: int, nodes_per_rack: int) -> list[Node]:
    """Those that can take no shard, and for whose shards there are too few other nodes or racks."""
    members = active_by_rack(nodes)
    whole = {rack for rack, found in members.items() if sum(n.accepts(1) for n in found) >= nodes_per_rack}
    return [
        node
        for rack, found in sorted(members.items())
        if rack not in whole and (len(whole) < racks or any(node.up for node in found))
        for node in found
        if not node.accepts(1)
    ]
