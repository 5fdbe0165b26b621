"""Gives space back. It deletes only what the catalog names as trash, never what the catalog fails to know."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Sequence

from rackmsr_coordinator.catalog import trash
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.schema import Membership
from rackmsr_coordinator.catalog.trash import File
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Agreement, Node
from rackmsr_proto.errors import PeerFault, RackmsrError
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.v1.node_pb2 import ShardList
from rackmsr_proto.v1.peer_pb2 import ShardId

log = logging.getLogger(__name__)


def shard_list(files: Sequence[File]) -> ShardList:
    return ShardList(shards=[ShardId(segment_id=file.segment_id, index=file.position) for file in files])


class Collector:
    def __init__(self, catalog: Database, roster: Roster, leases: Leases, spawn: Spawn) -> None:
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._spawn = spawn

    async def abandon(self, files: Sequence[File]) -> bool:
        """Remove a failed write's shards at once, so that no recovery can take it for one that succeeded.

        Returns False if the catalog could not be told, in which case the write may yet be committed.
        It goes on if its caller is cancelled, as by a client that hangs up.
        """
        return await asyncio.shield(self._spawn(self._abandon(files)))

    async def _abandon(self, files: Sequence[File]) -> bool:
        try:
            by_node = defaultdict(list)
            for file in await self._catalog.write(trash.abandon, files):
                by_node[self._roster.nodes[file.node]].append(file)
            await asyncio.gather(*(self._delete(node, own) for node, own in by_node.items() if node.up))
        except RackmsrError as error:
            log.warning("a failed write is left for the collector: %s", error)
            return False
        return True

    async def collect(self) -> bool:
        """One round. Returns whether more is waiting."""
        catalog = self._catalog
        more = False
        if await catalog.read(trash.anything_due):
            async with self._leases.lease("collect") as mine:
                if mine:
                    # Durable first: a power cut must not bring back a segment whose files are gone.
                    counts = [
                        await catalog.write(trash.trash_garbage, set(self._leases.held)),
                        # A tombstone may be hiding a version that only the nodes know.
                        await catalog.write(trash.retire_tombstones)
                        if self._roster.agreement() is Agreement.CURRENT
                        else 0,
                        await catalog.jot(trash.forget),
                    ]
                    more = max(counts) >= trash.BATCH
        nodes = self._roster.nodes
        reachable = [node.id for node in nodes.values() if node.up or node.membership == Membership.DRAINED]
        littered = await catalog.read(trash.littered_nodes, reachable)
        return any(await asyncio.gather(*(self._empty_trash(nodes[node]) for node in littered))) or more

    async def _empty_trash(self, node: Node) -> bool:
        # The lease keeps a second coordinator from deleting a file after it has been written anew.
        async with self._leases.lease(f"trash {node.name}") as mine:
            files = await self._catalog.read(trash.due_on, node.id) if mine else []
            if not (files and await self._delete(node, files)):
                return False
            await self._catalog.jot(trash.confirm, files)
            return len(files) == trash.BATCH

    async def _delete(self, node: Node, files: Sequence[File]) -> bool:
        try:
            if node.membership != Membership.DRAINED:
                await self._roster.peer(node).call(methods.DELETE_SHARDS, shard_list(files))
        except PeerFault as error:
            await self._roster.blame(error.fault)
            return False
        return True
