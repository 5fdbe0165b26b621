"""The Store service: checks each request, and hands it to the writer, the reader or the catalog."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import aclosing, contextmanager

import xxhash
from sqlalchemy import Connection

from rackmsr_coordinator.api.checks import (
    check_attributes,
    object_info,
    page_size,
    parse_upload_id,
    write_id_of,
)
from rackmsr_coordinator.catalog import damage, listing, uploads, versions
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.reading import Reads
from rackmsr_coordinator.objects.writing import Write, Writes
from rackmsr_proto import limits
from rackmsr_proto.errors import DataLoss, InvalidArgument, NotFound, PreconditionFailed, Unavailable
from rackmsr_proto.frames import Buffer, Frame, pack
from rackmsr_proto.keys import check_key, check_text, quote
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1 import store_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty
from rackmsr_proto.v1.storage_pb2 import Condition, Span, Version

log = logging.getLogger(__name__)

PutFrame = Frame[pb.PutRequest]


class StoreService:
    def __init__(
        self, catalog: Database, roster: Roster, writes: Writes, reads: Reads, randomness: Randomness
    ) -> None:
        self._catalog = catalog
        self._roster = roster
        self._writes = writes
        self._reads = reads
        self._randomness = randomness
        self._streams = 0

    def handlers(self) -> Handlers:
        return {
            methods.PUT: self.put,
            methods.PUT_ONCE: self.put_once,
            methods.GET: self.get,
            methods.STAT: self.stat,
            methods.LIST: self.list_objects,
            methods.DELETE: self.delete,
            methods.CREATE_BUCKET: self.create_bucket,
            methods.DELETE_BUCKET: self.delete_bucket,
            methods.LIST_BUCKETS: self.list_buckets,
        }

    async def put_once(self, frame: PutFrame) -> pb.ObjectInfo:
        async def only() -> AsyncIterator[PutFrame]:
            yield frame

        return await self.put(only())

    async def put(self, frames: AsyncIterator[PutFrame]) -> pb.ObjectInfo:
        with self._admitted():
            first = await _next_frame(frames)
            if not first.fields.HasField("start"):
                raise InvalidArgument("a put's first message must have `start`")
            start = first.fields.start
            check_key(start.key)
            check_attributes(start.attributes)
            version = Version(key=start.key, attributes=start.attributes, condition=start.condition)
            await self._roster.require_catalog()
            owner = await self._admit_put(start, version)
            async with self._writes.begin(version, owner) as write:
                await _receive(write, version, first, frames)
                await (write.commit_part(start.part_number) if start.upload_id else write.commit())
        log.info("put %s, %d bytes", quote(version.key), version.size)
        return object_info(version, write.missing_shards)

    async def get(self, request: pb.GetRequest) -> AsyncIterator[bytes]:
        check_key(request.key)
        with self._admitted():
            await self._roster.require_catalog()
            anchor = await self._catalog.look_up(versions.anchor_of, request.key)
            version = anchor.message.version
            if request.version not in (0, version.number):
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
            if not fields.length:
                yield pack(fields)
                return
            with self._reads.holding(anchor):
                async with aclosing(self._reads.read_range(anchor, request.offset, end)) as stripes:
                    async for parts in stripes:
                        for batch in _messages(parts):
                            yield pack(fields, batch)
                            fields.Clear()

    async def stat(self, request: pb.Key) -> pb.ObjectInfo:
        check_key(request.key)
        await self._roster.require_catalog()
        down = self._roster.down()

        def look_up(db: Connection) -> pb.ObjectInfo:
            anchor = versions.anchor_of(db, request.key)
            return object_info(anchor.message.version, damage.count_in_object(db, anchor.owner, down))

        return await self._catalog.read(look_up)

    async def list_objects(self, request: pb.ListRequest, namespace: str = "") -> pb.ListReply:
        check_text(request.prefix, "prefix")
        check_text(request.start_after, "start key")
        check_text(request.delimiter, "delimiter")
        await self._roster.require_catalog()
        return await self._catalog.read(listing.page, request, page_size(request.limit), namespace)

    async def delete(self, request: pb.DeleteRequest) -> Empty:
        check_key(request.key)
        version = Version(key=request.key, deleted=True, condition=request.condition)
        await self._write_anchor(version, request.write_id)
        log.info("deleted %s", quote(request.key))
        return Empty()

    async def create_bucket(self, request: pb.BucketRequest) -> Empty:
        check_key(request.name)
        await self._roster.require_catalog()
        try:
            version = Version(key=listing.BUCKETS + request.name, condition=Condition(absent=True))
            await self._write_anchor(version, request.write_id)
        except PreconditionFailed:
            raise PreconditionFailed(f"the bucket {quote(request.name)} exists already") from None
        return Empty()

    async def delete_bucket(self, request: pb.BucketRequest) -> Empty:
        check_key(request.name)
        try:
            version = Version(key=listing.BUCKETS + request.name, deleted=True)
            await self._write_anchor(version, request.write_id)
        except NotFound:
            raise NotFound(f"there is no bucket {quote(request.name)}") from None
        return Empty()

    async def list_buckets(self, request: pb.ListRequest) -> pb.ListReply:
        return await self.list_objects(request, listing.BUCKETS)

    async def _write_anchor(self, version: Version, given_id: bytes) -> None:
        """A write with no bytes."""
        write_id = write_id_of(given_id, self._randomness)
        await self._roster.require_catalog()
        if await self._catalog.read(versions.precheck, version, write_id):
            async with self._writes.begin(version, write_id) as write:
                await write.commit()

    async def _admit_put(self, start: pb.PutRequest.Start, version: Version) -> bytes:
        """Refuse now what the commit would refuse. Returns the owner: the write's id, or the upload's."""
        if start.upload_id:
            if not 1 <= start.part_number <= limits.PARTS:
                raise InvalidArgument(
                    f"a part's number must be 1 to {limits.PARTS:,}, not {start.part_number}"
                )
            upload_id = parse_upload_id(start.upload_id)
            await self._catalog.read(uploads.find, start.key, upload_id)
            return upload_id
        write_id = write_id_of(start.write_id, self._randomness)
        if versions.is_conditional(start.condition):
            await self._catalog.read(versions.precheck, version, write_id)
        return write_id

    @contextmanager
    def _admitted(self) -> Iterator[None]:
        if self._streams >= limits.CONCURRENT_STREAMS:
            raise Unavailable(
                f"the coordinator is at its limit of {limits.CONCURRENT_STREAMS} puts and gets at once"
            )
        self._streams += 1
        try:
            yield
        finally:
            self._streams -= 1


async def _receive(write: Write, version: Version, frame: PutFrame, frames: AsyncIterator[PutFrame]) -> None:
    """Pass the bytes on, check them against the last message, and describe them in `version`."""
    checksum = xxhash.xxh3_64()
    while True:
        checksum.update(frame.data)
        version.size += len(frame.data)
        await write.add(frame.data)
        if frame.fields.HasField("finish"):
            break
        frame = await _next_frame(frames)
    finish = frame.fields.finish
    if (finish.size, finish.xxh3) != (version.size, checksum.intdigest()):
        raise DataLoss(f"the {version.size:,} bytes that arrived are not the {finish.size:,} that were sent")
    if len(finish.md5) != 16:
        raise InvalidArgument("a put's last message must have the 16 bytes of the MD5")
    version.etag = finish.md5.hex()
    version.attributes.checksums.update(finish.checksums)
    check_attributes(version.attributes)
    if version.size:
        version.spans.append(Span(size=version.size, xxh3=finish.xxh3))


async def _next_frame(frames: AsyncIterator[PutFrame]) -> PutFrame:
    try:
        async with asyncio.timeout(limits.CLIENT_IDLE_SECONDS):
            frame = await anext(frames, None)
    except TimeoutError:
        raise Unavailable(
            f"the put sent nothing for {limits.CLIENT_IDLE_SECONDS:.0f} s, and was dropped"
        ) from None
    if frame is None:  # To gRPC, an upload that was cut off can look like one that ended.
        raise InvalidArgument("the put ended before its last message. Nothing was stored")
    return frame


def _messages(parts: Sequence[Buffer]) -> Iterator[Sequence[Buffer]]:
    """Pieces of one stripe, grouped into messages."""
    count = max(1, limits.PIECE_BYTES // max(map(len, parts)))
    return (parts[first : first + count] for first in range(0, len(parts), count))
