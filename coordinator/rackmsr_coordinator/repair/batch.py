"""Carries out the repair of some claimed segments, planning again around whatever fails."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from rackmsr_codec import Profile
from rackmsr_codec.repair import Step
from rackmsr_coordinator.catalog import ledger
from rackmsr_coordinator.catalog.database import Database
from rackmsr_coordinator.catalog.files import queue
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.catalog.schema import ShardState
from rackmsr_coordinator.members import inquiries
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Member, Node
from rackmsr_coordinator.repair.account import Account
from rackmsr_coordinator.repair.decide import Decision, Situation, decide
from rackmsr_coordinator.repair.dispatch import Dispatcher, together
from rackmsr_coordinator.repair.grudges import STRIKES, Grudges
from rackmsr_coordinator.repair.orders import Copy, Order, Team, Work, next_orders
from rackmsr_coordinator.repair.suspects import Suspects
from rackmsr_proto.errors import PeerFault, peer_failed
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.meter import Meter
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.peer_pb2 import Fault, Ticket

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Policy:
    strategy: str
    heal: bool
    delay_seconds: float
    bytes_per_second: int
    # For a rebalance: by segment and shard index, the node to move it to.
    moves: Mapping[int, Mapping[int, Node]] = field(default_factory=dict)


class _Usable(NamedTuple):
    """Taken on the event loop, where other orders change it, for plans that are made on another thread."""

    relayers: Mapping[str, Sequence[Member]]
    # The names of the nodes and relayers to do without.
    avoided: set[str]


@dataclass(frozen=True)
class _Attempt:
    """One planning of some segments."""

    decisions: Mapping[Work, Decision]
    # As the grudges count time.
    moment: int
    plans_left: int


class Batches:
    """The batches of one repair. They run side by side, and share a memory of what has failed."""

    def __init__(
        self,
        coordinator: str,
        profile: Profile,
        catalog: Database,
        roster: Roster,
        meter: Meter,
        clock: Clock,
        policy: Policy,
        account: Account,
    ) -> None:
        self._coordinator = coordinator
        self._profile = profile
        self._catalog = catalog
        self._roster = roster
        self._meter = meter
        self._clock = clock
        self._policy = policy
        self._account = account
        self._grudges = Grudges()
        self._suspects = Suspects()
        self.dispatcher = Dispatcher(profile, clock, policy.bytes_per_second)

    def preview(self, task: queue.Task) -> None:
        if planned := self._plan(task._replace(urgent=True), self._usable(), {}):
            work, decision = planned
            self._account.rebuilt(work.segment, len(self._rebuilt(work.segment, decision.targets)))
            self._account.planned(work, decision)

    async def run(self, serials: Sequence[int], on_planned: Callable[[], None] = lambda: None) -> None:
        """Ends because every failure marks a shard, strikes a peer or rules out a suspect.

        `on_planned` is called once the first orders are with the dispatcher.
        """
        # Were a mark ever not to stick, this would still end it.
        members = len(self._roster.nodes) + len(self._roster.relayers)
        await self._attempt(serials, len(serials) * self._profile.n + STRIKES * 4 * members, on_planned)

    async def _attempt(
        self, serials: Sequence[int], plans_left: int, on_planned: Callable[[], None] = lambda: None
    ) -> None:
        has_rechecked = False
        for left in reversed(range(plans_left)):
            tickets = {node: node.report.ticket for node in self._roster.nodes.values()}
            tasks = await self._catalog.read(queue.load, serials)
            if any(shard.node not in self._roster.nodes for task in tasks for shard in task.segment.shards):
                await self._roster.check()
            elif not has_rechecked and (hopeless := [t.segment for t in tasks if self._seems_lost(t)]):
                has_rechecked = True
                await self._recheck(hopeless)
            else:
                moment, plan = (
                    self._grudges.moment,
                    partial(self._plan, usable=self._usable(), tickets=tickets),
                )
                planned = await self._reserve(
                    dict(await asyncio.to_thread(list, filter(None, map(plan, tasks))))
                )
                await self._follow(list(planned), _Attempt(planned, moment, left), on_planned)
                return

    async def _follow(
        self, works: Sequence[Work], attempt: _Attempt, on_planned: Callable[[], None] = lambda: None
    ) -> None:
        """No order waits for another, but for a relayer that is free."""
        orders = together(self._carry_out(order, attempt) for order in next_orders(works))
        asyncio.get_running_loop().call_soon(on_planned)  # After each of them has taken its place in line.
        await orders

    async def _carry_out(self, order: Order, attempt: _Attempt) -> None:
        async with self.dispatcher.turn(order) as team:
            finished, fault = await self._send(order, team)
        for work in order.works[:finished]:
            work.advance()
        failed = order.works[finished:]
        if fault:
            await self._learn_from(fault, failed, team, attempt.moment)
            failed = await self._salvage(failed)
        await self._commit(order.works)
        for work in order.works:
            if not work.steps:
                self._account.planned(work, attempt.decisions[work])
                self._name_culprit(work)
        going_on = [work for work in order.works if work.steps and work not in failed]
        await together([self._follow(going_on, attempt), self._plan_again(failed, attempt)])

    async def _plan_again(self, failed: Sequence[Work], attempt: _Attempt) -> None:
        if failed:
            await self._roster.check()
            await self._attempt([work.segment.serial for work in failed], attempt.plans_left)

    def _usable(self) -> _Usable:
        avoided = self._grudges.avoided(self._roster.accusations())
        return _Usable(self._roster.trusted_relayers(avoided), avoided)

    def _seems_lost(self, task: queue.Task) -> bool:
        """Whether it is beyond repair by its marks, and would not be if they were wrong."""
        shards, nodes = task.segment.shards, self._roster.nodes
        in_reach = [shard for shard in shards if nodes[shard.node].up]
        return sum(shard.state == ShardState.SOUND for shard in in_reach) < self._profile.k <= len(in_reach)

    async def _recheck(self, hopeless: Sequence[Stored]) -> None:
        """Shards may have been marked for errors that have passed."""
        marked: defaultdict[Node, list[tuple[Stored, int]]] = defaultdict(list)
        for segment in hopeless:
            for index, shard in enumerate(segment.shards):
                if shard.state != ShardState.SOUND:
                    marked[self._roster.nodes[shard.node]].append((segment, index))

        async def ask(node: Node) -> None:
            with suppress(PeerFault):
                sound = await inquiries.sound(self._roster, node, marked[node])
                passed = [(segment, index) for segment, index in marked[node] if (segment.id, index) in sound]
                await inquiries.absolve(self._catalog, node, passed, ())

        await asyncio.gather(*(ask(node) for node in marked if node.up))

    def _plan(
        self, task: queue.Task, usable: _Usable, tickets: Mapping[Node, Ticket]
    ) -> tuple[Work, Decision] | None:
        segment, roster = task.segment, self._roster
        if not (lineup := self._suspects.lineup(segment.id, usable.relayers)):
            self._account.fault(f"segment {segment.id.hex()} comes out wrong whichever relayer is left out")
            return None
        racks, relayers = lineup
        situation = Situation(
            self._profile,
            dict(roster.nodes),
            racks,
            usable.avoided,
            self._policy.strategy,
            self._policy.heal or task.urgent,
            self._clock.time() - (0 if task.urgent else self._policy.delay_seconds),
            self._grudges.refusing(segment.id),
            # Another rack's relayer would carry the shard out of its rack and back.
            {
                i: node
                for i, node in self._policy.moves.get(segment.serial, {}).items()
                if node.rack in relayers
            },
        )
        decision = decide(segment, situation)
        if decision.unrecoverable:
            self._account.unrecoverable(segment)
        if not (decision.targets and relayers):
            return None
        by_rack = defaultdict(list)
        for index in decision.copies:
            by_rack[decision.targets[index].rack].append(index)
        steps: list[Step | Copy] = [
            *(Copy(tuple(indexes)) for indexes in by_rack.values()),
            *(decision.plan.steps if decision.plan else ()),
        ]
        placement = [roster.nodes[shard.node] for shard in segment.shards]
        return Work(segment, placement, decision.targets, steps, relayers, tickets), decision

    async def _reserve(self, planned: dict[Work, Decision]) -> dict[Work, Decision]:
        """The catalog learns of each new file before it is written."""
        if all(work.placement[index] is node for work in planned for index, node in work.targets.items()):
            return planned
        wanted = [
            (work.segment, {index: node.id for index, node in work.targets.items()}) for work in planned
        ]
        mine = await self._catalog.write(queue.reserve, self._coordinator, wanted)
        return {work: decision for work, decision in planned.items() if work.segment.serial in mine}

    async def _salvage(self, failed: Sequence[Work]) -> list[Work]:
        """An order that broke off may have left whole shards, and those count. Returns what is left to do."""
        asked: defaultdict[Node, list[tuple[Stored, int]]] = defaultdict(list)
        # A culprit is found by which attempt succeeds, so those must stay whole.
        hopeful = [work for work in failed if work.segment.id not in self._suspects]
        for work in hopeful:
            for index in work.steps[0].rebuilds:
                asked[work.targets[index]].append((work.segment, index))

        async def ask(node: Node) -> set[inquiries.Name]:
            with suppress(PeerFault):  # Then nothing there counts, and the next plan meets the fault itself.
                return await inquiries.sound(self._roster, node, asked[node]) if node.up else set()
            return set()

        sound = set().union(*await asyncio.gather(*map(ask, asked)))
        finished = set()
        for work in hopeful:
            written = {i: work.targets[i] for i in work.steps[0].rebuilds if (work.segment.id, i) in sound}
            work.written |= written
            if len(written) == len(work.steps[0].rebuilds):
                work.advance()
                finished.add(work)
        return [work for work in failed if work not in finished]

    async def _send(self, order: Order, team: Team) -> tuple[int, Fault | None]:
        finished, fault, host = 0, None, team[order.host]
        try:
            request = order.request(team, self._policy.bytes_per_second)
            async for progress in self._roster.peer(host).stream(methods.REBUILD, request):
                if order.copying:
                    for flow in progress.flows:
                        flow.operation = "rebalance" if self._policy.moves else "drain"
                else:
                    self._account.measured(progress, host, team)
                self._meter.add(progress.flows)
                finished, fault = (
                    progress.finished_jobs,
                    progress.fault if progress.HasField("fault") else None,
                )
        except PeerFault as error:
            fault = error.fault
        if finished < len(order.works) and not fault:
            fault = peer_failed(host.name, f"{host.name} left an order unfinished").fault
        return finished, fault

    async def _learn_from(self, fault: Fault, failed: Sequence[Work], team: Team, planned_at: int) -> None:
        log.warning("planning again: %s", fault.message)
        self._account.fault(fault.message)
        await self._roster.blame(fault)
        self._grudges.note(
            fault, self._roster.named(fault.peer), self._roster.named(fault.witness), planned_at
        )
        if fault.kind == Fault.WRONG_RESULT:
            for work in failed:
                if work.segment.id == fault.shard.segment_id and self._suspects.note(work.segment.id, team):
                    await self._verify_sources(work.segment)

    async def _verify_sources(self, segment: Stored) -> None:
        for index, shard in enumerate(segment.shards):
            node = self._roster.nodes[shard.node]
            if node.up and shard.state == ShardState.SOUND:
                try:
                    for fault in await inquiries.verify(self._roster, node, [(segment, index)]):
                        self._account.fault(fault.message)
                except PeerFault as error:
                    await self._roster.blame(error.fault)

    def _name_culprit(self, work: Work) -> None:
        if suspect := self._suspects.close(work.segment.id):
            message = f"{suspect.name} gives wrong results: a shard came out right only without it"
            self._roster.distrust(suspect.name, message)
            self._account.fault(message)

    async def _commit(self, works: Sequence[Work]) -> None:
        placed: list[tuple[Stored, dict[int, int]]] = []
        width = self._profile.nodes_per_rack
        for work in works:
            # A rack's shards move to another rack all at once, or the segment would span too many racks.
            ready = {
                index: node.id
                for index, node in work.written.items()
                if all(other.rack == node.rack for other in work.placement[index - index % width :][:width])
            }
            if ready:
                placed.append((work.segment, ready))
                self._account.rebuilt(work.segment, len(self._rebuilt(work.segment, ready)))
                work.written = {index: node for index, node in work.written.items() if index not in ready}
        flows = self._meter.take()

        def record(db: Connection) -> None:
            queue.record_placed(db, self._coordinator, placed)
            ledger.add_flows(db, flows)

        await self._catalog.write(record)

    def _rebuilt(self, segment: Stored, written: Mapping[int, object]) -> list[int]:
        """Those of the written shards that were missing, as opposed to drained."""
        nodes = self._roster.nodes
        shards = [(index, segment.shards[index]) for index in written]
        return [
            index for index, shard in shards if shard.state != ShardState.SOUND or not nodes[shard.node].up
        ]
