"""Holds each node's journal against the catalog, and has the nodes drop what has been packed.

A journal is trimmed only after it has been read and found to hold nothing that the catalog does not know. So
an empty or old catalog destroys no entry, and a node that has not been seen counts as holding anything.
"""

import asyncio
import logging
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import marks, members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.keys import entries
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_proto.errors import PeerFault
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1.node_pb2 import JournalPage, JournalRequest, TrimOrder

log = logging.getLogger(__name__)


class Findings(NamedTuple):
    """Counts of the copies that the catalog has on the node."""

    sound: int
    # Seen in this incarnation, and now unreadable.
    rotten: int
    missing: int


class Auditor:
    def __init__(self, catalog: Database, roster: Roster) -> None:
        self._catalog = catalog
        self._roster = roster

    async def audit(self, node: Node) -> Findings:
        """The node reads its whole journal from the disk. Raises PeerFault if it cannot."""
        catalog, era = self._catalog, self._roster.marks.era
        expected, found = await catalog.read(entries.copies_on, node.id), set[int]()
        async for page in self._roster.peer(node).stream(methods.READ_JOURNAL, JournalRequest()):
            incarnation = page.report.incarnation
            found.update(entry.number for entry in page.entries)
            if await catalog.read(_is_unknown, page) and await catalog.write(_flag_if_unknown, node.id, page):
                log.warning("the journal of %s has records that the catalog does not know", node.name)
                node.unknown_records = True
        seen = [number for number in expected if number in found and expected[number] != incarnation]
        absent = [number for number in expected if number not in found]
        if seen:
            await catalog.jot(entries.stamp_copies, node.id, incarnation, seen)
        # Those that were packed and trimmed meanwhile have no rows any more.
        absent = list(await catalog.read(entries.known, absent)) if absent else []
        if rotten := [number for number in absent if expected[number] == incarnation]:
            log.warning("%d entries in the journal of %s are damaged", len(rotten), node.name)
            await catalog.jot(entries.stamp_copies, node.id, "", rotten)
        if era == self._roster.marks.era:
            node.audited_incarnation = incarnation
        return Findings(len(found & expected.keys()), len(rotten), len(absent) - len(rotten))

    async def trim(self, *, afresh: bool = True) -> None:
        """Unless `afresh`, it goes by the last health check, and costs nothing if there is nothing to do."""
        roster = self._roster
        audited = {node: node.audited_incarnation for node in roster.serving()}
        known = roster.marks
        may_void = known.voided < known.packed and all(audited.values())
        if not (afresh or may_void or any(_lags(node, known.packed, known.voided) for node in audited)):
            return
        era, highest = roster.marks.era, roster.highest_number()
        horizon, found, flagged = await self._catalog.read(_look)
        if found.era != era or highest > found.last_number:
            return
        voided = found.voided
        if horizon > voided and all(audited[node] and node.id not in flagged for node in audited):
            voided = await self._catalog.write(_void, horizon, era, [node.id for node in audited])
        orders = [
            self._order(node, TrimOrder(incarnation=incarnation, packed=horizon, voided=voided))
            for node, incarnation in audited.items()
            if incarnation and node.id not in flagged and _lags(node, horizon, voided)
        ]
        await asyncio.gather(*orders)

    async def _order(self, node: Node, order: TrimOrder) -> None:
        try:
            self._roster.hear(node, await self._roster.peer(node).call(methods.TRIM, order))
        except PeerFault as error:
            log.warning("a journal was not trimmed: %s", error)


def _lags(node: Node, packed: int, voided: int) -> bool:
    journal = node.report.journal
    if not (node.is_writable and node.is_audited and journal.reserve_bytes + journal.used_bytes):
        return False
    return journal.packed < packed or journal.voided < voided or 0 < journal.next_trim <= packed


def _is_unknown(db: Connection, page: JournalPage) -> bool:
    found = marks.load(db)
    return page.report.journal.packed > found.packed or any(entries.are_news(db, page.entries, found))


def _flag_if_unknown(db: Connection, node: int, page: JournalPage) -> bool:
    """In one transaction, or a recovery that has just taken it in might be followed by the flag."""
    if is_unknown := _is_unknown(db, page):
        members.update_node(db, node, unknown_records=True)
    return is_unknown


def _look(db: Connection) -> tuple[int, marks.Marks, set[int]]:
    found = members.load(db)
    flagged = {node.id for node in found.nodes if node.unknown_records}
    return entries.horizon(db, found.marks), found.marks, flagged


def _void(db: Connection, horizon: int, era: int, audited: Sequence[int]) -> int:
    """Returns the mark as it then is."""
    now_horizon, found, _ = _look(db)
    if found.era != era or members.serving(db) - set(audited):
        return found.voided
    marks.save(db, voided=(voided := max(found.voided, min(horizon, now_horizon))))
    return voided
