"""The Store service: checks each request, and hands it to the writer, the reader or the catalog."""

import asyncio
import logging
from collections.abc import AsyncIterator
from dataclasses import replace
from functools import partial

import xxhash
from sqlalchemy import Connection

from rackmsr_coordinator.api import checks
from rackmsr_coordinator.api.checks import object_info
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage, segments
from rackmsr_coordinator.catalog.keys import entries
from rackmsr_coordinator.journal.committer import Committer
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.budget import Budget, Share
from rackmsr_coordinator.objects.direct import DirectReads
from rackmsr_coordinator.objects.reading import Reads
from rackmsr_coordinator.objects.spool import Spool
from rackmsr_coordinator.objects.writing import Writes
from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, PreconditionFailed, Unavailable
from rackmsr_proto.frames import Frame, pack
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.keys import check_key, quote
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1 import store_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty

log = logging.getLogger(__name__)

PutFrame = Frame[pb.PutRequest]

# Of what a put is cutting, in memory at once: encoded, and in messages that take two stripes to the nodes.
_COPIES = 6
# What a stream keeps throughout. A put has one in hand while gRPC takes in the next; gRPC copies a get's.
_WINDOW_MESSAGES = 2


class StoreService:
    def __init__(
        self,
        catalog: Database,
        roster: Roster,
        writes: Writes,
        reads: Reads,
        direct: DirectReads,
        committer: Committer,
        budget: Budget,
        geometry: Geometry,
        randomness: Randomness,
        spawn: Spawn,
    ) -> None:
        self._catalog = catalog
        self._roster = roster
        self._writes = writes
        self._reads = reads
        self._direct = direct
        self._committer = committer
        self._budget = budget
        self._geometry = geometry
        self._spawn = spawn
        self._randomness = randomness

    def handlers(self) -> Handlers:
        return {
            methods.PUT: self.put,
            methods.PUT_ONCE: self.put_once,
            methods.GET: self.get,
            methods.RENEW: self._direct.renew,
            methods.STAT: self.stat,
            methods.DELETE: self.delete,
        }

    async def put_once(self, frame: PutFrame) -> pb.ObjectInfo:
        async with self._budget.share((1 + _COPIES) * len(frame.data)) as share:
            return await self._put(frame, None, share)

    async def put(self, frames: AsyncIterator[PutFrame]) -> pb.ObjectInfo:
        async with self._budget.share(_WINDOW_MESSAGES * limits.PIECE_BYTES) as share:
            return await self._put(await _next_frame(frames, share), frames, share)

    async def get(self, request: pb.GetRequest) -> AsyncIterator[bytes]:
        check_key(request.key)
        async with self._budget.share(_WINDOW_MESSAGES * limits.PIECE_BYTES) as share:
            await self._roster.require_catalog()
            found = self._direct.held(request) or await self._reads.find(request.key, request.version_id)
            version = found.version
            if request.version not in (0, found.record.first_number):
                raise PreconditionFailed(
                    f"{quote(request.key)} was replaced while it was read. Read it again"
                )
            if request.offset > version.size:
                raise InvalidArgument(
                    f"the offset {request.offset:,} is past the end of {quote(request.key)}, "
                    f"which has {version.size:,} bytes"
                )
            end = (
                min(version.size, request.offset + request.length)
                if request.HasField("length")
                else version.size
            )
            # The header waits for the first bytes, so an unreadable object fails before anything is sent.
            fields = pb.GetReply(info=object_info(version), length=end - request.offset, spans=version.spans)
            if found.contents is not None or not fields.length:
                with share.idle():
                    yield pack(fields, [(found.contents or b"")[request.offset : end]])
                return
            with self._reads.holding(found):
                if request.direct and fields.length >= limits.DIRECT_BYTES:
                    route = await self._direct.route(version, request.offset, end)
                    if route.legs:
                        fields.route.CopyFrom(route)
                        with self._direct.holding(found, share) as hold:
                            fields.hold = hold.name
                            yield pack(fields)
                            await hold.wait_until_forsaken()
                        return
                read = partial(self._reads.read_range, version, end=end)
                spool = Spool(read, range(request.offset, end), self._geometry, share, self._spawn)
                try:
                    while message := (parts := await spool.next()) and pack(fields, parts):
                        del parts  # They would keep what is shed alive.
                        with share.idle():
                            yield message
                        fields.Clear()
                finally:
                    await spool.close()

    async def stat(self, request: pb.Key) -> pb.ObjectInfo:
        check_key(request.key)
        await self._roster.require_catalog()
        record, version, _ = await self._reads.describe(request.key, request.version_id)
        down, incarnations = self._roster.down(), self._roster.incarnations()

        def count_missing(db: Connection) -> int:
            """Of its own segments, or else of the entry or pack that it is in."""
            if record.owner:
                return damage.count_in_object(db, record.owner, down)
            if record.entry:
                return entries.missing_copies(db, record.entry, incarnations)
            shards = (
                shard for pack in segments.by_serials(db, [record.holder or 0]) for shard in pack.shards
            )
            return sum(bool(shard.state) or shard.node in down for shard in shards)

        return object_info(version, await self._catalog.read(count_missing))

    async def delete(self, request: pb.DeleteRequest) -> Empty:
        check_key(request.key)
        change = checks.deletion(request.key, request, self._randomness)
        await self._roster.require_catalog(retry=change.retry)
        await self._committer.commit(change)
        log.info("deleted %s", quote(request.key))
        return Empty()

    async def _make_room(self, share: Share, held: int, frame: PutFrame) -> None:
        """What a put works with needs no shedding: it drains to the nodes by itself."""
        stripe, piece = self._geometry.stripe_bytes, limits.PIECE_BYTES
        await share.keep(stripe if held > piece else 0)
        if held >= stripe:
            await share.work(_COPIES * max(held, stripe + piece))
        else:
            await share.work(_COPIES * held if frame.fields.HasField("finish") else 0)

    async def _put(
        self, frame: PutFrame, rest: AsyncIterator[PutFrame] | None, share: Share
    ) -> pb.ObjectInfo:
        change = checks.begin_put(frame.fields, self._randomness)
        await self._roster.require_catalog(retry=change.retry)
        if rest and (change.retry or change.part or change.condition.absent or change.condition.etag):
            # Refuse now what the commit would. A retry's verdict is kept from now on, however long it takes.
            await self._committer.commit(replace(change, is_probe=True))
        checksum, size = xxhash.xxh3_64(), 0
        with self._writes.begin(change) as write:
            while True:
                if rest:
                    await self._make_room(share, write.buffered_bytes + len(frame.data), frame)
                checksum.update(frame.data)
                size += len(frame.data)
                await write.add(frame.data)
                if frame.fields.HasField("finish"):
                    break
                frame = await _next_frame(rest, share)
            checks.finish_put(change.version, frame.fields.finish, size, checksum.intdigest())
            info = await self._writes.commit(write)
        log.info("put %s, %d bytes", quote(info.key), info.size)
        return info


async def _next_frame(frames: AsyncIterator[PutFrame] | None, share: Share) -> PutFrame:
    why = f"the put sent nothing for {limits.CLIENT_IDLE_SECONDS:.0f} s, and was dropped"

    def drop() -> None:
        nonlocal why
        why = "the put had stalled, and was dropped to make room for others"
        timeout.reschedule(0)

    try:
        async with asyncio.timeout(limits.CLIENT_IDLE_SECONDS) as timeout:
            with share.idle(drop):
                frame = await anext(frames, None) if frames else None
    except TimeoutError:
        raise Unavailable(why) from None
    if frame is None:  # To gRPC, an upload that was cut off can look like one that ended.
        raise InvalidArgument("the put ended before its last message. Nothing was stored")
    return frame
