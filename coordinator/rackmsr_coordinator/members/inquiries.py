"""Questions to a node about its shards. Each raises PeerFault if the node fails."""

from collections.abc import Iterable, Sequence

from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage
from rackmsr_coordinator.catalog.files.loose import File
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1.node_pb2 import ShardList, VerifyRequest
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId

# A segment's id, and a position.
Name = tuple[bytes, int]


def shard_ids(files: Iterable[File]) -> list[ShardId]:
    return [ShardId(segment_id=file.segment_id, index=file.position) for file in files]


def names(shards: Iterable[ShardId]) -> set[Name]:
    return {(shard.segment_id, shard.index) for shard in shards}


async def absent(roster: Roster, node: Node, files: Iterable[File]) -> set[Name]:
    """Those that have no file."""
    if not (shards := shard_ids(files)):
        return set()
    return names((await roster.peer(node).call(methods.FIND_MISSING, ShardList(shards=shards))).shards)


async def verify(
    roster: Roster, node: Node, shards: Sequence[tuple[Stored, int]], rate: int = 0
) -> list[Fault]:
    """Have these (segment, index) read in full, and mark the bad ones. `absolve` is for the others.

    No order that was given before this deletes a shard that passes.
    """
    request = VerifyRequest(bytes_per_second=rate)
    for segment, index in shards:
        request.shards.append(ShardId(segment_id=segment.id, index=index))
        request.digests.append(segment.message.digests[index])
    faults = []
    async for verdict in roster.peer(node).stream(methods.VERIFY, request):
        if verdict.HasField("fault"):
            faults.append(verdict.fault)
            await roster.blame(verdict.fault)
    return faults


async def sound(roster: Roster, node: Node, shards: Sequence[tuple[Stored, int]]) -> set[Name]:
    """As `verify`, for shards that may well not be there. Returns those that pass."""
    missing = await absent(roster, node, (File(node.id, segment.id, index) for segment, index in shards))
    present = [(segment, index) for segment, index in shards if (segment.id, index) not in missing]
    faults = await verify(roster, node, present) if present else []
    return {(segment.id, index) for segment, index in present} - names(fault.shard for fault in faults)


async def absolve(
    catalog: Database, node: Node, shards: Sequence[tuple[Stored, int]], faults: Iterable[Fault]
) -> int:
    """Take the marks off those that `verify` has passed: a disk's errors may pass too. Returns how many."""
    bad = names(fault.shard for fault in faults)
    marked = [(each.id, index, each.shards[index].state) for each, index in shards]
    if cleared := [shard for shard in marked if shard[2] != ShardState.SOUND and shard[:2] not in bad]:
        await catalog.jot(damage.clear, node.id, cleared)
    return len(cleared)
