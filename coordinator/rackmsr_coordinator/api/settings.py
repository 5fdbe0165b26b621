"""The calls of the Store service for what is kept beside the bytes: buckets, their settings, and tags."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from sqlalchemy import Connection

from rackmsr_coordinator.api import checks
from rackmsr_coordinator.api.listings import ListingService
from rackmsr_coordinator.catalog.keys import listing, names
from rackmsr_coordinator.catalog.keys.commits import Change
from rackmsr_coordinator.journal.committer import Committer
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.budget import Budget
from rackmsr_coordinator.objects.reading import Found, Reads
from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, NotFound, Overtaken, PreconditionFailed, Unavailable
from rackmsr_proto.keys import check_key, check_text, quote
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1 import store_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty
from rackmsr_proto.v1.storage_pb2 import BucketSettings, Condition, Lifecycle, Version

# Each further one means that another write to the same key got through.
_TRIES = 20
# Of a small object whose tags are changed: as read, in its new entry, and on the way to the journals.
_COPIES = 4


class SettingsService:
    def __init__(
        self,
        roster: Roster,
        reads: Reads,
        listings: ListingService,
        committer: Committer,
        budget: Budget,
        randomness: Randomness,
        on_new_rules: Callable[[], None],
    ) -> None:
        self._roster = roster
        self._reads = reads
        self._listings = listings
        self._committer = committer
        self._budget = budget
        self._randomness = randomness
        self._on_new_rules = on_new_rules

    def handlers(self) -> Handlers:
        return {
            methods.CREATE_BUCKET: self.create_bucket,
            methods.DELETE_BUCKET: self.delete_bucket,
            methods.GET_BUCKET: self.get_bucket,
            methods.CONFIGURE_BUCKET: self.configure_bucket,
            methods.DESCRIBE_OBJECT: self.describe,
            methods.SET_TAGS: self.set_tags,
        }

    async def create_bucket(self, request: pb.BucketRequest) -> Empty:
        check_key(request.name)
        version = Version(key=names.BUCKETS + request.name)
        verdict_id = checks.verdict_id(request.write_id, version.key, self._randomness)
        await self._roster.require_catalog(retry=request.retry)
        try:
            await self._committer.commit(Change(verdict_id, version, Condition(absent=True), request.retry))
        except PreconditionFailed:
            raise PreconditionFailed(f"the bucket {quote(request.name)} exists already") from None
        return Empty()

    async def delete_bucket(self, request: pb.BucketRequest) -> Empty:
        check_key(request.name)
        change = checks.deletion(names.BUCKETS + request.name, request, self._randomness)
        await self._roster.require_catalog(retry=request.retry)
        try:
            await self._committer.commit(change)
        except NotFound:
            raise _no_bucket(request.name) from None
        return Empty()

    async def get_bucket(self, request: pb.BucketRequest) -> BucketSettings:
        check_key(request.name)
        await self._roster.require_catalog()
        found = await self._find_bucket(request.name)
        return found.version.bucket if found else BucketSettings()

    async def configure_bucket(self, request: pb.ConfigureBucketRequest) -> Empty:
        check_key(request.name)
        _check_setting(request)

        async def amend(change: Change) -> None:
            if found := await self._find_bucket(request.name):
                change.version.CopyFrom(found.version)
            change.amends, settings = found.record.number if found else 0, change.version.bucket
            old = Lifecycle.FromString(settings.lifecycle.SerializeToString())
            settings.ClearField(request.field)
            settings.MergeFrom(BucketSettings(**{request.field: getattr(request.settings, request.field)}))
            # Rules that are saved again with no new date keep the proof of how far off their dates were.
            if settings.lifecycle.rules and _dates(settings.lifecycle) <= _dates(old):
                settings.lifecycle.since_number, settings.lifecycle.since_ns = old.since_number, old.since_ns
            if (size := settings.ByteSize()) > limits.SETTINGS_BYTES:
                raise InvalidArgument(
                    f"the bucket's settings would take {size:,} bytes, "
                    f"and the limit is {limits.SETTINGS_BYTES:,}"
                )

        await self._amend(names.BUCKETS + request.name, request, amend)
        if request.field == "lifecycle":
            self._on_new_rules()
        return Empty()

    async def describe(self, request: pb.Key) -> pb.ObjectDescription:
        check_key(request.key)
        await self._roster.require_catalog()
        version = (await self._reads.describe(request.key, request.version_id, or_marker=True)).version
        reply = pb.ObjectDescription(info=checks.object_info(version), parts=version.parts)
        if "-" in version.etag and not version.parts:  # Format 1 kept only the sizes, of those not empty.
            for number, span in enumerate(version.spans, 1):
                reply.parts.add(number=number, size=span.size)
        return reply

    async def set_tags(self, request: pb.SetTagsRequest) -> pb.ObjectInfo:
        key, version_id = request.target.key, request.target.version_id
        check_key(key)
        names.join(key, version_id)
        checks.check_tags(request.tags, limits.OBJECT_TAGS)

        async def amend(change: Change) -> None:
            record, version, contents = await self._reads.find(key, version_id)
            change.version.CopyFrom(version)
            change.version.ClearField("condition")
            change.version.key, change.version_id, change.amends = key, version_id, record.number
            change.version.attributes.tags.clear()
            change.version.attributes.tags.update(request.tags)
            change.contents, change.owner = contents or b"", (record.owner or b"") if version.extents else b""

        async with self._budget.share(_COPIES * limits.SMALL_OBJECT_BYTES):
            return await self._amend(key, request, amend)

    async def _find_bucket(self, name: str) -> Found | None:
        """None if it was never created, but holds something."""

        def holds_anything(db: Connection) -> bool:
            return listing.holds_anything(db, name)

        with suppress(NotFound):
            return await self._reads.describe(names.BUCKETS + name)
        if not await self._listings.read(f"{name}/", holds_anything):
            raise _no_bucket(name)
        return None

    async def _amend(
        self,
        key: str,
        request: pb.ConfigureBucketRequest | pb.SetTagsRequest,
        amend: Callable[[Change], Awaitable[None]],
    ) -> pb.ObjectInfo:
        """`amend` makes the change from the record as it is. The commit sees that it still is."""
        verdict_id = checks.verdict_id(request.write_id, key, self._randomness)
        # The copy of an outdated record would outrank what has been written since.
        await self._roster.require_current_catalog("no tags or settings are changed")
        for _ in range(_TRIES):
            change = Change(verdict_id, Version(key=key), retry=request.retry)
            try:
                await amend(change)
            except (InvalidArgument, NotFound) as refusal:
                change.refusal = refusal
            with suppress(Overtaken):
                return await self._committer.commit(change)
        raise Unavailable(
            f"other writes to {quote(key.removeprefix(names.BUCKETS))} came first {_TRIES} times"
        )


def _dates(lifecycle: Lifecycle) -> set[int]:
    return {rule.expire_date for rule in lifecycle.rules if rule.expire_date}


def _no_bucket(name: str) -> NotFound:
    return NotFound(f"there is no bucket {quote(name)}")


def _check_setting(request: pb.ConfigureBucketRequest) -> None:
    settings, fields = request.settings, BucketSettings.DESCRIPTOR.fields_by_name
    if request.field not in fields:
        raise InvalidArgument(
            f"a bucket's settings are {', '.join(fields)}, not {quote(request.field[:100])}"
        )
    if "/" in request.name:
        raise InvalidArgument(f"no key lies in the bucket {quote(request.name)}, since its name has a slash")
    if request.field == "versioning" and settings.versioning not in (settings.ENABLED, settings.SUSPENDED):
        raise InvalidArgument("versioning can be enabled or suspended, but not unset")
    checks.check_tags(settings.tags, limits.BUCKET_TAGS)
    for what, count, most in (
        ("lifecycle", len(settings.lifecycle.rules), limits.LIFECYCLE_RULES),
        ("CORS", len(settings.cors), limits.CORS_RULES),
    ):
        if count > most:
            raise InvalidArgument(f"there are {count:,} {what} rules, and the limit is {most:,}")
    for rule in settings.lifecycle.rules:
        check_text(rule.prefix, "prefix")
    if settings.HasField("lifecycle"):
        settings.lifecycle.since_number = settings.lifecycle.since_ns = 0
