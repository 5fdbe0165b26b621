"""The calls of the Store service that list keys, versions and buckets."""

from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import Connection

from rackmsr_coordinator.api import checks
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.keys import listing, names
from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members.roster import Roster
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.v1 import store_pb2 as pb

T = TypeVar("T")


class ListingService:
    def __init__(self, catalog: Database, roster: Roster, recorder: Recorder) -> None:
        self._catalog = catalog
        self._roster = roster
        self._recorder = recorder

    def handlers(self) -> Handlers:
        return {
            methods.LIST: self.objects,
            methods.LIST_BUCKETS: self.buckets,
            methods.LIST_VERSIONS: self.versions,
        }

    async def objects(self, request: pb.ListRequest, namespace: str = "") -> pb.ListReply:
        limit = checks.check_listing(request)
        return await self.read(
            namespace + request.prefix, lambda db: listing.page(db, request, limit, namespace)
        )

    async def buckets(self, request: pb.ListRequest) -> pb.ListReply:
        return await self.objects(request, names.BUCKETS)

    async def versions(self, request: pb.ListVersionsRequest) -> pb.ListVersionsReply:
        limit = checks.check_listing(request.keys)
        names.join(request.keys.start_after, request.after_version_id)
        return await self.read(request.keys.prefix, lambda db: listing.versions_page(db, request, limit))

    async def read(self, prefix: str, work: Callable[[Connection], T]) -> T:
        """What `work` finds among the keys with this prefix, once no loss of the catalog can undo it."""
        await self._roster.require_catalog()
        found, awaited = await self._catalog.read(lambda db: (work(db), listing.awaited(db, prefix)))
        await self._recorder.await_recorded(awaited)
        return found
