"""Holds a node's files and its journal against the catalog, a page at a time and in both directions."""

import asyncio
import logging
from collections.abc import Sequence

from rackmsr_coordinator.catalog import members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage, orphans, second_copies
from rackmsr_coordinator.catalog.files.loose import File
from rackmsr_coordinator.catalog.schema import KEPT, SegmentState, ShardState
from rackmsr_coordinator.journal.auditor import Auditor
from rackmsr_coordinator.members import inquiries
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_proto import limits
from rackmsr_proto.errors import PeerFault, RackmsrError
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.v1.peer_pb2 import Empty

log = logging.getLogger(__name__)


class Reconciler:
    def __init__(self, catalog: Database, roster: Roster, auditor: Auditor, spawn: Spawn) -> None:
        self._catalog = catalog
        self._roster = roster
        self._auditor = auditor
        self._spawn = spawn
        self._running: dict[int, asyncio.Task[None]] = {}
        # By node, the segments to look at again.
        self._unsettled: dict[int, set[int]] = {}

    def start_changed(self) -> list[asyncio.Task[None]]:
        """Begin on each node that has restarted, or noticed a change to its folder, since its last pass."""
        roster = self._roster
        if roster.catalog_state != "ready":
            return []
        for node in roster.serving():
            task = self._running.get(node.id)
            has_changed = node.report.incarnation != node.settled_incarnation or _awaits_audit(node)
            if node.up and has_changed and (task is None or task.done()):
                self._running[node.id] = self._spawn(self._take_in_change(node))
        return [task for task in self._running.values() if not task.done()]

    async def catch_up(self) -> None:
        """Ask the nodes now, and wait until the catalog has taken in what changed on them."""
        await self._roster.check()
        for _ in range(2):  # A pass that was under way may have begun before the change.
            if tasks := self.start_changed():
                await asyncio.wait(tasks)

    async def reconcile_all(self, *, note_unknown: bool = False) -> list[Node]:
        """Returns the nodes that could not be checked. `note_unknown` records sightings for a recovery."""
        nodes = self._roster.serving()
        done = await asyncio.gather(*(self.reconcile(node, note_unknown=note_unknown) for node in nodes))
        return [node for node, succeeded in zip(nodes, done, strict=True) if not succeeded]

    async def reconcile(self, node: Node, *, note_unknown: bool = False) -> bool:
        if not node.up:
            return False
        try:
            await self._find_missing(node)
            node.unknown_shards = unknown = await self._find_extra(node, note_unknown)
        except PeerFault as error:
            await self._roster.blame(error.fault)
            return False
        await self._catalog.jot(members.update_node, node.id, unknown_shards=unknown)
        return True

    async def _take_in_change(self, node: Node) -> None:
        """A full pass, and on later calls the segments that were being written during it.

        Such a write may have reached the node before it was wiped, and be committed after the pass.
        """
        catalog, incarnation = self._catalog, node.report.incarnation
        try:
            if _awaits_audit(node):
                await self._auditor.audit(node)
            if incarnation == node.settled_incarnation:
                return
            busy = await catalog.read(damage.being_written)
            if node.compared_incarnation == incarnation:
                unsettled = self._unsettled[node.id]
                await self._compare(node, await catalog.read(damage.held_among, node.id, unsettled - busy))
                unsettled &= busy
            elif await self.reconcile(node):
                unsettled = busy
            else:
                return
            node.compared_incarnation, self._unsettled[node.id] = incarnation, unsettled
            if not unsettled:
                await catalog.jot(members.update_node, node.id, reconciled=incarnation)
                node.settled_incarnation = incarnation
        except PeerFault as error:
            await self._roster.blame(error.fault)
        except RackmsrError as error:
            log.warning("could not check the files of %s: %s", node.name, error)
        except Exception:
            log.exception("could not check the files of %s", node.name)

    async def _find_missing(self, node: Node) -> None:
        catalog, after = self._catalog, 0
        states = (*KEPT, SegmentState.ORPHAN)
        while held := await catalog.read(damage.held_by, node.id, after, limits.PAGE_ENTRIES, states):
            after = held[-1].serial
            await self._compare(node, held)

    async def _compare(self, node: Node, held: Sequence[damage.Held]) -> None:
        files = [File(node.id, shard.segment_id, shard.position) for shard in held]
        absent = await inquiries.absent(self._roster, node, files)
        gone, back = [], []
        for shard in held:
            name = (shard.segment_id, shard.position)
            if name in absent and shard.state != ShardState.MISSING:
                gone.append(name)
            elif name not in absent and shard.state == ShardState.MISSING:
                back.append((*name, shard.state))
        if gone:
            log.warning("%d shards on %s are gone", len(gone), node.name)
            await self._catalog.jot(damage.mark, node.id, gone, ShardState.MISSING)
        if back:
            log.warning("%d shards on %s are back", len(back), node.name)
            await self._catalog.jot(damage.clear, node.id, back)

    async def _find_extra(self, node: Node, note_unknown: bool) -> int:
        """Returns how many files the catalog has never heard of. Those are left alone."""
        catalog, unknown = self._catalog, 0
        async for page in self._roster.peer(node).stream(methods.INVENTORY, Empty()):
            files = [File(node.id, shard.segment_id, shard.index) for shard in page.shards]
            found = await catalog.read(second_copies.sort_files, files)
            unknown += len(found.unknown)
            if note_unknown:
                await catalog.jot(orphans.add_sightings, found.unknown + found.undescribed)
            if strays := found.late + found.elsewhere:
                await catalog.jot(second_copies.take_note, strays)
        return unknown


def _awaits_audit(node: Node) -> bool:
    return not (node.is_audited or node.report.journal.failure)
