"""Gets copies of one entry onto enough nodes, going round those that fail or are slow."""

import asyncio
from collections.abc import Collection

from rackmsr_coordinator.catalog.keys.entries import Holders
from rackmsr_coordinator.journal import keepers
from rackmsr_coordinator.members import placement
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.scheme import Scheme
from rackmsr_proto.errors import PeerFault
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.meter import Tally
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.peer_pb2 import Fault, PingReply

# A node that has not answered in this time gets a stand-in, and is passed over for a while.
_SLOW_SECONDS = 1.0
_SHUN_SECONDS = 30.0
# How many such times slow nodes are waited for: when there are enough copies without them, and when not.
_SPARE_PATIENCE = 4
_NEEDED_PATIENCE = 20


class Spreader:
    def __init__(self, name: str, scheme: Scheme, roster: Roster, tally: Tally, clock: Clock) -> None:
        self._name = name
        self._scheme = scheme
        self._roster = roster
        self._tally = tally
        self._clock = clock
        self._shunned_until: dict[Node, float] = {}
        self._ranking: tuple[tuple[int, int], list[Node]] = ((0, 0), [])

    def strength(self, holders: Collection[int]) -> int:
        nodes = self._roster.nodes
        return keepers.strength((nodes[node] for node in holders), self._scheme.profile.nodes_per_rack)

    def choose(self, size: int, taken: Collection[Node] = (), tried: Collection[int] = ()) -> list[Node]:
        """The same nodes for entry after entry, so that their calls stay open and their syncs are shared."""
        usable = [n for n in self._ranked() if n.up and n.active and n.id not in tried]
        now, shape = (
            self._clock.monotonic(),
            (self._scheme.wanted_copies, self._scheme.profile.nodes_per_rack),
        )
        good = [
            n
            for n in usable
            if keepers.room_for_data(n, size) and self._shunned_until.get(n, now) <= now and not n.is_sluggish
        ]
        chosen = keepers.choose(good, taken, *shape)
        if len(chosen) < shape[0]:
            chosen += keepers.choose(
                [n for n in usable if keepers.room_at_all(n, size)], [*taken, *chosen], *shape
            )
        return chosen

    async def spread(self, payload: bytes, holders: Holders) -> Holders:
        """Returns those given, and as many more as could be had."""
        scheme, roster, holders = self._scheme, self._roster, dict(holders)
        waiting: dict[asyncio.Future[bytes], Node] = {}
        tried, slow = set(holders), set[Node]()
        delays, has_looked_again = 0, False
        try:
            while (strength := self.strength(holders)) < scheme.wanted_copies:
                is_enough = strength >= scheme.needed_copies
                if delays >= (_SPARE_PATIENCE if is_enough else _NEEDED_PATIENCE):
                    break
                counted_on = [
                    *map(roster.nodes.__getitem__, holders),
                    *(n for n in waiting.values() if n not in slow),
                ]
                for node in self.choose(len(payload), counted_on, tried):
                    tried.add(node.id)
                    waiting[self._send(node, payload)] = node
                if not waiting:
                    if is_enough or has_looked_again:
                        break
                    await roster.check()
                    tried, has_looked_again = set(holders), True
                    continue
                until = asyncio.FIRST_COMPLETED if slow else asyncio.FIRST_EXCEPTION
                done, late = await asyncio.wait(waiting, timeout=_SLOW_SECONDS, return_when=until)
                if late and not (done if slow else any(reply.exception() for reply in done)):
                    delays += 1
                    slow.update(node for reply, node in waiting.items() if reply in late)
                for reply in [reply for reply in waiting if reply in done]:
                    await self._take_answer(waiting.pop(reply), reply, holders)
        finally:
            for reply, node in waiting.items():
                self._shunned_until[node] = self._clock.monotonic() + _SHUN_SECONDS
                if not reply.cancel():
                    reply.exception()  # It came too late to matter.
        return holders

    def _send(self, node: Node, payload: bytes) -> asyncio.Future[bytes]:
        try:
            reply = self._roster.peer(node).submit(methods.APPEND, payload)
        except PeerFault as error:
            reply = asyncio.get_running_loop().create_future()
            reply.set_exception(error)
        else:
            self._tally.sent(node.rack, len(payload), len(payload))
        return reply

    async def _take_answer(self, node: Node, reply: asyncio.Future[bytes], holders: Holders) -> None:
        try:
            report = PingReply.FromString(reply.result())
        except PeerFault as error:
            if error.fault.kind == Fault.DISK_FULL:
                node.report.journal.reserve_bytes = 0
            await self._roster.blame(error.fault)
        else:
            self._roster.hear(node, report)
            holders[node.id] = report.incarnation

    def _ranked(self) -> list[Node]:
        """Drawn anew after each pack, so that the journals' writes go round all the disks."""
        roster = self._roster
        if self._ranking[0] != (basis := (roster.marks.packed, len(roster.nodes))):
            self._ranking = (
                basis,
                placement.shuffled(f"{self._name} {basis[0]}".encode(), roster.nodes.values()),
            )
        return self._ranking[1]
