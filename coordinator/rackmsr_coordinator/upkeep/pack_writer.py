"""Moves the live records of some entries or packs, with their small objects, into a new pack."""

from collections.abc import Iterator, Sequence
from contextlib import closing

from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.keys import packs
from rackmsr_coordinator.catalog.keys.packs import Sources
from rackmsr_coordinator.catalog.keys.records import Latest
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members.leases import Leases
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.buffers import StripeCutter
from rackmsr_coordinator.objects.reading import checked
from rackmsr_coordinator.objects.segment_writer import SegmentWriter, SegmentWriters
from rackmsr_coordinator.objects.small_reading import SmallReads
from rackmsr_proto import limits
from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.frames import Buffer
from rackmsr_proto.v1.storage_pb2 import Index, Version


class PackWriter:
    def __init__(
        self,
        catalog: Database,
        roster: Roster,
        leases: Leases,
        recorder: Recorder,
        writers: SegmentWriters,
        small: SmallReads,
    ) -> None:
        self._catalog = catalog
        self._roster = roster
        self._leases = leases
        self._recorder = recorder
        self._writers = writers
        self._small = small

    async def move(self, sources: Sources, quorum: int) -> list[Latest]:
        """The sources are let go of once the pack has `quorum` shards. Returns the records that it took."""
        catalog = self._catalog
        if (size := await catalog.read(packs.live_bytes, sources)) is None:
            await self._recorder.settle()
            await catalog.write(packs.release, sources)
            return []
        owner = self._writers.new_owner()
        with (
            self._leases.holding(owner),
            closing(await self._writers.open("", owner, size, quorum)) as writer,
        ):
            try:
                serial = await writer.serial
                # Only now that the catalog knows of the pack, and so keeps every deletion that it may need.
                records = await catalog.read(packs.live_records, sources)
                moves, index_start = await self._fill(writer, serial, records)
                written = await writer.seal(index_start)
                # What was left out as outdated must not be gone before its successor is safe.
                await self._recorder.settle()
                await catalog.write(packs.install, written, moves, sources, (quorum, self._roster.down()))
            except BaseException:
                self._writers.abandon([writer.id])
                raise
        return records

    async def _fill(
        self, writer: SegmentWriter, serial: int, records: Sequence[Latest]
    ) -> tuple[list[tuple[Latest, Latest]], int]:
        """Returns each record as it was and as it will be, and where the index starts."""
        cutter, index, moves, size = StripeCutter(writer.geometry), Index(), [], 0

        async def add(data: Buffer) -> None:
            cutter.add(memoryview(data))
            while cutter.size >= writer.geometry.stripe_bytes:
                await writer.write(*cutter.cut())

        for bundle in _bundles(records):
            read = await self._small.read([record for record in bundle if record.start is not None])
            gathered = bytearray()
            for old in bundle:
                record = index.records.add(version=Version.FromString(old.version or b""), owner=old.owner)
                if old.start is not None:
                    if isinstance(contents := checked(record.version, read[old.key]), RackmsrError):
                        raise contents
                    record.start = size + len(gathered)
                    gathered += contents
                moves.append((old, Latest.of(record, holder=serial)))
            size += len(gathered)
            await add(gathered)
        await add(index.SerializeToString())
        if cutter.size:
            await writer.write(*cutter.cut())
        return moves, size


def _bundles(records: Sequence[Latest]) -> Iterator[Sequence[Latest]]:
    first = weight = 0
    for end, record in enumerate(records, 1):
        weight += record.weight
        if weight >= limits.BUNDLE_BYTES or end == len(records):
            yield records[first:end]
            first, weight = end, 0
