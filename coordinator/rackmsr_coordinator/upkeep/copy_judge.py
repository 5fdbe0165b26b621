"""Decides about second copies of shards: each is trashed, or stands in for a shard that is missing."""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage, loose, second_copies
from rackmsr_coordinator.catalog.files.loose import File
from rackmsr_coordinator.catalog.files.second_copies import Case
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.schema import Membership, ShardState
from rackmsr_coordinator.members import inquiries, placement
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_proto.errors import PeerFault, PreconditionFailed
from rackmsr_proto.runtime.clock import Clock

# How often copies that could not be judged are looked at again, if nothing is seen to change.
_RETRY_SECONDS = 30.0


class CopyJudge:
    def __init__(self, nodes_per_rack: int, catalog: Database, roster: Roster, clock: Clock) -> None:
        self._nodes_per_rack = nodes_per_rack
        self._catalog = catalog
        self._roster = roster
        self._clock = clock
        self._judged: object = None
        self._judged_at = 0.0

    async def settle(self, newest: Mapping[int, int]) -> bool:
        """`newest` has the latest stamp of each node's copies. Returns whether anything was decided."""
        state, now = (newest, self._roster.down()), self._clock.monotonic()
        if not newest or (state == self._judged and now < self._judged_at + _RETRY_SECONDS):
            return False
        is_whole, decided = True, False
        for node in sorted(newest):
            after = b""
            while ids := await self._catalog.read(loose.copied_segments, node, after):
                after = ids[-1]
                cases = await self._catalog.read(second_copies.cases, ids)
                is_whole &= len(cases) == len(set(ids))
                decided |= await self._judge(cases)
        # Those that a repair is at work on are not left waiting once it has finished.
        self._judged, self._judged_at = state if is_whole else None, now
        return decided

    async def _judge(self, cases: Sequence[Case]) -> bool:
        nodes = self._roster.nodes
        cases = [case for case in cases if all(shard.node in nodes for shard in case.segment.shards)]
        to_find: defaultdict[Node, list[File]] = defaultdict(list)
        to_verify: defaultdict[Node, list[tuple[Stored, int]]] = defaultdict(list)
        needless: set[File] = set()
        for segment, copies in cases:
            for file in (file for file in copies if file.node in nodes):
                shard = segment.shards[file.position]
                if nodes[file.node].membership == Membership.DRAINED:
                    needless.add(file)
                elif nodes[file.node].up and shard.state != ShardState.SOUND:
                    to_verify[nodes[file.node]].append((segment, file.position))
                elif nodes[file.node].up:
                    to_find[nodes[shard.node]].append(file)
        for replaced in await asyncio.gather(*(self._replaced(*each) for each in to_find.items())):
            needless.update(replaced)
        sound: set[File] = set()
        for passed, failed in await asyncio.gather(*(self._verify(*each) for each in to_verify.items())):
            sound.update(passed)
            needless.update(failed)
        verdicts = [
            (case, [file for file in case.copies if file in needless], self._moves(case, sound))
            for case in cases
        ]
        if verdicts := [(case, trash, moves) for case, trash, moves in verdicts if trash or moves]:
            await self._catalog.write(second_copies.settle, verdicts, sound)
        return bool(verdicts)

    async def _replaced(self, holder: Node, copies: Sequence[File]) -> list[File]:
        """Those of these copies whose shard is seen to be on the node where the catalog has it."""
        try:
            if not holder.up:
                return []
            if absent := await inquiries.absent(self._roster, holder, copies):
                await self._catalog.jot(damage.mark, holder.id, sorted(absent), ShardState.MISSING)
            return [file for file in copies if file[1:] not in absent]
        except PeerFault as error:
            await self._roster.blame(error.fault)
            return []

    async def _verify(
        self, node: Node, shards: Sequence[tuple[Stored, int]]
    ) -> tuple[list[File], list[File]]:
        try:
            sound = await inquiries.sound(self._roster, node, shards)
        except PeerFault as error:
            await self._roster.blame(error.fault)
            return [], []
        files = [File(node.id, segment.id, index) for segment, index in shards]
        return [file for file in files if file[1:] in sound], [
            file for file in files if file[1:] not in sound
        ]

    def _moves(self, case: Case, sound: Collection[File]) -> dict[int, int]:
        """By position, the nodes of a placement with more sound shards, if the copies allow one."""
        nodes, shards = self._roster.nodes, case.segment.shards
        if not (usable := [file for file in case.copies if file in sound]):
            return {}
        found = {i: [nodes[shard.node]] for i, shard in enumerate(shards) if shard.state == ShardState.SOUND}
        before = len(found)
        for file in usable:
            found.setdefault(file.position, []).append(nodes[file.node])
        names = [nodes[shard.node].name for shard in shards]
        try:
            placed = placement.reassemble(
                case.segment.id, found, names, self._roster.serving(), self._nodes_per_rack
            )
        except PreconditionFailed:
            return {}
        if sum(node in found.get(index, ()) for index, node in enumerate(placed)) <= before:
            return {}
        return {index: node.id for index, node in enumerate(placed) if node.id != shards[index].node}
