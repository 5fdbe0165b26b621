"""Counts the time that passes, and applies the buckets' lifecycle rules."""

import asyncio
import itertools
import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.database import Database, now
from rackmsr_coordinator.catalog.keys import ages, listing, names, records, uploads, versions
from rackmsr_coordinator.catalog.keys.commits import Change
from rackmsr_coordinator.catalog.keys.listing import Row
from rackmsr_coordinator.journal.committer import Committer
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.upkeep.expiry import Judge
from rackmsr_proto import limits
from rackmsr_proto.errors import NotFound, Overtaken, RackmsrError
from rackmsr_proto.keys import quote
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.storage_pb2 import Ages, Version
from rackmsr_proto.v1.store_pb2 import ListRequest

log = logging.getLogger(__name__)

# A coordinator that stops forgets up to this much of the time that it has seen.
TICK_SECONDS = 300.0
PASS_SECONDS = 3600.0
# After a pass that could not be made, or that removed something and so may have left a marker alone.
_SOON_SECONDS = 10.0
# A pass reads every version that a rule could match, so it is followed by a rest so many times as long.
_REST_FACTOR = 10


class _Page(NamedTuple):
    # Keys, each with the id of the version to remove, or none if its current one has expired.
    due: list[tuple[str, str]]
    # The last key that was seen to, if there are more.
    last_key: str | None
    as_of: int
    awaited: list[int]


class Expirer:
    def __init__(
        self,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        committer: Committer,
        recorder: Recorder,
        clock: Clock,
        randomness: Randomness,
    ) -> None:
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._committer = committer
        self._recorder = recorder
        self._clock = clock
        self._randomness = randomness
        self._last_look: tuple[Ages, float] | None = None
        self._wanted = asyncio.Event()
        self._rested_at = 0.0

    def wake(self) -> None:
        self._wanted.set()

    async def rest(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._wanted.wait(), seconds)
        self._wanted.clear()

    async def count_time(self) -> float:
        """Returns how long to rest, as `apply_rules` does."""
        if self._roster.catalog_state != "ready":
            return _SOON_SECONDS
        if self._last_look:
            then, at = self._last_look
            # Not even the monotonic clock is believed when it says that a rest took far longer than asked.
            await self._catalog.jot(
                ages.advance, then, int(min(self._clock.monotonic() - at, 2 * TICK_SECONDS))
            )
        self._last_look = await self._catalog.read(ages.look), self._clock.monotonic()
        return TICK_SECONDS

    async def apply_rules(self) -> float:
        await asyncio.sleep(max(0.0, self._rested_at - self._clock.monotonic()))
        roster = self._roster
        # An old copy of the catalog may have rules that were withdrawn.
        if not roster.may_act() or roster.doubt_about_records():
            return _SOON_SECONDS
        started = self._clock.monotonic()
        try:
            return await self._make_pass()
        finally:
            ended = self._clock.monotonic()
            self._rested_at = ended + min(_REST_FACTOR * (ended - started), PASS_SECONDS)

    async def _make_pass(self) -> float:
        scopes, has_copy = await self._catalog.read(_survey)
        if not (scopes or has_copy):
            return PASS_SECONDS
        async with self._leases.lease("lifecycle") as is_ours:
            if not is_ours:
                return _SOON_SECONDS
            removed = sum([await self._apply(*each) for each in scopes])
            # So that a recovery of the catalog does not make everything young again.
            copy = Version(key=names.AGES, ages=await self._catalog.read(ages.load))
            with suppress(RackmsrError):  # The next pass will do.
                await self._committer.commit(
                    self._change(copy if scopes else Version(key=copy.key, deleted=True))
                )
        return _SOON_SECONDS if removed else PASS_SECONDS

    async def _apply(self, bucket: str, prefix: str) -> int:
        """Returns how many versions it removed or covered with a marker."""
        removed = 0
        last_key: str | None = ""
        while last_key is not None:
            due, last_key, as_of, awaited = await self._catalog.read(_find_due, bucket, prefix, last_key)
            await self._recorder.await_recorded(awaited)
            changes = [
                replace(self._change(Version(key=key, deleted=True)), version_id=version_id, as_of=as_of)
                for key, version_id in due
            ]
            answers = await self._committer.commit_each(changes) if changes else []
            errors = [answer for answer in answers if isinstance(answer, RackmsrError)]
            if failure := next((each for each in errors if not isinstance(each, Overtaken | NotFound)), None):
                raise failure
            removed += len(answers) - len(errors)
            if len(errors) == limits.PAGE_ENTRIES:  # It would find the same page again, as busy as before.
                last_key = due[-1][0]
        after: tuple[str, bytes] | None = ("", b"")
        while after:
            after = await self._catalog.write(_abort_due, bucket, prefix, *after)
        if removed:
            log.info("lifecycle rules expired %d versions under %s", removed, quote(prefix))
        return removed

    def _change(self, version: Version) -> Change:
        return Change(self._randomness.randbytes(16), version)


