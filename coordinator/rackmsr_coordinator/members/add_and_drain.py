"""Adding and draining nodes and racks, and swapping disks. The repairer moves the shards."""

import asyncio
import logging
import re
from collections.abc import Sequence

from sqlalchemy import Connection

from rackmsr_codec import Profile
from rackmsr_coordinator.catalog import ledger, members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage, loose, orphans
from rackmsr_coordinator.catalog.keys import entries
from rackmsr_coordinator.catalog.schema import Membership
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Member, Node, active_by_rack
from rackmsr_proto.errors import InvalidArgument, NotFound, PeerFault, PreconditionFailed, Unavailable
from rackmsr_proto.names import MOST_RELAYERS
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.meter import COORDINATOR, crosses_racks
from rackmsr_proto.rpc.methods import Method
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.admin_pb2 import DrainReport, Rack
from rackmsr_proto.v1.peer_pb2 import Empty, Endpoint

log = logging.getLogger(__name__)

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}")
_POLL_SECONDS = 0.5
# After this long with no shard moved, the caller is told. The drain itself goes on.
_STUCK_SECONDS = 120.0


class Changes:
    def __init__(self, profile: Profile, catalog: Database, roster: Roster, clock: Clock) -> None:
        self._profile = profile
        self._catalog = catalog
        self._roster = roster
        self._clock = clock
        # By draining node, when this coordinator first saw it so.
        self._first_seen: dict[int, float] = {}

    async def add_rack(self, rack: Rack) -> None:
        for name in (rack.name, *(node.name for node in rack.nodes)):
            if not _NAME.fullmatch(name) or name == COORDINATOR:
                raise InvalidArgument(
                    f"{name[:70]!r} is not a name for a rack or node: use letters, digits and . _ -"
                )
        relayers = [rack.relayer_address, *rack.more_relayer_addresses]
        if len(relayers) > MOST_RELAYERS:
            raise InvalidArgument(f"a rack may have {MOST_RELAYERS} relayers, not {len(relayers)}")
        for address in relayers if relayers != [""] else ():
            if address.split() != [address] or not address.isprintable():
                raise InvalidArgument(f"{address[:70]!r} is not a relayer's address")
        for node in rack.nodes:
            try:
                await self._roster.peer(
                    Member(Endpoint(name=node.name, rack=rack.name, address=node.address))
                ).ping()
            except PeerFault as error:
                raise PreconditionFailed(f"{error}. Start it before adding it") from None
        await self._catalog.write(members.add_rack, rack, is_configured=False)
        await self._roster.check()

    async def drain(self, name: str) -> DrainReport:
        await self._roster.require_catalog()
        catalog, roster = self._catalog, self._roster
        await roster.check()
        leaving = [node for node in roster.nodes.values() if name in (node.name, node.rack)]
        if not leaving:
            raise NotFound(f"there is no node or rack {name[:70]!r}")
        ids = [node.id for node in leaving]
        shards, size = await catalog.read(damage.load_of, ids)
        if any(node.active for node in leaving):
            # Nothing can be saved from a dead node, and it may be what a recovery is waiting for.
            if any(node.up and node.active for node in leaving):
                self._roster.refuse_if_behind("a drain would leave it behind")
                if (await catalog.read(orphans.count))[0]:
                    raise PreconditionFailed(
                        "a drain would leave orphan segments behind; see `rackmsr status`"
                    )
            check_room(
                self._profile, list(roster.nodes.values()), leaving, size, whole_rack=name == leaving[0].rack
            )
            await catalog.write(
                members.start_draining, ids, {node.id for node in roster.nodes.values() if node.active}
            )
            await roster.refresh()
        before = await self._cross_rack_bytes()
        least, deadline = shards, self._clock.monotonic() + _STUCK_SECONDS
        while any(node.membership != Membership.DRAINED for node in leaving):
            await asyncio.sleep(_POLL_SECONDS)
            await roster.refresh()
            left, _ = await catalog.read(damage.load_of, ids)
            if left < least:
                least, deadline = left, self._clock.monotonic() + _STUCK_SECONDS
            elif self._clock.monotonic() > deadline:
                raise Unavailable(
                    f"{left:,} shards cannot leave {name} yet; see `rackmsr status`. The drain goes on"
                )
        moved = await self._cross_rack_bytes() - before
        return DrainReport(
            nodes=[node.name for node in leaving], moved_shards=shards, cross_rack_payload_bytes=moved
        )

    async def eject(self, name: str) -> None:
        await self._tell(name, methods.EJECT)

    async def accept(self, name: str) -> None:
        await self._tell(name, methods.ACCEPT)

    async def _tell(self, name: str, method: Method[Empty, Empty]) -> None:
        await self._roster.refresh()
        if not (node := next((node for node in self._roster.serving() if node.name == name), None)):
            raise NotFound(f"there is no node {name[:70]!r}")
        try:
            await self._roster.peer(node).call(method, Empty())
        except PeerFault as error:
            raise PreconditionFailed(str(error)) from None
        finally:
            await self._roster.check()

    async def retire_drained(self) -> None:
        """End each drain whose node is empty."""
        catalog, now = self._catalog, self._clock.monotonic()
        draining = [node for node in self._roster.nodes.values() if node.membership == Membership.DRAINING]
        self._first_seen = {node.id: self._first_seen.get(node.id, now) for node in draining}
        for node in draining:
            # By then every coordinator has stopped placing shards on it.
            if now - self._first_seen[node.id] < members.LEASE_SECONDS / 2:
                continue
            if await catalog.read(_is_empty, node.id, node.is_writable and not node.undeletable):
                await catalog.write(members.update_node, node.id, membership=Membership.DRAINED)
                log.info("%s is drained", node.name)

    async def _cross_rack_bytes(self) -> int:
        flows = (await self._catalog.read(ledger.load)).flows
        return sum(flow.payload_bytes for flow in flows if crosses_racks(flow))


def _is_empty(db: Connection, node: int, can_delete: bool) -> bool:
    """What waits to be deleted from a dead or sick disk is not waited for."""
    needed = damage.load_of(db, [node])[0] or entries.copies_on(db, node)
    return not (needed or (can_delete and loose.newest(db, [node])))


def check_room(
    profile: Profile, nodes: Sequence[Node], leaving: Sequence[Node], size: int, *, whole_rack: bool
) -> None:
    """Refuse a drain of `size` bytes that the rest could not take."""
    rack, width = leaving[0].rack, profile.nodes_per_rack
    rest = active_by_rack(node for node in nodes if node not in leaving and node.is_writable)
    if whole_rack:
        racks = [found for found in rest.values() if len(found) >= width]
        if len(racks) < profile.racks:
            raise PreconditionFailed(
                f"no room to drain {rack}: the code needs {profile.racks} racks, and {len(racks)} would be "
                "left working. Add one with `rackmsr rack add`"
            )
        takers = [node for found in racks for node in found]
    elif len(takers := rest.get(rack, [])) < width:
        raise PreconditionFailed(
            f"no room to drain {leaving[0].name}: the code needs {width} nodes in a rack, and "
            f"{len(takers)} would be left working. Add one with `rackmsr node add {rack}`"
        )
    # Each segment is on `needed` of the takers already, so only part of their room is open to it.
    needed = (profile.racks - 1) * width if whole_rack else width - 1
    free = sum(node.report.free_bytes for node in takers) * (len(takers) - needed) // len(takers)
    if free < size:
        raise PreconditionFailed(
            f"no room to drain: {size:,} bytes must move, and about {free:,} are free for them"
        )
