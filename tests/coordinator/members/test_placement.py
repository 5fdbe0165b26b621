"""Where shards go: when they are first written, repaired, or found again."""

import random
from collections import Counter

import pytest

from rackmsr_codec import Profile
from rackmsr_coordinator.catalog.files.segments import Shard, Stored
from rackmsr_coordinator.members.placement import place, reassemble
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.repair.decide import Situation, decide
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.v1.peer_pb2 import Endpoint, PingReply
from rackmsr_proto.v1.storage_pb2 import Segment


def topology(racks=8, width=4):
    report = {"free_bytes": 10**9, "capacity_bytes": 10**9}
    return [
        Node(
            Endpoint(name=f"rack{rack}-node{at}", rack=f"rack{rack}"),
            id=rack * width + at,
            report=PingReply(**report),
        )
        for rack in range(racks)
        for at in range(width)
    ]


def placements(nodes, count):
    chance = random.Random(0)
    return [place(chance.randbytes(16), nodes, 6, 3, 1000, turn) for turn in range(count)]


def check_shape(placement):
    assert len(set(placement)) == 18
    assert [node.rack for node in placement] == [node.rack for node in placement[::3] for _ in range(3)]
    assert len({node.rack for node in placement}) == 6


def test_load_is_even():
    found = placements(topology(), 2000)
    for placement in found:
        check_shape(placement)
    counts = Counter(node for placement in found for node in placement)
    assert len(counts) == 32
    assert all(abs(count / (2000 * 18 / 32) - 1) < 0.1 for count in counts.values())


def test_every_node_takes_every_position_in_turn():
    assert (
        len({pair for placement in placements(topology(6, 3), 18) for pair in enumerate(placement)})
        == 18 * 18
    )


def test_capacity_weighs_and_nodes_that_are_full_down_or_draining_are_avoided():
    nodes = topology(8, 8)
    nodes[0].report.capacity_bytes //= 4
    nodes[8].report.free_bytes, nodes[16].down_since, nodes[24].membership = 999, 1.0, "draining"
    for node in nodes[32:38]:
        node.down_since = 1.0
    counts = Counter(node.id for placement in placements(nodes, 2000) for node in placement)
    assert 0.2 < counts[0] / counts[1] < 0.4
    assert not any(counts[avoided] for avoided in (8, 16, 24, *range(32, 40)))


@pytest.mark.parametrize("seed", range(100))
def test_a_repair_keeps_the_shape_and_writes_only_to_nodes_that_can_take_it(seed):
    chance, nodes = random.Random(seed), topology()
    segment_id = chance.randbytes(16)
    placement = place(segment_id, nodes, 6, 3, 1000, seed)
    for node in chance.sample(nodes, 3) + nodes[: chance.choice([0, 4])]:
        node.down_since = chance.choice([1.0, 1.0, 100.0])
    for node in chance.sample(nodes, 1) + nodes[4 : chance.choice([4, 8])]:
        node.membership = "draining"
    descriptor = Segment(geometry=Geometry(12_000, 12, 8, 4096).to_message()).SerializeToString()
    shards = [Shard(node.id, chance.random() < 0.05, None) for node in placement]
    situation = Situation(
        Profile(), {n.id: n for n in nodes}, {n.rack for n in nodes}, (), "auto", True, 50.0
    )

    decision = decide(Stored(1, segment_id, "key", b"", "live", descriptor, shards), situation)
    unreadable = {index for index, node in enumerate(placement) if shards[index].state or not node.up}
    assert decision.unrecoverable == (len(unreadable) > 6)
    check_shape([decision.targets.get(index, node) for index, node in enumerate(placement)])
    assert all(node.accepts(1000) for node in decision.targets.values())
    rebuilt = [index for step in (decision.plan.steps if decision.plan else ()) for index in step.rebuilds]
    assert sorted(rebuilt + decision.copies) == sorted(decision.targets)
    assert unreadable.issuperset(rebuilt) and unreadable.isdisjoint(decision.copies)


def test_a_forgotten_segment_is_placed_where_its_files_are():
    nodes = topology()
    first, moved = placements(nodes, 2)
    found = {index: [node] for index, node in enumerate(moved) if index not in (0, 9, 10, 11)}
    placement = reassemble(b"s" * 16, found, [node.name for node in first], nodes, 3)
    check_shape(placement)
    assert all(placement[index] is holders[0] for index, holders in found.items())
    assert reassemble(b"s" * 16, {4: [first[4]]}, [node.name for node in first], nodes, 3) == first
