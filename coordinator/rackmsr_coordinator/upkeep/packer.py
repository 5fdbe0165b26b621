"""When to pack the journals and to compact packs: by itself, and when an operator asks."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage, segments, trash
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.keys import entries, packs
from rackmsr_coordinator.catalog.keys.packs import Sources
from rackmsr_coordinator.catalog.marks import Marks
from rackmsr_coordinator.catalog.schema import SegmentState, ShardState
from rackmsr_coordinator.journal import backlog
from rackmsr_coordinator.journal.auditor import Auditor
from rackmsr_coordinator.journal.backlog import Backlog
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Agreement
from rackmsr_coordinator.scheme import Scheme
from rackmsr_coordinator.upkeep import compaction
from rackmsr_coordinator.upkeep.collector import Collector
from rackmsr_coordinator.upkeep.compaction import Zeal
from rackmsr_coordinator.upkeep.pack_writer import PackWriter
from rackmsr_coordinator.upkeep.reconciler import Reconciler
from rackmsr_proto import limits
from rackmsr_proto.errors import PreconditionFailed, RackmsrError
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.admin_pb2 import PackReport

_JOB = "pack"
# Less than a full pack is packed once writes pause, if it is worth a file on each node; else much later.
_PAUSE_SECONDS = 15.0
_LEAST_SHARE = 1 / 64
_LONGEST_WAIT_SECONDS = 600.0
_RETRY_SECONDS = 15.0
_OTHERS_POLL_SECONDS = 0.25
# One round frees the shadows of deletions, the next drops those, and their own pack may then go.
_MOST_ROUNDS = 8


class _Compaction(NamedTuple):
    serials: list[int]
    quorum: int


class Packer:
    def __init__(
        self,
        scheme: Scheme,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        backlog: Backlog,
        recorder: Recorder,
        auditor: Auditor,
        writer: PackWriter,
        reconciler: Reconciler,
        collector: Collector,
        clock: Clock,
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._backlog = backlog
        self._recorder = recorder
        self._auditor = auditor
        self._writer = writer
        self._reconciler = reconciler
        self._collector = collector
        self._clock = clock
        self._last_number = 0
        self._last_write = self._last_empty = clock.monotonic()
        self._retry_at = 0.0

    async def tend(self) -> bool:
        """One step of whatever is due. Returns whether there was any."""
        trouble = ""
        try:
            return await self._tend()
        except RackmsrError as error:
            trouble, self._retry_at = str(error), self._clock.monotonic() + _RETRY_SECONDS
            raise
        finally:
            self._backlog.end_round(trouble)

    async def pack(self) -> PackReport:
        """All that was written before this call, and then wait for the space."""
        await self._reconciler.catch_up()
        catalog, report, before = self._catalog, PackReport(), self._stored_bytes()
        await self._recorder.note()
        grace_ends = self._clock.monotonic() + await catalog.read(trash.latest_hold)
        for _ in range(_MOST_ROUNDS):
            async with self._turn():
                last = (await self._marks()).last_number
                while (count := await self._pack_entries(last)) is not None:
                    report.packed_objects += count
                await self._auditor.trim()
                await asyncio.sleep(grace_ends - self._clock.monotonic())
                await self._collect()
                is_changed = False
                while await self._drop_deletions():
                    is_changed = True
                while found := await catalog.read(self._next_compaction, compaction.ON_REQUEST):
                    await self._writer.move(Sources(packs=found.serials), found.quorum)
                    await self._collect()
                    is_changed = True
            if not is_changed:
                break
        await self._roster.check()
        report.reclaimed_bytes = max(0, before - self._stored_bytes())
        return report

    async def replace_lost_packs(self) -> None:
        """Those beyond repair that hold only records, which the catalog has too."""
        catalog, scheme = self._catalog, self._scheme

        def find(db: Connection) -> list[int]:
            lost = damage.beyond_repair(db, self._roster.down(), scheme.profile.r, limits.PAGE_ENTRIES)
            serials = [
                each.serial for each in segments.by_serials(db, lost) if each.state == SegmentState.PACK
            ]
            return sorted(set(serials) - packs.with_objects(db, serials))

        for serial in await catalog.read(find):
            await self._marks()
            await self._writer.move(Sources(packs=[serial]), scheme.write_quorum)

    async def _tend(self) -> bool:
        if self._clock.monotonic() < self._retry_at and not self._backlog.is_pressing:
            return False
        voided, era = self._voided_everywhere(), self._roster.marks.era

        def look(db: Connection) -> tuple[Marks, bool, _Compaction | None]:
            may_drop = bool(voided) and packs.may_drop_deletions(db, voided)
            return marks.load(db), may_drop, self._next_compaction(db, compaction.BACKGROUND)

        found, may_drop, worthwhile = await self._catalog.read(look)
        self._backlog.weight = found.backlog
        if not ((is_due := self._is_due(found)) or may_drop or worthwhile) or found.era != era:
            return False
        async with self._leases.lease(_JOB) as mine:
            if not mine:
                return False
            last = (await self._marks()).last_number
            if is_due:
                await self._pack_entries(last)
                await self._auditor.trim()
            elif may_drop:
                await self._drop_deletions()
            elif worthwhile:
                await self._writer.move(Sources(packs=worthwhile.serials), worthwhile.quorum)
        return True

    def _is_due(self, found: Marks) -> bool:
        now = self._clock.monotonic()
        if found.last_number != self._last_number:
            self._last_number, self._last_write = found.last_number, now
        if not found.backlog:
            self._last_empty = now
            return False
        has_paused = now > self._last_write + _PAUSE_SECONDS
        least = backlog.PACK_WEIGHT * (_LEAST_SHARE if has_paused else 1)
        return (
            found.backlog >= least
            or self._backlog.is_pressing
            or now > self._last_empty + _LONGEST_WAIT_SECONDS
        )

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        while True:
            async with self._leases.lease(_JOB) as mine:
                if mine:
                    yield
                    return
            await asyncio.sleep(_OTHERS_POLL_SECONDS)

    async def _marks(self) -> Marks:
        """Refuses for an old catalog, whose entries may hold objects that have since been deleted."""
        packed = max(node.report.journal.packed for node in self._roster.serving())
        if packed > (found := await self._catalog.read(marks.load)).packed:
            raise PreconditionFailed("the catalog is older than the journals. Run `rackmsr recover-catalog`")
        return found

    async def _pack_entries(self, up_to: int) -> int | None:
        """One pack's worth. Returns how many objects that was, or None if there is nothing."""
        if not (numbers := await self._catalog.read(entries.oldest, backlog.PACK_WEIGHT, up_to)):
            return None
        moved = await self._writer.move(Sources(entries=numbers), self._scheme.write_quorum)
        self._backlog.weight = (await self._catalog.read(marks.load)).backlog
        self._last_empty = self._clock.monotonic()
        return sum(not (record.deleted or record.marker or record.key.startswith(b"\0")) for record in moved)

    def _voided_everywhere(self) -> int:
        """Zero while some node, in reach or not, may hold anything."""
        roster = self._roster
        is_known = roster.agreement() is Agreement.CURRENT
        return min(node.report.journal.voided for node in roster.serving()) if is_known else 0

    async def _drop_deletions(self) -> bool:
        return bool(await self._catalog.write(packs.drop_deletions, self._voided_everywhere()))

    def _next_compaction(self, db: Connection, zeal: Zeal) -> _Compaction | None:
        wasteful, light = packs.candidates(db, zeal.dead_percent, compaction.light_weight())
        if not compaction.choose(wasteful, light, zeal):
            return None
        scheme = self._scheme
        found = segments.by_serials(db, [pack.serial for pack in (*wasteful, *light)])
        missing = {
            pack.serial: self._missing_shards(pack) for pack in found if pack.state == SegmentState.PACK
        }
        lost = packs.with_objects(
            db, [serial for serial, count in missing.items() if count > scheme.profile.r]
        )
        usable = ([pack for pack in group if pack.serial not in lost] for group in (wasteful, light))
        if not (serials := compaction.choose(next(usable), next(usable), zeal)):
            return None
        # No record ends up in a pack that is less safe than the one that it was in.
        best = scheme.profile.n - min((missing[s] for s in serials if s in missing), default=scheme.profile.n)
        return _Compaction(serials, max(scheme.write_quorum, best))

    def _missing_shards(self, pack: Stored) -> int:
        nodes = self._roster.nodes
        return sum(
            s.state != ShardState.SOUND or s.node not in nodes or not nodes[s.node].up for s in pack.shards
        )

    async def _collect(self) -> None:
        await self._recorder.settle()
        await self._recorder.note()
        while await self._collector.collect():
            pass

    def _stored_bytes(self) -> int:
        return sum(
            node.report.stored_bytes + node.report.journal.used_bytes for node in self._roster.serving()
        )
