"""The cluster's health, from the catalog and the last health checks."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import engines, ledger, members
from rackmsr_coordinator.catalog.database import Database, now
from rackmsr_coordinator.catalog.files import damage, orphans, queue
from rackmsr_coordinator.catalog.keys import entries, uploads
from rackmsr_coordinator.jobs import Jobs
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.budget import STALLED_SECONDS, Budget
from rackmsr_coordinator.reports import census, conditions
from rackmsr_coordinator.reports.conditions import Condition, condition
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.names import relayer_name
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.admin_pb2 import StatusReply, TrafficReply

_QUEUE_SHOWN = 20
# The catalog's disk counts as full with less than this free, and for so long after a write has found it so.
_FULL_BYTES = 256 << 10
_FULL_SECONDS = 5.0


class Facts(NamedTuple):
    """All that a status needs of the catalog."""

    counted: census.Count
    journals: entries.Summary
    orphan_segments: int
    unfound_segments: int
    queue_length: int
    queue_head: list[tuple[str, int, str]]
    coordinators: list[tuple[str, str, bool]]
    old_uploads: int
    # On its disk, if that is known.
    free_bytes: int | None

    @property
    def shards(self) -> damage.Summary:
        return self.counted.summary


_NO_FACTS = Facts(
    census.Count(damage.Summary(Counter(), 0, 0), frozenset(), None),
    entries.Summary(0, Counter(), 0, 0),
    0,
    0,
    0,
    [],
    [],
    0,
    None,
)


class Reporter:
    def __init__(
        self,
        name: str,
        scheme: Scheme,
        catalog: Database,
        roster: Roster,
        jobs: Jobs,
        budget: Budget,
        peers: Peers,
        clock: Clock,
    ) -> None:
        self._name = name
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster
        self._jobs = jobs
        self._budget = budget
        self._peers = peers
        self._clock = clock
        self._census = census.Census(catalog, scheme.profile.r, clock, peers.spawn)
        self._facts, self._facts_at = _NO_FACTS, clock.monotonic()
        # A reading that an earlier status has given up on. No more are piled onto the catalog behind it.
        self._overdue: asyncio.Task[bool] | None = None

    async def traffic(self) -> TrafficReply:
        return await self._catalog.read(ledger.load)

    async def status(self, seconds: float) -> StatusReply:
        """If the catalog takes longer than this, what it said last has to do."""
        roster = self._roster
        reading = (
            self._overdue if self._overdue and not self._overdue.done() else self._peers.spawn(self._read())
        )
        if not (await asyncio.wait([reading], timeout=seconds))[0]:
            self._overdue = reading
        is_fresh = reading.done() and reading.result()
        reply = StatusReply(
            catalog=self._catalog.kind,
            catalog_state=roster.catalog_state,
            profile=self._scheme.stored_profile,
            write_quorum=self._scheme.write_quorum,
        )
        found = self._facts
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
            reply.health = "degraded" if is_short or not is_fresh else "healthy"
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
                detail=node.detail or ((trouble := conditions.disk_trouble(node)) and f"the disk {trouble}"),
                disk=node.disk,
                shards=node.report.shards,
                missing_shards=summary.by_node[node.id] + journals.by_node[node.id],
                stored_bytes=node.report.stored_bytes,
                free_bytes=node.report.free_bytes,
                capacity_bytes=node.report.capacity_bytes,
                journal_bytes=node.report.journal.used_bytes,
            )
        for rack in dict.fromkeys(node.rack for node in roster.serving()):
            relayer = roster.relayers[relayer_name(rack, 0)]
            reply.racks.add(
                name=rack, relayer_address=relayer.endpoint.address, relayer_state=_state(relayer.up)
            )
        for name, each in roster.relayers.items():
            reply.relayers.add(
                name=name, rack=each.rack, address=each.endpoint.address, state=_state(each.up)
            )
        ends = self._certificate_ends()
        reply.certificate_end = min(ends.values(), default=0.0)
        reply.conditions.extend(
            [
                *self._own_conditions(is_fresh),
                *conditions.of_contents(
                    roster, found.orphan_segments, found.unfound_segments, found.old_uploads
                ),
                *conditions.of_certificates(ends, self._clock.time()),
                *conditions.of_nodes(roster),
                *conditions.of_relayers(roster),
                *conditions.of_repairs(roster, self._scheme.profile, summary.by_node),
            ]
        )
        reply.notes.extend(map(conditions.as_note, reply.conditions))
        return reply

    async def _read(self) -> bool:
        roster, tolerated, known = self._roster, self._scheme.profile.r, self._census.recent()
        try:
            self._facts = await self._catalog.read(
                look_up, roster.down(), roster.incarnations(), tolerated, known
            )
        except RackmsrError:
            return False
        self._facts_at = self._clock.monotonic()
        if self._facts.counted is not known:
            self._census.keep(self._facts.counted)
        return True

    def _certificate_ends(self) -> dict[str, float]:
        others = (*self._roster.serving(), *self._roster.relayers.values())
        ends = {self._name: self._peers.network.certificate_end} | {m.name: m.certificate_end for m in others}
        return {name: end for name, end in ends.items() if end}

    def _own_conditions(self, is_fresh: bool) -> Iterator[Condition]:
        moment, free = self._clock.monotonic(), self._facts.free_bytes
        if not is_fresh:
            yield condition(
                "catalog-silent",
                f"the catalog does not answer ({self._catalog.failure or 'it is slow or hangs'}). "
                f"The counts of shards are {moment - self._facts_at:.0f} s old",
            )
        if moment < self._catalog.full_at + _FULL_SECONDS or (free is not None and free < _FULL_BYTES):
            yield condition("catalog-full", "the catalog's disk is full: gets go on, and writes are refused")
        for job, how in self._jobs.stalled().items():
            yield condition("work-stalled", f"{job} {how}", job)
        if stalled := self._budget.count_stalled():
            message = f"{stalled:,} puts and gets have waited over {STALLED_SECONDS:.0f} s for their clients"
            yield condition("streams-stalled", message, self._name)


def look_up(
    db: Connection,
    down: list[int],
    incarnations: entries.Incarnations,
    tolerated: int,
    known: census.Count | None = None,
) -> Facts:
    return Facts(
        census.count(db, down, tolerated, known),
        entries.summarize(db, incarnations),
        *orphans.count(db),
        queue.length(db),
        queue.head(db, _QUEUE_SHOWN),
        members.list_coordinators(db),
        uploads.count_older(db, int((now(db) - conditions.OLD_UPLOAD_SECONDS) * 1e9)),
        engines.free_bytes(db.engine),
    )


def _state(up: bool) -> str:
    return "up" if up else "down"
