"""Keeps a count of many missing shards for a while, since making it means visiting each of them."""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from sqlalchemy import Connection

from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage
from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.runtime.clock import Clock

# Fewer are counted anew on every call.
MANY_SHARDS = 2000
# A count is made again after the longer of these, which keeps counting to a small share of one core.
_LEAST_SECONDS = 30.0
_SECONDS_A_SHARD = 50e-6


class Count(NamedTuple):
    summary: damage.Summary
    down: frozenset[int]
    latest_damage: float | None


def count(db: Connection, down: Collection[int], tolerated: int, known: Count | None = None) -> Count:
    """`known` will do unless a node has come or gone, new damage has been found, or little is left."""
    circumstances = frozenset(down), damage.latest(db)
    if known and known[1:] == circumstances and damage.is_at_least(db, down, MANY_SHARDS):
        return known
    return Count(damage.summarize(db, down, tolerated), *circumstances)


class Census:
    def __init__(self, catalog: Database, tolerated: int, clock: Clock, spawn: Spawn) -> None:
        self._catalog = catalog
        self._tolerated = tolerated
        self._clock = clock
        self._spawn = spawn
        self._known: Count | None = None
        self._known_at = 0.0
        self._recount: asyncio.Task[None] | None = None

    def recent(self) -> Count | None:
        """One that is getting old is made anew in the background, so that regular callers never wait."""
        if not self._known or (shards := self._known.summary.by_node.total()) < MANY_SHARDS:
            return None
        age = (self._clock.monotonic() - self._known_at) / max(_LEAST_SECONDS, shards * _SECONDS_A_SHARD)
        if 1 <= age < 2 and (self._recount is None or self._recount.done()):
            self._recount = self._spawn(self._count_again(self._known))
        return self._known if age < 2 else None

    def keep(self, made: Count) -> None:
        self._known, self._known_at = made, self._clock.monotonic()

    async def _count_again(self, old: Count) -> None:
        with suppress(RackmsrError):  # A status finds that out for itself.
            made = await self._catalog.read(count, old.down, self._tolerated)
            if self._known is old:
                self.keep(made)
