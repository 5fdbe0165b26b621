"""The nodes as a coordinator last saw them. Plain data, for the pure code that places and plans."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from rackmsr_coordinator.catalog.schema import Membership
from rackmsr_proto.v1.peer_pb2 import Endpoint, PingReply


@dataclass(eq=False)
class Member:
    """A node or a relayer."""

    endpoint: Endpoint
    # When it was first seen down, in Unix seconds; None while it is up.
    down_since: float | None = None
    detail: str = ""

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
    # Its incarnation when this coordinator last compared all its files, and when nothing was left to compare.
    compared: str = ""
    reconciled: str = ""
    unknown_shards: int = 0
    scrub_due: float = 0.0

    @property
    def active(self) -> bool:
        return self.membership == Membership.ACTIVE

    def accepts(self, shard_bytes: int) -> bool:
        return self.active and self.up and self.report.free_bytes >= shard_bytes


def active_by_rack(nodes: Iterable[Node]) -> dict[str, list[Node]]:
    racks = defaultdict(list)
    for node in nodes:
        if node.active:
            racks[node.rack].append(node)
    return dict(racks)