def _survey(db: Connection) -> tuple[list[tuple[str, str]], bool]:
    """The buckets and prefixes that rules apply to, and whether the journals have had a copy of the ages."""
    scopes: list[tuple[str, str]] = []
    for each in records.each_under(db, names.BUCKETS):
        bucket = each.key.removeprefix(names.BUCKETS)
        for prefix in sorted(
            f"{bucket}/{rule.prefix}" for rule in each.bucket.lifecycle.rules if rule.enabled
        ):
            if not (scopes and prefix.startswith(scopes[-1][1])):
                scopes.append((bucket, prefix))
    return scopes, bool(versions.find(db, names.AGES, "").object)


def _judge(db: Connection, bucket: str) -> Judge:
    record = versions.find(db, names.BUCKETS + bucket, "").object
    version = records.version_of(db, record) if record else Version()
    return Judge(version.bucket.lifecycle, ages.load(db), now(db))


def _find_due(db: Connection, bucket: str, prefix: str, last_key: str) -> _Page:
    """A page ends between keys. One with more versions due than fit is begun again by the next."""
    judge, as_of, awaited = _judge(db, bucket), marks.load(db).last_number, listing.awaited(db, prefix)
    awaited += versions.find(db, names.BUCKETS + bucket, "").awaits
    needs_tags = any(rule.tags for rule in judge.lifecycle.rules)
    due: list[tuple[str, str]] = []

    def tags_of(row: Row) -> Mapping[str, str]:
        found = records.load(db, [row.key]).values() if needs_tags else ()
        return next((records.version_of(db, each.record).attributes.tags for each in found), {})

    found = listing.versions(db, ListRequest(prefix=prefix, start_after=last_key), "", limits.PAGE_ENTRIES)
    rows = (row for row in found if isinstance(row, Row))
    for count, (raw, of_key) in enumerate(itertools.groupby(rows, lambda row: names.users(row.key))):
        if count == limits.PAGE_ENTRIES:
            return _Page(due, last_key, as_of, awaited)
        key = raw.decode()
        for version_id in judge.due_versions(key.removeprefix(f"{bucket}/"), of_key, tags_of):
            due.append((key, version_id))
            if len(due) == limits.PAGE_ENTRIES:
                return _Page(due, last_key, as_of, awaited)
        last_key = key
    return _Page(due, None, as_of, awaited)


def _abort_due(
    db: Connection, bucket: str, prefix: str, after_key: str, after_id: bytes
) -> tuple[str, bytes] | None:
    """One page of the uploads. Returns where the next starts."""
    judge, page = (
        _judge(db, bucket),
        uploads.list_uploads(db, prefix, after_key, after_id, limits.PAGE_ENTRIES),
    )
    for upload in page:
        key = upload.key.removeprefix(f"{bucket}/")
        if judge.is_upload_due(key, uploads.after_number(db, upload), upload.created_ns):
            uploads.close(db, upload.key, bytes.fromhex(upload.upload_id))
    return (page[-1].key, bytes.fromhex(page[-1].upload_id)) if len(page) == limits.PAGE_ENTRIES else None
