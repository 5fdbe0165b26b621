"""Keeps a coordinator's view of the nodes and relayers current.

Each coordinator has its own view, so one that is cut off cannot mislead the others.
"""

import asyncio
import logging

from rackmsr_coordinator.catalog import damage, members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.schema import Membership, ShardState
from rackmsr_coordinator.members.topology import Agreement, Member, Node
from rackmsr_proto.errors import PeerFault, PreconditionFailed, Unavailable
from rackmsr_proto.rpc.peers import Peer, Peers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.peer_pb2 import Endpoint, Fault

log = logging.getLogger(__name__)

# For a check that someone is waiting on.
PROMPT_SECONDS = 2.0
_SHARD_STATES = {Fault.SHARD_MISSING: ShardState.MISSING, Fault.SHARD_CORRUPT: ShardState.CORRUPT}
# A relayer caught sending wrong sums is left out of repairs for this long.
_DISTRUST_SECONDS = 600.0


class Roster:
    def __init__(self, catalog: Database, peers: Peers, clock: Clock, k: int) -> None:
        self.nodes: dict[int, Node] = {}
        self.relayers: dict[str, Member] = {}
        self.catalog_state = "new"
        self._catalog = catalog
        self._peers = peers
        self._clock = clock
        self._k = k
        self._distrusted: dict[str, tuple[float, str]] = {}

    def peer(self, member: Member) -> Peer:
        return self._peers.get(member.endpoint)

    def serving(self) -> list[Node]:
        """The nodes that have not been drained."""
        return [node for node in self.nodes.values() if node.membership != Membership.DRAINED]

    def down(self) -> list[int]:
        return [node.id for node in self.nodes.values() if not node.up]

    def agreement(self) -> Agreement:
        return max((node.agreement for node in self.serving()), default=Agreement.CURRENT)

    def refuse_if_behind(self, danger: str) -> None:
        if self.agreement() is Agreement.BEHIND:
            raise PreconditionFailed(
                f"the nodes hold shards that the catalog does not know, so {danger}. "
                "Run `rackmsr recover-catalog` first"
            )

    async def require_catalog(self) -> None:
        """Without this check, a lost catalog would pass for an empty store."""
        if self.catalog_state != "ready":
            await self.check()
        if self.catalog_state == "lost":
            raise PreconditionFailed(
                "the catalog is lost, but the nodes hold data. Run `rackmsr recover-catalog`"
            )
        if self.catalog_state != "ready":
            raise Unavailable("the catalog is new, and too few nodes are up to tell whether they hold data")

    def may_act(self) -> bool:
        """Unasked, that is. With too few nodes in sight, this coordinator is likely the one cut off."""
        return self.catalog_state == "ready" and sum(node.up for node in self.serving()) >= self._k

    def named(self, name: str) -> Member | None:
        return next((m for m in (*self.nodes.values(), *self.relayers.values()) if m.name == name), None)

    def trusted_relayers(self) -> dict[str, Member]:
        """By rack, those that can take part in a repair."""
        distrusted = self.distrusted()
        return {
            rack: relayer
            for rack, relayer in self.relayers.items()
            if relayer.up and relayer.name not in distrusted
        }

    def distrust(self, name: str, reason: str) -> None:
        log.error("%s", reason)
        self._distrusted = {**self._distrusted, name: (self._clock.monotonic() + _DISTRUST_SECONDS, reason)}

    def distrusted(self) -> dict[str, str]:
        return {
            name: reason
            for name, (until, reason) in self._distrusted.items()
            if until > self._clock.monotonic()
        }

    async def refresh(self) -> None:
        """Take up the membership from the catalog."""
        found = await self._catalog.read(members.load)
        self.catalog_state = found.catalog_state
        for row in found.nodes:
            endpoint = Endpoint(name=row.name, rack=row.rack, address=row.address)
            node = self.nodes.setdefault(
                row.id, Node(endpoint, self._clock.time(), "not checked yet", id=row.id)
            )
            node.endpoint, node.membership = endpoint, row.membership
            node.settled_incarnation, node.unknown_shards, node.scrub_due = (
                row.reconciled,
                row.unknown_shards,
                row.scrub_due,
            )
            if row.membership == Membership.DRAINED:
                node.down_since, node.detail = node.down_since or self._clock.time(), "drained"
        racks = dict.fromkeys(node.rack for node in self.serving())
        relayers = {}
        for rack in racks:
            endpoint = Endpoint(name=f"{rack}-relayer", rack=rack, address=found.relayer_addresses[rack])
            relayers[rack] = self.relayers.get(rack) or Member(
                endpoint, self._clock.time(), "not checked yet"
            )
            relayers[rack].endpoint = endpoint
        self.relayers = relayers  # Whole or not at all, since repairs are planned on another thread.

    async def check(self, timeout: float = PROMPT_SECONDS) -> None:
        """Ask everybody now."""
        await self.refresh()
        await asyncio.gather(
            *(self._ping(member, timeout) for member in (*self.serving(), *self.relayers.values()))
        )
        if self.catalog_state == "new":
            await self._judge_new_catalog()

    async def blame(self, fault: Fault) -> None:
        """Act on a fault that a call ran into. A peer taken for down is up again with its next answer."""
        member = self.named(fault.peer)
        if member and fault.kind == Fault.PEER_FAILED:
            self._set_down(member, fault.message)
        elif isinstance(member, Node) and fault.kind == Fault.DISK_FULL:
            member.report.free_bytes = 0
        elif isinstance(member, Node) and fault.kind in _SHARD_STATES:
            log.warning("%s", fault.message)
            found = [(fault.shard.segment_id, fault.shard.index)]
            await self._catalog.jot(damage.mark, member.id, found, _SHARD_STATES[fault.kind])

    async def _ping(self, member: Member, timeout: float) -> None:
        peer = self.peer(member)
        answered = peer.pings_answered
        try:
            reply = await peer.ping(timeout)
        except PeerFault as error:
            if peer.pings_answered == answered:  # Otherwise a later ping has overtaken this one.
                self._set_down(member, str(error))
            return
        if isinstance(member, Node):
            member.report = reply
        if not member.up:
            log.info("%s is up", member.name)
        member.down_since, member.detail = None, ""

    def _set_down(self, member: Member, detail: str) -> None:
        if member.up:
            log.warning("%s", detail)
            member.down_since = self._clock.time()
        member.detail = detail

    async def _judge_new_catalog(self) -> None:
        """An empty catalog is either a new cluster's or a replacement, and only the nodes can tell."""
        nodes = self.serving()
        if any(node.up and node.report.shards for node in nodes):
            state = "lost"
        elif sum(not node.up for node in nodes) < self._k:  # Too few are unseen to hold a readable object.
            state = "ready"
        else:
            return
        await self._catalog.write(members.set_catalog_state, state, only_from="new")
        await self.refresh()
