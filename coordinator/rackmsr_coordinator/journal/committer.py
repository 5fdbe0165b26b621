"""Every write's way to its answer: the catalog decides, the journals record, and only then is it told.

Writes go through together. A batch is whatever arrived while the last was under way, so nothing waits for
a timer, and a busy cluster pays one sync of the catalog and of each journal for many writes.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Sequence

from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.keys import commits
from rackmsr_coordinator.catalog.keys.commits import Change, Circumstances
from rackmsr_coordinator.catalog.keys.verdicts import Verdict
from rackmsr_coordinator.journal import keepers
from rackmsr_coordinator.journal.backlog import Backlog
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.journal.spreading import Spreader
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto import limits
from rackmsr_proto.errors import NoSpace, RackmsrError, Unreachable
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.store_pb2 import ObjectInfo

log = logging.getLogger(__name__)

# More than a record takes beside its version and its object's bytes.
_RECORD_BYTES = 96
# While journals have only their reserves left, batches are small enough to use nearly all of those.
_TIGHT_BATCH_BYTES = 4096

Answer = ObjectInfo | RackmsrError
# With the entries that it depends on, beside its own.
_Decided = tuple[Verdict, tuple[int, ...]]
_Waiting = tuple[Change, asyncio.Future[_Decided]]


class Committer:
    def __init__(
        self,
        scheme: Scheme,
        catalog: Database,
        roster: Roster,
        spreader: Spreader,
        recorder: Recorder,
        backlog: Backlog,
        clock: Clock,
        spawn: Spawn,
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster
        self._spreader = spreader
        self._recorder = recorder
        self._backlog = backlog
        self._clock = clock
        self._spawn = spawn
        self._waiting: deque[_Waiting] = deque()
        self._running = False

    async def commit(self, change: Change) -> ObjectInfo:
        """Any error but Unreachable means that this try has changed nothing, and never will."""
        [answer] = await self.commit_each([change])
        if isinstance(answer, RackmsrError):
            raise answer
        return answer

    async def commit_each(self, changes: Sequence[Change]) -> list[Answer]:
        """As `commit`, in this order, with each one's error in the place of its answer."""
        if any(change.makes_record and not change.version.deleted for change in changes):
            await self._backlog.await_room()
        decided = await self._decide(changes)
        if self._backlog.weight and all(
            _is_crowded_out(change, verdict) for change, (verdict, _) in zip(changes, decided, strict=True)
        ):
            await self._backlog.press()  # A pack takes far less room than the journals that it empties.
            decided = await self._decide(changes)
        unrecorded: dict[int | None, RackmsrError] = {}
        awaited = [(verdict.entry, *others) for verdict, others in decided]
        for entry in dict.fromkeys(entry for entries in awaited for entry in entries):
            try:
                await self._recorder.await_recorded([entry])
            except RackmsrError as error:
                unrecorded[entry] = error
        return [
            _answer(change, verdict, next(filter(None, map(unrecorded.get, entries)), None))
            for change, (verdict, _), entries in zip(changes, decided, awaited, strict=True)
        ]

    async def _decide(self, changes: Sequence[Change]) -> list[_Decided]:
        loop = asyncio.get_running_loop()
        verdicts: list[asyncio.Future[_Decided]] = [loop.create_future() for _ in changes]
        self._waiting.extend(zip(changes, verdicts, strict=True))
        if not self._running:
            self._running = True
            self._spawn(self._run())
        return [await verdict for verdict in verdicts]

    async def _run(self) -> None:
        try:
            while self._waiting:
                # A write that is committed cannot be refused any more, so none is committed on old news.
                await self._roster.confirm(self._spreader.choose(1))
                if batch := self._board():
                    await self._carry(batch)
        finally:
            self._running = False

    def _board(self) -> list[_Waiting]:
        nodes, room = self._roster.nodes.values(), limits.BUNDLE_BYTES
        if len(self._waiting) > 1 and keepers.obstacle_to_record(
            self._scheme, nodes, room, keepers.room_at_all
        ):
            room = _TIGHT_BATCH_BYTES
        batch: list[_Waiting] = []
        while self._waiting and room > 0 and len(batch) < limits.PAGE_ENTRIES:
            if not (waiting := self._waiting.popleft())[1].done():
                batch.append(waiting)
                room -= _size(waiting[0])
        return batch

    async def _carry(self, batch: Sequence[_Waiting]) -> None:
        roster, changes, recording = self._roster, [change for change, _ in batch], None
        awaits: list[tuple[int, ...]] = [()] * len(batch)
        try:
            if self._find_obstacles(changes):
                await roster.check()  # Nor is any refused on old news.
                self._find_obstacles(changes)
            quorum = self._scheme.write_quorum, self._scheme.profile.n
            circumstances = Circumstances(
                self._clock.time_ns(), roster.highest_number(), roster.down(), *quorum
            )
            verdicts, awaits, number, payload, marks = await self._catalog.write(
                commits.commit, changes, circumstances
            )
            self._backlog.grown_to(marks.backlog)
            recording = self._recorder.begin(number, payload) if number else None
        except RackmsrError as error:
            verdicts = [Verdict.refused(error)] * len(batch)
        except Exception as error:
            log.exception("a commit failed")
            verdicts = [Verdict.refused(Unreachable(f"internal error ({type(error).__name__})"))] * len(batch)
        for (_, future), verdict, others in zip(batch, verdicts, awaits, strict=True):
            if not future.done():
                future.set_result((verdict, others))
        if recording:
            await asyncio.wait([recording])

    def _find_obstacles(self, changes: Sequence[Change]) -> bool:
        scheme, nodes = self._scheme, self._roster.nodes.values()
        small = [change for change in changes if _is_small_put(change)]
        bare = [change for change in changes if change.makes_record and not _is_small_put(change)]
        size = sum(map(_size, bare))
        to_bare = keepers.obstacle_to_record(scheme, nodes, size, keepers.room_at_all) if bare else None
        size += sum(map(_size, small))
        to_small = None
        if small:
            to_small = keepers.obstacle_to_pack(scheme, nodes, self._backlog.weight + size)
            to_small = to_small or keepers.obstacle_to_record(scheme, nodes, size, keepers.room_for_data)
        for group, obstacle in ((bare, to_bare), (small, to_small)):
            for change in group:
                change.obstacle = obstacle
        return bool(to_bare or to_small)


def _is_small_put(change: Change) -> bool:
    return change.makes_record and not (change.version.deleted or change.version.extents)


def _is_crowded_out(change: Change, verdict: Verdict) -> bool:
    return isinstance(change.obstacle, NoSpace) and isinstance(verdict.refusal, NoSpace)


def _size(change: Change) -> int:
    return len(change.contents) + change.version.ByteSize() + _RECORD_BYTES


def _answer(change: Change, verdict: Verdict, unrecorded: RackmsrError | None) -> Answer:
    if refusal := verdict.refusal:
        return unrecorded or refusal
    if unrecorded:
        return Unreachable(str(unrecorded))
    info = ObjectInfo(key=change.version.key, attributes=change.version.attributes)
    if verdict.outcome:
        info.MergeFrom(verdict.outcome.info)
    return info
