"""The bytes of small objects: from the catalog while they are in the journals, and then from their packs."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import aclosing

from sqlalchemy import Connection

from rackmsr_codec import Code
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import segments
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.keys import entries
from rackmsr_coordinator.catalog.keys.records import Latest
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.objects.segment_reader import SPARE_PATIENCE, SegmentReader, require_stored
from rackmsr_proto import limits
from rackmsr_proto.errors import PeerFault, RackmsrError, Unavailable
from rackmsr_proto.frames import Buffer
from rackmsr_proto.geometry import Cell
from rackmsr_proto.keys import quote
from rackmsr_proto.rpc.meter import Tally
from rackmsr_proto.rpc.streams import SmallInflow
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.node_pb2 import ReadRequest
from rackmsr_proto.v1.storage_pb2 import Entry

# Where packs' shards lie is remembered this long. A read that goes by old news fails, and looks again.
_PLACEMENT_SECONDS = 1.0
# Each holds some columns of k shards.
_DECODES_AT_ONCE = 16

Contents = Buffer | RackmsrError


class SmallReads:
    def __init__(self, code: Code, catalog: Database, roster: Roster, tally: Tally, clock: Clock) -> None:
        self._code = code
        self._catalog = catalog
        self._roster = roster
        self._tally = tally
        self._clock = clock
        self._packs: dict[int, Stored] = {}
        self._packs_since = clock.monotonic()
        self._decodes = asyncio.Semaphore(_DECODES_AT_ONCE)

    async def read(self, records: Sequence[Latest]) -> dict[bytes, Contents]:
        """By key. An error may mean no more than that the object has moved, or that a neighbour failed."""
        found: dict[bytes, Contents] = {record.key: b"" for record in records if not record.size}
        if unpacked := [record for record in records if record.size and record.entry]:
            found |= await self._catalog.look_up(_from_entries, unpacked)
        runs = list(_runs([record for record in records if record.size and record.holder]))
        if len(runs) == 1:
            found |= await self._read_run(runs[0])
        else:
            for part in await asyncio.gather(*map(self._read_run, runs)):
                found |= part
        return found

    async def read_bytes(self, pack: Stored, start: int, end: int, key: str) -> Buffer:
        """Whole pieces are cheaper to handle than cells, so a long stretch is read as a large object is."""
        if end - start <= limits.SMALL_OBJECT_BYTES:
            return await self._read_cells(pack, list(pack.geometry.cells(start, end)), key)
        async with aclosing(self._reader(pack, key).stripes(start, end)) as stripes:
            return b"".join([part async for parts in stripes for part in parts])

    async def _read_run(self, run: Sequence[Latest]) -> dict[bytes, Contents]:
        start, key = run[0].start or 0, run[0].key.decode()
        try:
            pack = await self._pack(run[0].holder or 0, key)
            data = memoryview(await self.read_bytes(pack, start, _end(run[-1]), key))
        except RackmsrError as error:
            return dict.fromkeys((each.key for each in run), error)
        return {each.key: data[(each.start or 0) - start : _end(each) - start] for each in run}

    async def _pack(self, serial: int, key: str) -> Stored:
        if self._clock.monotonic() > self._packs_since + _PLACEMENT_SECONDS:
            self._packs, self._packs_since = {}, self._clock.monotonic()
        if (pack := self._packs.get(serial)) is None:
            found = await self._catalog.look_up(segments.by_serials, [serial])
            pack = self._packs[serial] = require_stored(found[0] if found else None, key)
        return pack

    async def _read_cells(self, pack: Stored, cells: Sequence[Cell], key: str) -> Buffer:
        inflows = {cell: self._ask(pack, cell) for cell in cells}
        parts: dict[Cell, Buffer] = {}
        try:
            for cell, inflow in inflows.items():
                # One that has fallen silent is not waited for a second time.
                if inflow and (inflow.reply.done() or self._source(pack, cell.shard)):
                    try:
                        parts[cell] = await inflow.take(len(cell.columns))
                    except PeerFault as error:
                        self._packs.pop(pack.serial, None)
                        await self._roster.blame(error.fault)
        finally:
            for inflow in filter(None, inflows.values()):
                inflow.close()
        for (stripe, columns), group in _windows([cell for cell in cells if cell not in parts]).items():
            async with self._decodes:
                shards = sorted({cell.shard for cell in group})
                pieces = await self._reader(pack, key).window(stripe, shards, columns)
            for cell in group:
                first = cell.layer * len(columns) + cell.columns.start - columns.start
                parts[cell] = bytes(pieces[cell.shard][first : first + len(cell.columns)])
        return parts[cells[0]] if len(cells) == 1 else b"".join(parts[cell] for cell in cells)

    def _source(self, pack: Stored, shard: int) -> Node | None:
        node = self._roster.nodes.get(pack.shards[shard].node)
        return node if node and node.up and pack.shards[shard].state == ShardState.SOUND else None

    def _ask(self, pack: Stored, cell: Cell) -> SmallInflow | None:
        if not (node := self._source(pack, cell.shard)):
            return None
        request = ReadRequest()
        wanted = request.ranges.add(first_stripe=cell.stripe, stripe_count=1, layers=[cell.layer])
        wanted.shard.segment_id, wanted.shard.index = pack.id, cell.shard
        wanted.first_column, wanted.columns = cell.columns.start, len(cell.columns)
        try:
            return SmallInflow(self._roster.peer(node), request, self._tally, lambda: SPARE_PATIENCE)
        except PeerFault:
            return None  # This process is isolated, as the decode will say.

    def _reader(self, pack: Stored, key: str) -> SegmentReader:
        return SegmentReader(self._code, self._catalog, self._roster, self._tally, pack, key)


def _end(record: Latest) -> int:
    return (record.start or 0) + record.size


def _runs(records: Sequence[Latest]) -> Iterator[list[Latest]]:
    """Objects that lie end to end in one pack."""
    run: list[Latest] = []
    for record in sorted(records, key=lambda record: (record.holder, record.start)):
        if run and (record.holder, record.start) != (run[-1].holder, _end(run[-1])):
            yield run
            run = []
        run.append(record)
    if run:
        yield run


def _windows(cells: Sequence[Cell]) -> dict[tuple[int, range], list[Cell]]:
    """By stripe and columns. Cells of a stripe are decoded together where that fetches no more."""
    by_stripe, windows = defaultdict(list), defaultdict(list)
    for cell in cells:
        by_stripe[cell.stripe].append(cell)
    for stripe, group in by_stripe.items():
        hull = range(min(cell.columns.start for cell in group), max(cell.columns.stop for cell in group))
        together = sum(len(cell.columns) for cell in group) >= len(hull)
        for cell in group:
            windows[stripe, hull if together else cell.columns].append(cell)
    return windows


def _from_entries(db: Connection, records: Sequence[Latest]) -> dict[bytes, Contents]:
    by_entry = defaultdict(list)
    for record in records:
        by_entry[record.entry or 0].append(record)
    found: dict[bytes, Contents] = {}
    for number, payload in entries.payloads_of(db, list(by_entry)):
        contents = Entry.FromString(payload).contents
        found |= {record.key: contents[record.start : _end(record)] for record in by_entry.pop(number)}
    for record in (record for group in by_entry.values() for record in group):
        found[record.key] = Unavailable(
            f"{quote(record.key.decode())} moved while it was read. Read it again"
        )
    return found
