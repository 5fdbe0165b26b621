"""Which nodes keep copies of an entry, and whether there are enough to take a write. Pure."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

from rackmsr_coordinator.journal import backlog
from rackmsr_coordinator.members import placement
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto.errors import RackmsrError

# Whether a node has room for so many bytes.
Room = Callable[[Node, int], bool]


def room_for_data(node: Node, size: int) -> bool:
    """A journal that cannot be trimmed is not left to grow."""
    journal = node.report.journal
    return journal.free_bytes >= size and journal.used_bytes < 4 * backlog.MOST_WEIGHT


def room_at_all(node: Node, size: int) -> bool:
    """For deletions, and for what has been committed already."""
    return node.report.journal.reserve_bytes >= size


def strength(nodes: Iterable[Node], nodes_per_rack: int) -> int:
    """The copies that count: no more in one rack than a segment has shards there."""
    return sum(min(count, nodes_per_rack) for count in Counter(node.rack for node in nodes).values())


def choose(ranked: Sequence[Node], taken: Collection[Node], wanted: int, nodes_per_rack: int) -> list[Node]:
    """More nodes, to bring those taken up to the strength wanted, in as many racks as can be."""
    load, chosen = Counter(node.rack for node in taken), list[Node]()
    lacking = wanted - strength(taken, nodes_per_rack)
    for level in range(nodes_per_rack):
        for node in ranked:
            if len(chosen) >= lacking:
                return chosen
            if load[node.rack] == level and node not in chosen and node not in taken:
                load[node.rack] += 1
                chosen.append(node)
    return chosen


def obstacle_to_record(scheme: Scheme, nodes: Collection[Node], size: int, room: Room) -> RackmsrError | None:
    active = [node for node in nodes if node.active]
    able = {node for node in active if node.up and room(node, size)}
    if (count := strength(able, scheme.profile.nodes_per_rack)) >= scheme.needed_copies:
        return None
    shortfall = f"only {count} journals can record the write, and {scheme.needed_copies} must"
    return placement.refusal(shortfall, (placement.obstacle(node) for node in active if node not in able))


def obstacle_to_pack(scheme: Scheme, nodes: Collection[Node], size: int) -> RackmsrError | None:
    """Small objects are taken only while a pack of this size could be written."""
    profile, shard_bytes = scheme.profile, size // scheme.profile.k + 1
    placed = placement.place(b"", nodes, profile.racks, profile.nodes_per_rack, shard_bytes, 0)
    faults = [placement.obstacle(node) for node in placed if not node.accepts(shard_bytes)]
    if profile.n - len(faults) >= scheme.write_quorum:
        return None
    return placement.below_quorum(faults, profile.n, scheme.write_quorum)
