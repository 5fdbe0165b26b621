"""Keeps a coordinator's view of the nodes and relayers current.

Each coordinator has its own view, so one that is cut off cannot mislead the others.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress

from rackmsr_coordinator.catalog import members
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import damage
from rackmsr_coordinator.catalog.marks import Marks
from rackmsr_coordinator.catalog.schema import Membership, ShardState
from rackmsr_coordinator.members import witnesses
from rackmsr_coordinator.members.topology import Agreement, Member, Node
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto import disks
from rackmsr_proto.errors import NoSpace, PeerFault, PreconditionFailed, Unavailable
from rackmsr_proto.names import relayer_name
from rackmsr_proto.rpc.peers import Peer, Peers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.peer_pb2 import Door, Endpoint, Fault, PingReply

log = logging.getLogger(__name__)

# For a check that someone is waiting on.
PROMPT_SECONDS = 2.0
_SHARD_STATES = {Fault.SHARD_MISSING: ShardState.MISSING, Fault.SHARD_CORRUPT: ShardState.CORRUPT}
# A relayer caught sending wrong sums is left out of repairs for this long.
_DISTRUST_SECONDS = 600.0
# Longer than the pause between two calls of a busy client.
_FRESH_SECONDS = 0.05
# The members are asked all the same if the catalog has not said by then who they are.
_REFRESH_SECONDS = 0.5
# For the nodes' journals to be held against the catalog.
_DOUBT_SECONDS = 10.0
_DOUBT_PAUSE_SECONDS = 0.1


class Roster:
    def __init__(self, catalog: Database, peers: Peers, clock: Clock, scheme: Scheme) -> None:
        self.nodes: dict[int, Node] = {}
        # By name.
        self.relayers: dict[str, Member] = {}
        self.catalog_state = "new"
        self.marks = Marks(0, 0, 0, 0, 0, 0)
        self.on_door: Callable[[Node, Door], None] = lambda node, door: None
        self._catalog = catalog
        self._peers = peers
        self._clock = clock
        self._scheme = scheme
        self._distrusted: dict[str, tuple[float, str]] = {}

    def peer(self, member: Member) -> Peer:
        return self._peers.get(member.endpoint)

    def serving(self) -> list[Node]:
        """The nodes that have not been drained."""
        return [node for node in self.nodes.values() if node.membership != Membership.DRAINED]

    def down(self) -> list[int]:
        return [node.id for node in self.nodes.values() if not node.up]

    def incarnations(self) -> dict[int, str]:
        """Of the nodes that are up, with a journal that can be read."""
        sound = (node for node in self.nodes.values() if node.up and not node.report.journal.failure)
        return {node.id: node.report.incarnation for node in sound}

    def highest_number(self) -> int:
        return max((node.report.journal.highest for node in self.nodes.values()), default=0)

    def agreement(self) -> Agreement:
        return max((node.agreement for node in self.serving()), default=Agreement.CURRENT)

    def refuse_if_behind(self, danger: str) -> None:
        if self.agreement() is Agreement.BEHIND:
            raise PreconditionFailed(
                f"the nodes hold data that the catalog does not know, so {danger}. "
                "Run `rackmsr recover-catalog` first"
            )

    def doubt_about_records(self) -> str:
        """Why the catalog may lack an acknowledged write, if it may. Each is in journals, or in a pack."""
        nodes, scheme = self.serving(), self._scheme
        if (
            any(n.unknown_records for n in nodes)
            or sum(bool(n.unknown_shards) for n in nodes) >= scheme.profile.k
        ):
            return "the nodes hold data that the catalog does not know"
        if sum(not node.audited_incarnation for node in nodes) >= scheme.needed_copies:
            return "too few nodes have been in reach to tell whether the catalog is current"
        return ""

    async def require_current_catalog(self, refusal: str) -> None:
        """For what would do harm on an old copy. It waits a little, as a start leaves doubt too."""
        deadline = self._clock.monotonic() + _DOUBT_SECONDS
        await self.require_catalog(retry=True)
        while doubt := self.doubt_about_records():
            if self._clock.monotonic() > deadline:
                raise Unavailable(f"{refusal}, since {doubt}. `rackmsr status` says what to do")
            await asyncio.sleep(_DOUBT_PAUSE_SECONDS)

    async def require_catalog(self, *, retry: bool = False) -> None:
        """Without this check, a lost catalog would pass for an empty store.

        The `retry` of a write gets an error that cannot be taken for a verdict on its earlier tries.
        """
        if self.catalog_state != "ready":
            await self.check()
        if self.catalog_state == "lost":
            raise (Unavailable if retry else PreconditionFailed)(
                "the catalog is lost, but the nodes hold data. Run `rackmsr recover-catalog`"
            )
        if self.catalog_state != "ready":
            raise Unavailable("the catalog is new, and too few nodes are up to tell whether they hold data")

    def may_act(self) -> bool:
        """Unasked, that is. With too few nodes in sight, this coordinator is likely the one cut off."""
        return (
            self.catalog_state == "ready"
            and sum(node.up for node in self.serving()) >= self._scheme.profile.k
        )

    def named(self, name: str) -> Member | None:
        return next((m for m in (*self.nodes.values(), *self.relayers.values()) if m.name == name), None)

    def trusted_relayers(self, avoided: Collection[str] = ()) -> dict[str, list[Member]]:
        """By rack, those that can take part in a repair."""
        distrusted, out = self.distrusted(), witnesses.to_leave_out(self.accusations())
        found: dict[str, list[Member]] = {}
        for name, relayer in self.relayers.items():
            if relayer.up and name not in distrusted and name not in avoided and relayer not in out:
                found.setdefault(relayer.rack, []).append(relayer)
        return found

    def accusations(self) -> dict[Member, frozenset[Member]]:
        """By relayer, the peers that it cannot reach though they are up."""
        return {each: each.unreached for each in self.relayers.values() if each.up and each.unreached}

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
        if found.marks.era != self.marks.era:
            for node in self.nodes.values():
                node.audited_incarnation = node.compared_incarnation = ""
        self.catalog_state, self.marks = found.catalog_state, found.marks
        for row in found.nodes:
            endpoint = Endpoint(name=row.name, rack=row.rack, address=row.address)
            node = self.nodes.setdefault(
                row.id, Node(endpoint, self._clock.time(), "not checked yet", id=row.id)
            )
            node.endpoint, node.membership = endpoint, row.membership
            node.settled_incarnation, node.scrub_due = row.reconciled, row.scrub_due
            node.unknown_shards, node.unknown_records = row.unknown_shards, row.unknown_records
            if row.membership == Membership.DRAINED:
                node.down_since, node.detail = node.down_since or self._clock.time(), "drained"
        relayers = {}
        for rack in dict.fromkeys(node.rack for node in self.serving()):
            for number, address in enumerate(found.relayer_addresses[rack]):
                endpoint = Endpoint(name=(name := relayer_name(rack, number)), rack=rack, address=address)
                relayers[name] = self.relayers.get(name) or Member(
                    endpoint, self._clock.time(), "not checked yet"
                )
                relayers[name].endpoint = endpoint
        self.relayers = relayers  # Whole or not at all, since repairs are planned on another thread.

    async def check(self, timeout: float = PROMPT_SECONDS) -> None:
        """Ask everybody now."""
        refreshing = self._peers.spawn(self.refresh())
        refreshing.add_done_callback(lambda task: task.cancelled() or task.exception())
        if not (await asyncio.wait([refreshing], timeout=_REFRESH_SECONDS))[0]:
            await self._ping_all(timeout)
        await refreshing
        await self._ping_all(timeout)
        if self.catalog_state == "new":
            await self._judge_new_catalog()

    async def confirm(self, nodes: Iterable[Node]) -> None:
        """Ask those not just heard from, and any node that has hung up. If one is down, others may be too."""
        since = self._clock.monotonic() - _FRESH_SECONDS
        silent = [node for node in nodes if node.heard_at < since]
        silent += [n for n in self.serving() if n.up and n not in silent and self.peer(n).has_hung_up]
        if silent:
            await asyncio.gather(*(self._ping(node, PROMPT_SECONDS) for node in silent))
            if not all(node.up for node in self.serving()):
                others = (node for node in self.serving() if node.up and node not in silent)
                await asyncio.gather(*(self._ping(node, PROMPT_SECONDS) for node in others))

    def hear(self, node: Node, report: PingReply) -> None:
        node.report, node.heard_at = report, self._clock.monotonic()

    async def blame(self, fault: Fault) -> None:
        """Act on a fault that a call ran into. A peer taken for down is up again with its next answer."""
        member = self.named(fault.peer)
        if member and fault.kind == Fault.PEER_FAILED and not fault.witness:
            self._set_down(member, fault)
        elif member and fault.kind == Fault.PEER_FAILED:
            await self._cross_examine(member, self.named(fault.witness))
        elif isinstance(member, Node) and fault.kind == Fault.DISK_FULL:
            member.report.free_bytes = member.report.journal.free_bytes = 0
        elif member and fault.kind in (Fault.STALE, Fault.WRITE_FAILED):
            await self._ping(member, PROMPT_SECONDS)
        elif isinstance(member, Node) and fault.kind in _SHARD_STATES:
            log.warning("%s", fault.message)
            found = [(fault.shard.segment_id, fault.shard.index)]
            with suppress(NoSpace):  # A get must go on. A scrub finds the shard again.
                await self._catalog.jot(damage.mark, member.id, found, _SHARD_STATES[fault.kind])

    async def _cross_examine(self, accused: Member, witness: Member | None) -> None:
        """If the accused answers here, the witness is asked to ping it, and some others to compare."""
        await self._ping(accused, PROMPT_SECONDS)
        if accused.up and witness and witness is not accused:
            others = {node.rack: node for node in self.serving() if node.up and node.rack != accused.rack}
            controls = list(others.values())[: witnesses.RACKS_TO_DISCREDIT - 1]
            await self._ping(witness, PROMPT_SECONDS, [accused, *controls])

    async def _ping_all(self, timeout: float) -> None:
        await asyncio.gather(
            *(self._ping(each, timeout) for each in (*self.serving(), *self.relayers.values()))
        )

    async def _ping(self, member: Member, timeout: float, reach: Iterable[Member] = ()) -> None:
        peer = self.peer(member)
        answered = peer.pings_answered
        asked = {each.name: each for each in (*member.unreached, *reach)}
        try:
            reply = await peer.ping(timeout, (each.endpoint for _, each in sorted(asked.items()) if each.up))
        except PeerFault as error:
            if peer.pings_answered == answered:  # Otherwise a later ping has overtaken this one.
                self._set_down(member, error.fault)
            return
        member.certificate_end = reply.certificate_end
        if asked:
            member.unreached = member.unreached.difference(asked.values()).union(
                asked[name] for name in reply.unreached
            )
        was_given_up = isinstance(member, Node) and not member.up and member.heard_at > -math.inf
        if isinstance(member, Node):
            self.hear(member, reply)
            self.on_door(member, reply.door)
        # If many disks stall together, waiting for them is better than doing without.
        can_be_spared = was_given_up and sum(node.up for node in self.serving()) >= self._scheme.write_quorum
        if can_be_spared and reply.disk.stuck_seconds >= disks.STUCK_SECONDS:
            message = f"{member.name}: the disk hangs: a call has waited {reply.disk.stuck_seconds:.0f} s"
            self._set_down(member, Fault(message=message, disk=disks.DiskState.HUNG))
            return
        if not member.up:
            log.info("%s is up", member.name)
        member.down_since, member.detail = None, ""

    def _set_down(self, member: Member, fault: Fault) -> None:
        if member.up:
            log.warning("%s", fault.message)
        # The clock may have been ahead when it was first seen down.
        member.down_since = min(member.down_since or math.inf, self._clock.time())
        member.detail = fault.message
        if isinstance(member, Node):
            member.failed_disk = fault.disk

    async def _judge_new_catalog(self) -> None:
        """An empty catalog is either a new cluster's or a replacement, and only the nodes can tell."""
        nodes = self.serving()
        unseen = sum(not node.up or bool(node.report.journal.failure) for node in nodes)
        if any(node.up and (node.report.shards or node.report.journal.highest) for node in nodes):
            state = "lost"
        elif unseen < min(self._scheme.profile.k, self._scheme.needed_copies):  # Too few to hold an object.
            state = "ready"
        else:
            return
        await self._catalog.write(members.set_catalog_state, state, only_from="new")
        await self.refresh()
