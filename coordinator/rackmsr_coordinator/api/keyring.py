"""The scoped keys: the Access service, and each coordinator's short memory of which keys there are."""

import asyncio
import logging
import math
import re

from sqlalchemy import Connection

from rackmsr_coordinator.api import checks
from rackmsr_coordinator.api.listings import ListingService
from rackmsr_coordinator.catalog.keys import names, records
from rackmsr_coordinator.catalog.keys.commits import Change
from rackmsr_coordinator.journal.committer import Committer
from rackmsr_coordinator.members.roster import Roster
from rackmsr_proto import access, limits
from rackmsr_proto.errors import InvalidArgument, NotFound, PreconditionFailed, Unauthenticated
from rackmsr_proto.keys import check_key, quote
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1.access_pb2 import KeyList, KeyRequest, NewKey
from rackmsr_proto.v1.peer_pb2 import Empty
from rackmsr_proto.v1.storage_pb2 import AccessKey, Condition, Version

log = logging.getLogger(__name__)

# With a direct read's grant, this makes the 5 s within which a removed key stops working.
_MEMORY_SECONDS = 1.0
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,63}")


class Keyring:
    def __init__(
        self,
        client_token: str,
        roster: Roster,
        listings: ListingService,
        committer: Committer,
        clock: Clock,
        randomness: Randomness,
    ) -> None:
        self._client_token = client_token
        self._roster = roster
        self._listings = listings
        self._committer = committer
        self._clock = clock
        self._randomness = randomness
        self._by_id: dict[str, AccessKey] = {}
        self._read_at = -math.inf
        self._reading = asyncio.Lock()

    def handlers(self) -> Handlers:
        return {methods.ADD_KEY: self.add, methods.REMOVE_KEY: self.remove, methods.LIST_KEYS: self.list_keys}

    async def require(self, key_id: str) -> AccessKey:
        """A key that is not remembered may be new, so the catalog is asked."""
        since = self._clock.monotonic() - (_MEMORY_SECONDS if key_id in self._by_id else 0)
        if self._read_at <= since:
            await self._roster.require_current_catalog("scoped keys are refused")
            async with self._reading:
                if self._read_at <= since:
                    started = self._clock.monotonic()
                    self._by_id, self._read_at = {key.id: key for key in await self._load()}, started
        if key_id not in self._by_id:
            raise Unauthenticated(f"the key {key_id} has been removed")
        return self._by_id[key_id]

    async def add(self, request: KeyRequest) -> NewKey:
        _check(request)
        version = Version(key=names.ACCESS_KEYS + request.name)
        verdict_id = checks.verdict_id(request.write_id, version.key, self._randomness)
        # Every try of this request makes the same key, and a name that is used again gets another.
        key_id = access.key_id(self._client_token, verdict_id)
        version.access_key.CopyFrom(
            AccessKey(
                name=request.name,
                id=key_id,
                buckets=sorted(set(request.buckets)),
                read_only=request.read_only,
            )
        )
        await self._roster.require_catalog(retry=request.retry)
        change = Change(verdict_id, version, Condition(absent=True), request.retry)
        if len(await self._load()) >= limits.ACCESS_KEYS:
            change.refusal = InvalidArgument(f"a cluster has at most {limits.ACCESS_KEYS:,} keys")
        try:
            await self._committer.commit(change)
        except PreconditionFailed:
            raise PreconditionFailed(f"the key {quote(request.name)} exists already") from None
        log.info("added the key %s, %s", quote(request.name), key_id)
        secret, token = access.s3_secret(self._client_token, key_id), access.token(self._client_token, key_id)
        return NewKey(name=request.name, access_key=key_id, secret_key=secret, token=token)

    async def remove(self, request: KeyRequest) -> Empty:
        check_key(request.name)
        change = checks.deletion(names.ACCESS_KEYS + request.name, request, self._randomness)
        await self._roster.require_catalog(retry=request.retry)
        try:
            await self._committer.commit(change)
        except NotFound:
            raise NotFound(f"there is no key {quote(request.name)}. `rackmsr key ls` lists them") from None
        finally:
            self._read_at = -math.inf
        log.info("removed the key %s", quote(request.name))
        return Empty()

    async def list_keys(self, _: Empty) -> KeyList:
        return KeyList(keys=await self._load())

    async def _load(self) -> list[AccessKey]:
        return await self._listings.read(names.ACCESS_KEYS, _load)


def _load(db: Connection) -> list[AccessKey]:
    found = list(records.each_under(db, names.ACCESS_KEYS))
    for version in found:
        version.access_key.created_ns = version.modified_ns
    return [version.access_key for version in found]


def _check(request: KeyRequest) -> None:
    if not _NAME.fullmatch(request.name):
        raise InvalidArgument(
            "a key's name is up to 64 letters and digits, with any of `._@-` after the first, "
            f"not {quote(request.name[:100])}"
        )
    if len(request.buckets) > limits.BUCKETS_PER_KEY:
        raise InvalidArgument(
            f"a key names at most {limits.BUCKETS_PER_KEY} buckets, not {len(request.buckets):,}"
        )
    for bucket in request.buckets:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,63}", bucket):
            raise InvalidArgument(
                f"a bucket's name is up to 63 letters, digits and any of `._-`, not {quote(bucket[:100])}"
            )
