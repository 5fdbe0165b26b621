"""Which nodes get a segment's shards. Pure.

Choices are by weighted rendezvous hashing on the segment's id: as good as random, in proportion to
capacity, and the same when a repair is tried again.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeVar

from xxhash import xxh3_64_intdigest

from rackmsr_coordinator.members.topology import Node, active_by_rack
from rackmsr_proto.errors import NoSpace, PreconditionFailed, RackmsrError, Unavailable
from rackmsr_proto.v1.peer_pb2 import Fault

T = TypeVar("T")

_FAULTS_NAMED = 3


def place(
    segment_id: bytes, nodes: Iterable[Node], racks: int, nodes_per_rack: int, shard_bytes: int, turn: int
) -> list[Node]:
    """A node for each shard index. Nodes that are down or full are taken only when there are no others.

    `turn` rotates racks and nodes through the code's positions, to spread parity and reads. A rotation,
    unlike a shuffle, keeps the loss patterns of one failure few, and so their programs cached.
    """
    members = {rack: found for rack, found in active_by_rack(nodes).items() if len(found) >= nodes_per_rack}
    if len(members) < racks:
        raise PreconditionFailed(
            f"the code needs {racks} racks of {nodes_per_rack} nodes; there are {len(members)}"
        )
    if len(members) > racks:
        ranked = rank_racks(segment_id, members, nodes_per_rack, shard_bytes)
        members = {rack: members[rack] for rack in ranked[:racks]}
    placement = []
    for rack in _rotated(sorted(members), turn):
        chosen = members[rack]
        if len(chosen) > nodes_per_rack:
            chosen = rank_nodes(segment_id, chosen, shard_bytes)[:nodes_per_rack]
        placement += _rotated(sorted(chosen, key=lambda node: node.id), turn // racks)
    return placement


def obstacle(node: Node) -> Fault:
    """Why a node that was passed over takes nothing."""
    if not node.up:
        return Fault(kind=Fault.PEER_FAILED, peer=node.name, message=f"{node.name} is down")
    if not node.is_writable:
        message = f"{node.name}: the disk refuses writes: {node.report.disk.reason}"
        return Fault(kind=Fault.WRITE_FAILED, peer=node.name, message=message)
    if failure := node.report.journal.failure:
        message = f"{node.name}: the journal failed: {failure}"
        return Fault(kind=Fault.PEER_FAILED, peer=node.name, message=message)
    return Fault(kind=Fault.DISK_FULL, peer=node.name, message=f"{node.name}: the disk is full")


def refusal(shortfall: str, faults: Iterable[Fault]) -> RackmsrError:
    """For a write that too few nodes can take."""
    ordered = sorted(faults, key=lambda fault: (fault.kind != Fault.DISK_FULL, fault.peer))
    causes = "; ".join(fault.message for fault in ordered[:_FAULTS_NAMED])
    more = f"; and {len(ordered) - _FAULTS_NAMED} more" if len(ordered) > _FAULTS_NAMED else ""
    kind = NoSpace if ordered and ordered[0].kind == Fault.DISK_FULL else Unavailable
    return kind(f"{shortfall}. Nothing was changed ({causes}{more})")


def below_quorum(faults: Collection[Fault], shards: int, quorum: int) -> RackmsrError:
    shortfall = (
        f"only {shards - len(faults)} of {shards} shards can be written, and the write quorum is {quorum}"
    )
    return refusal(shortfall, faults)


def rank_nodes(segment_id: bytes, nodes: Iterable[Node], shard_bytes: int) -> list[Node]:
    def order(node: Node) -> tuple[bool, bool, float]:
        return (
            not node.accepts(shard_bytes),
            not node.up,
            _draw(segment_id, node.name, node.report.capacity_bytes),
        )

    return sorted(nodes, key=order)


def shuffled(seed: bytes, nodes: Iterable[Node]) -> list[Node]:
    return sorted(nodes, key=lambda node: _draw(seed, node.name, 1))


def rank_racks(
    segment_id: bytes, members: Mapping[str, Sequence[Node]], nodes_per_rack: int, shard_bytes: int
) -> list[str]:
    def order(rack: str) -> tuple[int, float]:
        usable = [node for node in members[rack] if node.accepts(shard_bytes)]
        capacity = sum(node.report.capacity_bytes for node in usable)
        return max(0, nodes_per_rack - len(usable)), _draw(segment_id, rack, capacity)

    return sorted(members, key=order)


def reassemble(
    segment_id: bytes,
    found: Mapping[int, Sequence[Node]],
    first_placed: Sequence[str],
    nodes: Sequence[Node],
    nodes_per_rack: int,
) -> list[Node]:
    """A placement for a segment that the catalog has forgotten, from the nodes `found` to hold each index.

    A shard that was not found goes to where it was first placed if that fits, else for choice to a node
    that is down, which may turn out to have it.
    """
    by_name = {node.name: node for node in nodes}
    members = active_by_rack(nodes)
    positions = [
        range(first, first + nodes_per_rack) for first in range(0, len(first_placed), nodes_per_rack)
    ]
    all_racks = sorted({node.rack for node in nodes})

    def merit(indexes: range, rack: str) -> tuple[int, bool, bool, float]:
        holding = sum(any(node.rack == rack for node in found.get(index, ())) for index in indexes)
        original = any(node.rack == rack for index in indexes if (node := by_name.get(first_placed[index])))
        return (
            holding,
            original,
            not any(node.up for node in members.get(rack, ())),
            _draw(segment_id, rack, 1),
        )

    placement: dict[int, Node] = {}
    for indexes, rack in sorted(
        ((p, r) for p in positions for r in all_racks), key=lambda x: merit(*x), reverse=True
    ):
        if indexes[0] in placement or any(node.rack == rack for node in placement.values()):
            continue
        holders = {node for index in indexes for node in found.get(index, ()) if node.rack == rack}
        free = sorted({*members.get(rack, ()), *holders}, key=lambda node: (node.up, node.id))
        if len(free) < nodes_per_rack:
            continue
        for choices in (
            found,
            {i: [by_name.get(first_placed[i])] for i in indexes},
            dict.fromkeys(indexes, free),
        ):
            for index in indexes:
                choice = next((node for node in choices.get(index, ()) if node and node in free), None)
                if index not in placement and choice:
                    placement[index] = choice
                    free.remove(choice)
    if len(placement) < len(first_placed):
        raise PreconditionFailed(f"the cluster has too few racks or nodes for segment {segment_id.hex()}")
    return [placement[index] for index in range(len(first_placed))]


def _draw(segment_id: bytes, name: str, weight: int) -> float:
    """An exponential variate of rate `weight`: the least of several falls to each in proportion."""
    uniform = (xxh3_64_intdigest(segment_id + name.encode()) + 1) / (2**64 + 1)
    return -math.log(uniform) / max(weight, 1)


def _rotated(items: list[T], turn: int) -> list[T]:
    turn %= len(items)
    return items[turn:] + items[:turn]
