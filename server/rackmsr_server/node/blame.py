"""The faults with which a node owns up."""

from rackmsr_proto.disks import DiskState
from rackmsr_proto.errors import PeerFault
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId


def fault(node: str, kind: Fault.Kind, message: str, shard: ShardId | None = None) -> PeerFault:
    return PeerFault(Fault(kind=kind, peer=node, shard=shard, message=f"{node}: {message}"))


def unusable(node: str, state: DiskState, message: str) -> PeerFault:
    """The node serves nothing."""
    return PeerFault(Fault(kind=Fault.PEER_FAILED, peer=node, disk=state, message=f"{node}: {message}"))
