"""The states of a node's disk, and the faults with which a node owns up."""

from enum import StrEnum

from rackmsr_proto.errors import PeerFault
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId

# A disk with a call that has waited this long is not waited for, if another can stand in.
STUCK_SECONDS = 1.25
# After this long it is hung, and its node counts as down.
HUNG_SECONDS = 15.0


class DiskState(StrEnum):
    SOUND = "sound"
    SLOW = "slow"
    READ_ONLY = "read-only"
    NO_SPACE = "no-space"
    NO_INODES = "no-inodes"
    # In these, the node serves nothing.
    HUNG = "hung"
    FAILED = "failed"
    UNMOUNTED = "unmounted"
    FOREIGN = "foreign"
    EJECTED = "ejected"


def fault(node: str, kind: Fault.Kind, message: str, shard: ShardId | None = None) -> PeerFault:
    return PeerFault(Fault(kind=kind, peer=node, shard=shard, message=f"{node}: {message}"))


def unusable(node: str, state: DiskState, message: str) -> PeerFault:
    """The node serves nothing."""
    return PeerFault(Fault(kind=Fault.PEER_FAILED, peer=node, disk=state, message=f"{node}: {message}"))
