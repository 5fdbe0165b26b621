"""Gives space back. It deletes only what the catalog names as trash, never what the catalog fails to know."""

import asyncio
import math
from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import marks, members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import loose, trash
from rackmsr_coordinator.catalog.files.loose import BATCH
from rackmsr_coordinator.catalog.keys import verdicts
from rackmsr_coordinator.catalog.schema import LooseState, Membership
from rackmsr_coordinator.members import inquiries
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import PROMPT_SECONDS, Roster
from rackmsr_coordinator.members.topology import Agreement, Node
from rackmsr_coordinator.scheme import Scheme
from rackmsr_coordinator.upkeep.copy_judge import CopyJudge
from rackmsr_proto.errors import PeerFault
from rackmsr_proto.rpc import methods
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.node_pb2 import DeleteOrder, Undeleted

# A verdict is kept between once and twice this long, by a clock that cannot jump.
_VERDICT_SECONDS = 3600.0
# After a pass over a node's trash that left files which its disk would not delete.
_REST_SECONDS = 10.0


@dataclass
class _Pass:
    """Over one node's trash. It goes on behind what cannot be deleted, which so holds nothing up."""

    after: bytes = b""
    failures: int = 0
    reason: str = ""
    not_before: float = -math.inf


class Collector:
    """Needs no lease: every step is fenced, so two at once only repeat each other."""

    def __init__(
        self,
        scheme: Scheme,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        judge: CopyJudge,
        clock: Clock,
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._judge = judge
        self._clock = clock
        # A moment, and the last number before it.
        self._checkpoint = clock.monotonic(), roster.marks.last_number
        self._passes: dict[Node, _Pass] = {}

    async def collect(self) -> bool:
        """One round. Returns whether more is waiting."""
        catalog, roster = self._catalog, self._roster
        # Nothing that waits for a node that is down or read-only is looked at.
        reachable = [
            node.id
            for node in roster.nodes.values()
            if node.is_writable or node.membership == Membership.DRAINED
        ]
        due, waiting = await catalog.read(lambda db: (trash.due(db), loose.newest(db, reachable)))
        counts = [0]
        # Durable first: a power cut must not bring back a segment whose files are gone.
        if due.garbage:
            counts.append(await catalog.write(trash.trash_garbage, set(self._leases.held)))
        if due.stalled and self._is_vouched_for():
            evidence = roster.marks.era, roster.highest_number()
            counts.append(await catalog.write(_trash_stalled, set(self._leases.held), *evidence))
        if due.forgotten:
            counts.append(await catalog.jot(trash.forget))
        copied = {node: stamp for (state, node), stamp in waiting.items() if state == LooseState.COPY}
        if await self._judge.settle(copied) or any(counts):
            waiting = await catalog.read(loose.newest, reachable)
        littered = [roster.nodes[node] for state, node in sorted(waiting) if state == LooseState.TRASH]
        for node in [node for node in self._passes if node not in littered]:
            del self._passes[node]
            node.undeletable = ""
        more = any(await asyncio.gather(*map(self._empty_trash, littered)))
        return await self._forget_verdicts() or more or max(counts) >= BATCH

    def _is_vouched_for(self) -> bool:
        """Whether a write that the catalog has as unfinished really is: in an old copy it may not be.

        A record of its commit would show on some node, unless more are unseen than a write could do without.
        """
        nodes, scheme = self._roster.serving(), self._scheme
        unseen = sum(node.active and node.agreement is Agreement.UNCHECKED for node in nodes)
        return (
            self._roster.agreement() is not Agreement.BEHIND
            and unseen <= scheme.profile.n - scheme.write_quorum
        )

    async def _empty_trash(self, node: Node) -> bool:
        current, left = self._passes.setdefault(node, _Pass()), Undeleted()
        if self._clock.monotonic() < current.not_before:
            return False
        try:
            if node.membership == Membership.DRAINED:
                files = await self._catalog.read(loose.trash_on, node.id, current.after)
            else:
                peer = self._roster.peer(node)
                ticket = (await peer.ping(PROMPT_SECONDS)).ticket  # Before the catalog is read.
                files = await self._catalog.read(loose.trash_on, node.id, current.after)
                order = DeleteOrder(shards=inquiries.shard_ids(files), ticket=ticket)
                left = await peer.call(methods.DELETE_SHARDS, order)
        except PeerFault as error:
            await self._roster.blame(error.fault)
            return False
        refused = inquiries.names(left.shards)
        await self._catalog.jot(
            trash.confirm, {f: stamp for f, stamp in files.items() if f[1:] not in refused}
        )
        current.failures, current.reason = current.failures + left.failures, left.reason or current.reason
        if len(files) == BATCH:
            current.after = max(file.segment_id for file in files)
            return True
        node.undeletable = f"{current.failures:,} files, such as {current.reason}" if current.failures else ""
        self._passes[node] = _Pass(
            not_before=self._clock.monotonic() + _REST_SECONDS * bool(current.failures)
        )
        return bool(current.after) and not current.failures

    async def _forget_verdicts(self) -> bool:
        moment, number = self._checkpoint
        if self._clock.monotonic() < moment + _VERDICT_SECONDS:
            return False
        if await self._catalog.jot(verdicts.forget, number) == verdicts.BATCH:
            return True
        self._checkpoint = self._clock.monotonic(), self._roster.marks.last_number
        return False


def _trash_stalled(db: Connection, held: Collection[bytes], era: int, highest: int) -> int:
    flagged = {node.id for node in members.load(db).nodes if node.unknown_records}
    if marks.observe(db, highest).era != era or flagged & members.serving(db):
        return 0
    return trash.trash_stalled(db, held)
