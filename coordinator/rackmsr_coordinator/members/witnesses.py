"""Who is at fault when a relayer cannot work with a peer that answers the coordinator. Pure."""

from collections import Counter
from collections.abc import Collection, Mapping

from rackmsr_coordinator.members.topology import Member, Node

# Whoever finds fault with this many racks is no witness against any.
RACKS_TO_DISCREDIT = 3


def to_leave_out(accusations: Mapping[Member, Collection[Member]]) -> set[Member]:
    """A node is left out only on the word of two racks, since its shards then count as missing.

    The relayers of one rack may well share a machine and its faults, so they are one witness. Until there
    is a second, each accuser is left out, and in the end another rack's relayer stands in.
    """
    wild = {w for w, peers in accusations.items() if len({peer.rack for peer in peers}) >= RACKS_TO_DISCREDIT}
    words = {(w.rack, peer) for w, peers in accusations.items() if w not in wild for peer in peers}
    votes = Counter(peer for _, peer in words)
    out = wild | {peer for peer, count in votes.items() if count > 1}
    for witness in accusations.keys() - wild:
        disputed = [peer for peer in accusations[witness] if votes[peer] == 1]
        if len({peer.rack for peer in disputed}) > 1 or any(isinstance(peer, Node) for peer in disputed):
            out.add(witness)
        else:
            out.update(disputed)
    return out
