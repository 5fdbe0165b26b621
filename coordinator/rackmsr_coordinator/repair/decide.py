"""What to do for one segment: where each shard should be, and how to get it there. Pure."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from rackmsr_codec import Profile
from rackmsr_codec.repair import Plan, Unrecoverable, plan_repair
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.members import placement
from rackmsr_coordinator.members.topology import Node, active_by_rack


@dataclass(frozen=True)
class Situation:
    profile: Profile
    nodes: Mapping[int, Node]
    # The racks whose relayers can be used.
    relayers: Collection[str]
    # Nodes that answer pings but have failed at their work, by name.
    avoided: Collection[str]
    strategy: str
    # False leaves alone all that a drain does not need.
    heal: bool
    # A node that has been down since then is given up on.
    dead_before: float
    # Nodes that can be read, but have failed to take shards.
    refusing: Collection[str] = ()
    # By shard index, another node of its rack to move it to.
    moves: Mapping[int, Node] = field(default_factory=dict)


@dataclass
class Decision:
    """`targets` has a node for each shard to write. The `copies` come first, then the plan's steps."""

    targets: dict[int, Node] = field(default_factory=dict)
    copies: list[int] = field(default_factory=list)
    plan: Plan | None = None
    plain_subchunks: int = 0
    unrecoverable: bool = False


def decide(segment: Stored, situation: Situation) -> Decision:
    profile = situation.profile
    nodes = [situation.nodes[shard.node] for shard in segment.shards]
    missing = {
        i for i, shard in enumerate(segment.shards) if shard.state != ShardState.SOUND or not nodes[i].up
    }
    unreadable = missing | {index for index, node in enumerate(nodes) if node.name in situation.avoided}
    has_bytes = segment.geometry.size > 0
    if has_bytes and len(unreadable) > profile.r:
        return Decision(unrecoverable=len(missing) > profile.r)
    targets = _Targets(segment, nodes, situation).choose(unreadable)
    # A shard of no bytes is "copied" from nothing.
    lost = sorted(unreadable.intersection(targets)) if has_bytes else []
    decision = Decision(targets, sorted(targets.keys() - set(lost)))
    if lost:
        width = profile.nodes_per_rack
        hosts = {index // width for index in lost}
        unavailable = unreadable.difference(lost)
        # Without its relayer a rack can only be read raw, so it is left out if there is another way.
        awkward = {
            index
            for index, node in enumerate(nodes)
            if index // width not in hosts and targets.get(index, node).rack not in situation.relayers
        }
        spread = int.from_bytes(segment.id[:4]) % profile.racks
        try:
            decision.plan = plan_repair(profile, lost, unavailable | awkward, situation.strategy, spread)
        except Unrecoverable:
            decision.plan = plan_repair(profile, lost, unavailable, situation.strategy, spread)
        decision.plain_subchunks = plan_repair(
            profile, lost, unavailable, "plain", spread
        ).cross_rack_subchunks
    return decision


class _Targets:
    """Keeps to the rule of u distinct nodes in each of the code's distinct racks."""

    def __init__(self, segment: Stored, nodes: Sequence[Node], situation: Situation) -> None:
        self._segment = segment
        self._nodes = nodes
        self._situation = situation
        self._width = situation.profile.nodes_per_rack
        self._shard_bytes = segment.geometry.shard_bytes
        self._members = active_by_rack(situation.nodes.values())
        self._racks_used = {node.rack for node in nodes}

    def choose(self, unreadable: Collection[int]) -> dict[int, Node]:
        targets: dict[int, Node] = {}
        for first in range(0, len(self._nodes), self._width):
            indexes = range(first, first + self._width)
            moved = self._in_another_rack(indexes) if self._must_leave(self._nodes[first].rack) else {}
            targets |= moved or self._within_rack(indexes, unreadable)
        return targets

    def _must_leave(self, rack: str) -> bool:
        members = self._members.get(rack, [])
        return len(members) < self._width or (self._situation.heal and all(map(self._is_dead, members)))

    def _in_another_rack(self, indexes: range) -> dict[int, Node]:
        free = {
            rack: usable
            for rack, members in self._members.items()
            if rack not in self._racks_used
            and len(usable := list(filter(self._is_usable, members))) >= self._width
        }
        if not free:
            return {}
        rack = placement.rank_racks(self._segment.id, free, self._width, self._shard_bytes)[0]
        self._racks_used.add(rack)
        return dict(
            zip(indexes, placement.rank_nodes(self._segment.id, free[rack], self._shard_bytes), strict=False)
        )

    def _within_rack(self, indexes: range, unreadable: Collection[int]) -> dict[int, Node]:
        members = self._members.get(self._nodes[indexes[0]].rack, [])
        others = [node for node in members if self._is_usable(node) and node not in self._nodes]
        spares = placement.rank_nodes(self._segment.id, others, self._shard_bytes)
        targets = {}
        for index in indexes:
            node = self._nodes[index]
            needs_healing = self._situation.heal and index in unreadable
            if needs_healing and self._is_usable(node):
                targets[index] = node
            elif spares and (not node.active or (needs_healing and (node.up or self._is_dead(node)))):
                targets[index] = spares.pop(0)
            elif (wished := self._situation.moves.get(index)) in spares and index not in unreadable:
                targets[index] = spares.pop(spares.index(wished))
        return targets

    def _is_usable(self, node: Node) -> bool:
        shunned = node.name in self._situation.avoided or node.name in self._situation.refusing
        return node.accepts(self._shard_bytes) and not shunned

    def _is_dead(self, node: Node) -> bool:
        since = node.down_since
        return since is not None and since <= self._situation.dead_before
