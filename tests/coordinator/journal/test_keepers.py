from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from rackmsr_coordinator.journal import keepers
from rackmsr_coordinator.members.topology import Node
from rackmsr_proto.v1.peer_pb2 import Endpoint


@given(st.lists(st.integers(0, 7), max_size=30), st.integers(0, 6), st.integers(1, 9), st.integers(1, 4))
def test_copies_go_to_as_many_racks_as_there_are_and_no_more_to_one_than_shards_do(
    racks, held, wanted, width
):
    nodes = [Node(Endpoint(name=f"node{n}", rack=f"rack{rack}"), id=n) for n, rack in enumerate(racks)]
    taken = keepers.choose(nodes[:held], [], wanted, width)
    chosen = [*taken, *keepers.choose(nodes, taken, wanted, width)]
    assert len(set(chosen)) == len(chosen) == min(wanted, keepers.strength(nodes, width))
    assert max(Counter(node.rack for node in chosen).values(), default=0) <= width
    afresh = keepers.choose(nodes, [], wanted, width)
    assert len({node.rack for node in afresh}) == min(wanted, len(set(racks)))
