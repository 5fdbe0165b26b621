"""Sees that each committed entry gets into enough journals, whoever committed it, and stays in enough."""

import asyncio
import logging
from collections.abc import Iterable, Sequence

from rackmsr_coordinator.catalog.database import Database, batches
from rackmsr_coordinator.catalog.keys import entries
from rackmsr_coordinator.catalog.keys.entries import Holders, Incarnations, Waiting
from rackmsr_coordinator.journal.spreading import Spreader
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto import limits
from rackmsr_proto.errors import RackmsrError, Unavailable
from rackmsr_proto.rpc.chores import Spawn

log = logging.getLogger(__name__)

# Only another coordinator needs the catalog to say that an entry is recorded, and with SQLite there is none.
_NOTE_AFTER_SECONDS = {"sqlite": 0.25, "postgresql": 0.0}


class Recorder:
    def __init__(
        self, scheme: Scheme, catalog: Database, roster: Roster, spreader: Spreader, spawn: Spawn
    ) -> None:
        self._scheme = scheme
        self._catalog = catalog
        self._roster = roster
        self._spreader = spreader
        self._spawn = spawn
        # By entry. Each returns whether it got enough copies.
        self._under_way: dict[int, asyncio.Task[bool]] = {}
        # Entries that are recorded, though the catalog does not say so yet.
        self._unnoted: dict[int, Holders] = {}
        self._noting: asyncio.Task[None] | None = None

    def begin(self, number: int, payload: bytes | None = None) -> asyncio.Task[bool]:
        """Record an entry, unless that is under way. Without `payload`, the catalog is asked for it."""
        if number not in self._under_way:
            self._under_way[number] = self._spawn(self._record(number, payload))
        return self._under_way[number]

    async def await_recorded(self, numbers: Iterable[int | None]) -> None:
        """Before an answer that depends on these entries, which a recovery must not be able to miss."""
        wanted = (number for number in dict.fromkeys(numbers) if number and number not in self._unnoted)
        for batch in batches(wanted, limits.BATCH_ENTRIES):
            for task in [self.begin(number) for number in batch]:
                if not await asyncio.shield(task):
                    raise Unavailable(
                        "a write has been committed, but too few nodes are in reach to record it. "
                        "`rackmsr status` shows which are down"
                    )

    async def settle(self) -> None:
        """Returns once all that has been committed is recorded."""
        await self.await_recorded(await self._catalog.read(entries.unrecorded))

    async def note(self) -> None:
        """Tell the catalog what has been recorded."""
        if noted := dict(self._unnoted):
            await self._catalog.jot(entries.set_recorded, noted, self._scheme.wanted_copies)
            self._unnoted = {
                n: holders for n, holders in self._unnoted.items() if noted.get(n) is not holders
            }

    async def restore(self, counting: Incarnations) -> int:
        """Write anew each copy that is not on a node given, in that incarnation. Returns how many."""
        await self.note()
        return await self.top_up(await self._catalog.read(entries.short_of_copies, counting), counting)

    async def top_up(self, numbers: Sequence[int], counting: Incarnations) -> int:
        """These entries count as recorded afterwards, however few copies they have."""
        written = 0
        for batch in batches(numbers, limits.BATCH_ENTRIES):
            found = await self._catalog.read(entries.load, batch)
            written += sum(await asyncio.gather(*(self._top_up(entry, counting) for entry in found)))
            await self.note()
        return written

    async def _top_up(self, entry: Waiting, counting: Incarnations) -> int:
        sound = _among(entry.holders, counting)
        can_grow = self._spreader.choose(len(entry.payload), [self._roster.nodes[node] for node in sound])
        holders = await self._spreader.spread(entry.payload, sound) if can_grow else sound
        # Copies that are out of reach are remembered as long as nothing has taken their place.
        others = [(node, seen) for node, seen in entry.holders.items() if node not in holders]
        kept = holders | dict(others[: max(0, self._scheme.wanted_copies - len(holders))])
        if kept != entry.holders or not entry.recorded or len(holders) > len(sound):
            self._unnoted[entry.number] = kept
        return len(holders) - len(sound)

    async def _record(self, number: int, payload: bytes | None) -> bool:
        holders: Holders = {}
        try:
            if payload is None:
                found = await self._catalog.read(entries.load, [number])
                if not found or found[0].recorded or number in self._unnoted:
                    return True
                payload, holders = found[0].payload, _among(found[0].holders, self._roster.incarnations())
            holders = await self._spreader.spread(payload, holders)
        except RackmsrError as error:
            log.warning("an entry is not recorded yet: %s", error)
            return False
        finally:
            del self._under_way[number]
        if self._spreader.strength(holders) < self._scheme.needed_copies:
            return False
        self._unnoted[number] = holders
        if self._noting is None or self._noting.done():
            self._noting = self._spawn(self._note_soon())
        return True

    async def _note_soon(self) -> None:
        try:
            while self._unnoted:
                await asyncio.sleep(_NOTE_AFTER_SECONDS[self._catalog.kind])
                await self.note()
        except RackmsrError as error:
            log.warning("%s", error)  # The background tries again.


def _among(holders: Holders, counting: Incarnations) -> Holders:
    return {node: seen for node, seen in holders.items() if counting.get(node) == seen}
