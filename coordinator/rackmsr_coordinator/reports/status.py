"""The cluster's health, from the catalog and the last health checks."""

from typing import NamedTuple

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import ledger, members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage, orphans, queue
from rackmsr_coordinator.catalog.keys import entries
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.reports import operator_notes
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto.v1.admin_pb2 import StatusReply, TrafficReply

_QUEUE_SHOWN = 20


class Facts(NamedTuple):
    """All that a status needs of the catalog."""

    shards: damage.Summary
    journals: entries.Summary
    orphan_segments: int
    unfound_segments: int
    queue_length: int
    queue_head: list[tuple[str, int, str]]
    coordinators: list[tuple[str, str, bool]]


class Reporter:
    def __init__(self, name: str, scheme: Scheme, catalog: Database, roster: Roster) -> None:
        self._name = name
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster

    async def traffic(self) -> TrafficReply:
        return await self._catalog.read(ledger.load)

    async def status(self) -> StatusReply:
        roster = self._roster
        down = roster.down()
        reply = StatusReply(
            catalog=self._catalog.kind,
            catalog_state=roster.catalog_state,
            profile=self._scheme.stored_profile,
            write_quorum=self._scheme.write_quorum,
        )
        found = await self._catalog.read(look_up, down, roster.incarnations(), self._scheme.profile.r)
        summary, journals = found.shards, found.journals
        reply.queued_segments = found.queue_length
        reply.missing_shards = summary.by_node.total() + journals.missing_shards
        reply.missing_copies = journals.missing_copies
        reply.degraded_segments = (
            summary.degraded_segments + journals.degraded_entries + found.unfound_segments
        )
        reply.lost_segments = summary.lost_segments + found.unfound_segments
        if reply.lost_segments:
            reply.health = "data-lost"
        else:
            is_short = reply.missing_shards or reply.missing_copies or roster.catalog_state == "lost"
            reply.health = "degraded" if is_short else "healthy"
        for key, missing, coordinator in found.queue_head:
            reply.queue.add(key=key, missing_shards=missing, coordinator=coordinator)
        for name, address, alive in found.coordinators:
            reply.coordinators.add(name=name, address=address, state=_state(alive or name == self._name))
        for node in roster.serving():
            reply.nodes.add(
                name=node.name,
                rack=node.rack,
                address=node.endpoint.address,
                state=_state(node.up),
                membership=node.membership,
                detail=node.detail,
                shards=node.report.shards,
                missing_shards=summary.by_node[node.id] + journals.by_node[node.id],
                stored_bytes=node.report.stored_bytes,
                free_bytes=node.report.free_bytes,
                capacity_bytes=node.report.capacity_bytes,
                journal_bytes=node.report.journal.used_bytes,
            )
        for rack in dict.fromkeys(node.rack for node in roster.serving()):
            relayer = roster.relayers[rack]
            reply.racks.add(
                name=rack, relayer_address=relayer.endpoint.address, relayer_state=_state(relayer.up)
            )
        reply.notes.extend(
            [
                *operator_notes.warnings(roster, found.orphan_segments, found.unfound_segments),
                *operator_notes.waiting(roster, self._scheme.profile, summary.by_node),
            ]
        )
        return reply


def look_up(db: Connection, down: list[int], incarnations: entries.Incarnations, tolerated: int) -> Facts:
    return Facts(
        damage.summarize(db, down, tolerated),
        entries.summarize(db, incarnations),
        *orphans.count(db),
        queue.length(db),
        queue.head(db, _QUEUE_SHOWN),
        members.list_coordinators(db),
    )


def _state(up: bool) -> str:
    return "up" if up else "down"
