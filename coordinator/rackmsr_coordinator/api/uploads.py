"""The multipart calls of the Store service. Parts themselves arrive as puts."""

import hashlib
import itertools
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from sqlalchemy import Connection

from rackmsr_coordinator.api.checks import check_attributes, page_size, parse_upload_id, verdict_id
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.keys import uploads, verdicts
from rackmsr_coordinator.catalog.keys.commits import Change
from rackmsr_coordinator.journal.committer import Committer
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.reading import Reads
from rackmsr_coordinator.objects.writing import Writes
from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, NotFound, RackmsrError
from rackmsr_proto.keys import check_key, check_text
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1 import store_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty
from rackmsr_proto.v1.storage_pb2 import Version

# That of SHA-512 in base 64, the longest. The record of 10,000 parts must still fit a message.
_CHECKSUM_LENGTH = 88


class UploadService:
    def __init__(
        self,
        catalog: Database,
        roster: Roster,
        writes: Writes,
        reads: Reads,
        committer: Committer,
        clock: Clock,
        randomness: Randomness,
    ) -> None:
        self._catalog = catalog
        self._roster = roster
        self._writes = writes
        self._reads = reads
        self._committer = committer
        self._clock = clock
        self._randomness = randomness

    def handlers(self) -> Handlers:
        return {
            methods.CREATE_UPLOAD: self.create,
            methods.COMPLETE_UPLOAD: self.complete,
            methods.ABORT_UPLOAD: self.abort,
            methods.LIST_UPLOADS: self.list_uploads,
            methods.LIST_PARTS: self.list_parts,
        }

    async def create(self, upload: pb.Upload) -> pb.Upload:
        check_key(upload.key)
        check_attributes(upload.attributes)
        await self._roster.require_catalog()
        upload.created_ns = self._clock.time_ns()
        upload.upload_id = (upload.created_ns.to_bytes(8) + self._randomness.randbytes(8)).hex()
        await self._catalog.write(uploads.create, upload)
        return upload

    async def complete(self, request: pb.CompleteUploadRequest) -> pb.ObjectInfo:
        """This closes the upload. Only a repeat with the same parts succeeds afterwards."""
        upload_id = await self._identify(request.key, request.upload_id, retry=request.retry)
        version = Version(key=request.key, etag=_etag_of(request.parts))
        change = Change(b"", version, request.condition, request.retry, owner=upload_id, completes=True)
        if request.write_id:
            change.verdict_id = verdict_id(request.write_id, request.key, self._randomness)
        else:
            change.verdict_id = verdicts.name(upload_id + version.etag.encode(), request.key)
            change.refusal_is_final = False

        def look_up(db: Connection) -> tuple[pb.Upload, dict[int, Version]]:
            return uploads.find(db, request.key, upload_id), dict(
                uploads.list_parts(db, upload_id, 0, limits.PARTS)
            )

        try:
            _join_parts(version, request, *await self._catalog.read(look_up))
        except (InvalidArgument, NotFound) as refusal:
            change.refusal = refusal
        else:
            await self._writes.look_for_losses(version.extents)
        info = await self._committer.commit(change)
        if change.refusal:  # It is a repeat, and the upload's attributes have passed to the object.
            with suppress(RackmsrError):
                record, current, _ = await self._reads.describe(request.key, info.version_id)
                if record.first_number == info.version:
                    info.attributes.CopyFrom(current.attributes)
        return info

    async def abort(self, upload: pb.Upload) -> Empty:
        upload_id = await self._identify(upload.key, upload.upload_id)
        self._roster.refuse_if_behind("the upload may have been completed")
        if not await self._catalog.write(uploads.abort, upload.key, upload_id):
            raise uploads.not_found(upload.key)
        return Empty()

    async def list_uploads(self, request: pb.ListUploadsRequest) -> pb.ListUploadsReply:
        check_text(request.prefix, "prefix")
        check_text(request.after_key, "start key")
        await self._roster.require_catalog()
        limit = page_size(request.limit)
        after_id = parse_upload_id(request.after_upload_id) if request.after_upload_id else b""
        found = await self._catalog.read(
            uploads.list_uploads, request.prefix, request.after_key, after_id, limit + 1
        )
        return pb.ListUploadsReply(uploads=found[:limit], more=len(found) > limit)

    async def list_parts(self, request: pb.ListPartsRequest) -> pb.ListPartsReply:
        upload_id = await self._identify(request.key, request.upload_id)
        limit = page_size(request.limit)

        def look_up(db: Connection) -> pb.ListPartsReply:
            upload = uploads.find(db, request.key, upload_id)
            found = uploads.list_parts(db, upload_id, min(request.after_number, limits.PARTS), limit + 1)
            parts = [
                pb.Part(
                    number=number,
                    etag=part.etag,
                    size=part.size,
                    modified_ns=part.modified_ns,
                    checksums=part.attributes.checksums,
                )
                for number, part in found[:limit]
            ]
            return pb.ListPartsReply(upload=upload, parts=parts, more=len(found) > limit)

        return await self._catalog.read(look_up)

    async def _identify(self, key: str, upload_id: str, *, retry: bool = False) -> bytes:
        check_key(key)
        await self._roster.require_catalog(retry=retry)
        return parse_upload_id(upload_id)


def _etag_of(parts: Sequence[pb.Part]) -> str:
    """Empty if one of theirs is no MD5, and so not that of a stored part."""
    if not all(re.fullmatch("[0-9a-f]{32}", part.etag) for part in parts):
        return ""
    digests = bytes.fromhex("".join(part.etag for part in parts))
    return f"{hashlib.md5(digests, usedforsecurity=False).hexdigest()}-{len(parts)}"


def _join_parts(
    version: Version, request: pb.CompleteUploadRequest, upload: pb.Upload, stored: Mapping[int, Version]
) -> None:
    numbers = [part.number for part in request.parts]
    if not numbers or any(first >= second for first, second in itertools.pairwise(numbers)):
        raise InvalidArgument("an upload needs at least one part, and its parts in rising order")
    version.attributes.CopyFrom(upload.attributes)
    version.attributes.checksums.clear()
    version.attributes.checksums.update(request.checksums)
    check_attributes(version.attributes)
    for wanted in request.parts:
        part = stored.get(wanted.number)
        if part is None or part.etag != wanted.etag:
            raise InvalidArgument(f"part {wanted.number} was not uploaded, or has another ETag")
        version.size += part.size
        version.extents.extend(part.extents)
        version.spans.extend(part.spans)
        checksum = next((part.attributes.checksums.get(name, "") for name in request.checksums), "")
        version.parts.add(number=wanted.number, size=part.size, checksum=checksum[:_CHECKSUM_LENGTH])
    if len(version.extents) > limits.SEGMENTS_PER_OBJECT:
        raise InvalidArgument(f"an object may have at most {limits.SEGMENTS_PER_OBJECT:,} segments")
