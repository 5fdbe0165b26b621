"""Whom a repair does without, when relayers find fault with peers that answer the coordinator."""

import pytest

from rackmsr_coordinator.members.topology import Member, Node
from rackmsr_coordinator.members.witnesses import to_leave_out
from rackmsr_proto.v1.peer_pb2 import Endpoint

# R and S for two relayers of a rack, and n for a node in it.
MEMBERS = {
    f"{kind}{rack}": make(Endpoint(name=f"{kind}{rack}", rack=str(rack)))
    for kind, make in (("R", Member), ("S", Member), ("n", Node))
    for rack in range(5)
}


@pytest.mark.parametrize(
    ("accusations", "out"),
    [
        ({"R0": "n1"}, "R0"),
        ({"R0": "n1", "R2": "n1"}, "n1"),
        ({"R0": "n1", "S0": "n1"}, "R0 S0"),
        ({"R0": "R1"}, "R1"),
        ({"R0": "R1 S1"}, "R1 S1"),
        ({"R0": "R1 R2"}, "R0"),
        ({"R0": "n1 n2 n3", "R4": "n1 n2 n3"}, "R0 R4"),
        ({"R0": "n1 n2 n3", "R4": "n1"}, "R0 R4"),
    ],
)
def test_a_node_is_left_out_only_on_the_word_of_two_that_can_be_believed(accusations, out):
    given = {MEMBERS[witness]: [MEMBERS[n] for n in peers.split()] for witness, peers in accusations.items()}
    assert sorted(member.name for member in to_leave_out(given)) == out.split()
