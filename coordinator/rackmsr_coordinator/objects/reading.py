"""A get: finds what a key holds, and streams a large object from its segments."""

import asyncio
from collections.abc import Sequence
from contextlib import AbstractContextManager, aclosing
from typing import NamedTuple

from sqlalchemy import Connection
from xxhash import xxh3_64_intdigest

from rackmsr_codec import Code
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import segments
from rackmsr_coordinator.catalog.keys import names, records, versions
from rackmsr_coordinator.catalog.keys.records import Latest
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.segment_reader import SegmentReader, Stripes, require_stored
from rackmsr_coordinator.objects.small_reading import Contents, SmallReads
from rackmsr_proto import limits
from rackmsr_proto.errors import DataLoss, RackmsrError
from rackmsr_proto.frames import Buffer
from rackmsr_proto.keys import quote
from rackmsr_proto.rpc.meter import Tally
from rackmsr_proto.v1.storage_pb2 import Version

# Each further one means that the object was packed, compacted or overwritten during the last.
_LOOKS = 4


class Found(NamedTuple):
    record: Latest
    version: Version
    # Of a small object.
    contents: Buffer | None = None


class Reads:
    def __init__(
        self,
        code: Code,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        recorder: Recorder,
        small: SmallReads,
        tally: Tally,
    ) -> None:
        self._code = code
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._recorder = recorder
        self._small = small
        self._tally = tally

    async def describe(self, key: str, version_id: str = "", *, or_marker: bool = False) -> Found:
        """Without the contents."""
        names.join(key, version_id)  # Refused here, so that it does not fail the look-ups beside it.
        found, awaits = await self._catalog.look_up(_look_up_version, key, version_id)
        await self._recorder.await_recorded(awaits)
        if found is None or (found.record.marker and not or_marker):
            raise records.not_found(key, version_id)
        return found

    async def find(self, key: str, version_id: str = "") -> Found:
        """A small object's record may move at any time, so a read that fails looks whether it has."""
        found = await self.describe(key, version_id)
        for looks in range(1, _LOOKS + 1):
            if found.record.start is None:
                break
            contents = checked(found.version, (await self._small.read([found.record]))[found.record.key])
            if not isinstance(contents, RackmsrError):
                return found._replace(contents=contents)
            before, found = found, await self.describe(key, version_id)
            if looks == _LOOKS or found.record == before.record:
                raise contents
        return found

    async def find_many(self, keys: Sequence[str]) -> list[Found | RackmsrError]:
        """For as many of the first keys as fit a reply. One that needs a second look has no contents."""
        looked_up, size = [], 0
        for found, awaits in await self._catalog.look_up(_look_up, keys):
            if size >= limits.BUNDLE_BYTES:
                break
            looked_up.append((found, awaits))
            size += found.record.size if found and found.record.start is not None else 0
        await self._recorder.await_recorded(entry for _, awaits in looked_up for entry in awaits)
        small = {f.record.key: f.record for f, _ in looked_up if f and f.record.start is not None}
        read = await self._small.read(list(small.values()))

        def result(key: str, found: Found | None) -> Found | RackmsrError:
            if found is None:
                return records.not_found(key)
            contents = checked(found.version, read[found.record.key]) if found.record.key in read else None
            return found if isinstance(contents, RackmsrError) else found._replace(contents=contents)

        return [result(key, found) for key, (found, _) in zip(keys, looked_up, strict=False)]

    def holding(self, found: Found) -> AbstractContextManager[None]:
        """A large object's segments are not collected during the block, even if it is replaced."""
        return self._leases.holding(found.record.owner or b"")

    def read_range(self, version: Version, start: int, end: int) -> Stripes:
        """Bytes [start, end) of a large object, a stripe at a time. The caller is `holding` it."""
        stripes = self._read_in_turn(version, start, end)
        return _one_ahead(stripes) if end - start > limits.PIECE_BYTES else stripes

    async def _read_in_turn(self, version: Version, start: int, end: int) -> Stripes:
        offset, key = 0, names.split(version.key)[0]
        for extent in version.extents:
            low, high = max(start - offset, 0), min(end - offset, extent.size)
            offset += extent.size
            if low < high:
                segment = require_stored(await self._catalog.look_up(segments.by_id, extent.segment_id), key)
                reader = SegmentReader(self._code, self._catalog, self._roster, self._tally, segment, key)
                async with aclosing(reader.stripes(low, high)) as stripes:
                    async for parts in stripes:
                        yield parts


def checked(version: Version, contents: Contents) -> Contents:
    """A small object's bytes, if they have the checksum from its put."""
    if isinstance(contents, RackmsrError) or not version.size:
        return contents
    if xxh3_64_intdigest(contents) == version.spans[0].xxh3:
        return contents
    return DataLoss(f"the stored bytes of {quote(version.key)} do not match the checksum from their put")


def _look_up(db: Connection, keys: Sequence[str]) -> list[tuple[Found | None, tuple[int, ...]]]:
    """Each key's object if it has one, and the entries that the answer depends on."""
    heads = versions.heads(db, {key.encode() for key in keys})
    return [(_found(db, head.object), head.awaits) for head in (heads[key.encode()] for key in keys)]


def _look_up_version(db: Connection, key: str, version_id: str) -> tuple[Found | None, tuple[int, ...]]:
    head = versions.find(db, key, version_id)
    return _found(db, head.version), head.awaits


def _found(db: Connection, record: Latest | None) -> Found | None:
    return Found(record, records.version_of(db, record)) if record else None


async def _one_ahead(stripes: Stripes) -> Stripes:
    """Fetches and decodes the next stripe while the caller sends this one."""
    fetching = asyncio.ensure_future(anext(stripes, None))
    try:
        while (parts := await fetching) is not None:
            fetching = asyncio.ensure_future(anext(stripes, None))
            yield parts
    finally:
        fetching.cancel()
        await asyncio.gather(fetching, return_exceptions=True)  # Nobody wants that stripe, or its error.
        await stripes.aclose()
