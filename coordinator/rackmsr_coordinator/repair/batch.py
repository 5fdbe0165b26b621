"""Carries out the repair of some claimed segments, planning again around whatever fails."""

import asyncio
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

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
from rackmsr_coordinator.repair.grudges import STRIKES, Grudges
from rackmsr_coordinator.repair.orders import Copy, Order, Work, next_orders
from rackmsr_proto.errors import PeerFault, peer_failed
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.meter import Meter
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.peer_pb2 import Fault, Ticket

log = logging.getLogger(__name__)

_ORDERS_AT_ONCE = 4


@dataclass(frozen=True)
class Policy:
    strategy: str
    heal: bool
    delay_seconds: float
    bytes_per_second: int
    # For a rebalance: by segment and shard index, the node to move it to.
    moves: Mapping[int, Mapping[int, Node]] = field(default_factory=dict)


class Batches:
    """The batches of one repair, which share an account and a memory of what has failed."""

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
        # By segment, how often it came out with the wrong digest.
        self._wrong: Counter[bytes] = Counter()
        self._tickets: dict[Node, Ticket] = {}

    def preview(self, task: queue.Task) -> None:
        if planned := self._plan(task._replace(urgent=True)):
            work, decision = planned
            self._account.rebuilt(work.segment, len(self._rebuilt(work.segment, decision.targets)))
            self._account.planned(work, decision)

    async def run(self, serials: Sequence[int]) -> None:
        """Ends because every failure marks a shard, strikes a peer or rules out a suspect."""
        has_rechecked = False
        # Were a mark ever not to stick, this would still end the loop.
        for _ in range(len(serials) * self._profile.n + STRIKES * 4 * len(self._roster.nodes)):
            self._tickets = {node: node.report.ticket for node in self._roster.nodes.values()}
            tasks = await self._catalog.read(queue.load, serials)
            if any(shard.node not in self._roster.nodes for task in tasks for shard in task.segment.shards):
                await self._roster.check()
                continue
            if not has_rechecked and (hopeless := [task.segment for task in tasks if self._seems_lost(task)]):
                has_rechecked = True
                await self._recheck(hopeless)
                continue
            planned = await self._reserve(
                dict(await asyncio.to_thread(list, filter(None, map(self._plan, tasks))))
            )
            failed: dict[Work, None] = {}
            while works := [work for work in planned if work.steps and work not in failed]:
                failed |= dict.fromkeys(await self._run_orders(list(next_orders(works))))
                await self._commit(works)
            for work, decision in planned.items():
                if not work.steps:
                    self._account.planned(work, decision)
                    self._name_culprit(work)
            if not failed:
                return
            serials = [work.segment.serial for work in failed]
            await self._roster.check()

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

    def _plan(self, task: queue.Task) -> tuple[Work, Decision] | None:
        segment, roster = task.segment, self._roster
        avoided = self._grudges.avoided(roster.accusations())
        usable = {
            rack: relayer
            for rack, relayer in roster.trusted_relayers().items()
            if relayer.name not in avoided
        }
        # The plan does not avoid a suspect's rack, whose work another relayer does. A different plan might
        # happen to spare the culprit, and the suspect would then take the blame.
        relayers = {
            rack: relayer for rack, relayer in usable.items() if relayer is not self._suspect(segment)
        }
        if self._wrong[segment.id] > len(roster.relayers) + 1:
            self._account.fault(f"segment {segment.id.hex()} comes out wrong whichever relayer is left out")
            return None
        situation = Situation(
            self._profile,
            dict(roster.nodes),
            usable.keys(),
            avoided,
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
        return Work(segment, placement, decision.targets, steps, relayers), decision

    async def _reserve(self, planned: dict[Work, Decision]) -> dict[Work, Decision]:
        """The catalog learns of each new file before it is written."""
        if all(work.placement[index] is node for work in planned for index, node in work.targets.items()):
            return planned
        wanted = [
            (work.segment, {index: node.id for index, node in work.targets.items()}) for work in planned
        ]
        mine = await self._catalog.write(queue.reserve, self._coordinator, wanted)
        return {work: decision for work, decision in planned.items() if work.segment.serial in mine}

    async def _run_orders(self, orders: Sequence[Order]) -> list[Work]:
        """Returns the works whose step failed."""
        slots = asyncio.Semaphore(_ORDERS_AT_ONCE)
        rate = self._policy.bytes_per_second
        share = rate and max(1, rate // min(len(orders), _ORDERS_AT_ONCE))
        faults: dict[bytes, Fault] = {}

        async def run(order: Order) -> list[Work]:
            async with slots:
                finished, fault = await self._send(order, share)
            for work in order.works[:finished]:
                work.advance()
            if fault:
                # One failure that stops several orders is one strike.
                faults[f"{fault.peer} {fault.witness}".encode() + fault.shard.SerializeToString()] = fault
            return order.works[finished:]

        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(run(order)) for order in orders]
        failed = [work for task in tasks for work in task.result()]
        for fault in faults.values():
            await self._learn_from(fault, failed)
        return await self._salvage(failed)

    async def _salvage(self, failed: Sequence[Work]) -> list[Work]:
        """An order that broke off may have left whole shards, and those count. Returns what is left to do."""
        asked: defaultdict[Node, list[tuple[Stored, int]]] = defaultdict(list)
        # A culprit is found by which attempt succeeds, so those must stay whole.
        hopeful = [work for work in failed if work.segment.id not in self._wrong]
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

    async def _send(self, order: Order, bytes_per_second: int) -> tuple[int, Fault | None]:
        finished, fault = 0, None
        try:
            host = self._roster.peer(order.host)
            async for progress in host.stream(
                methods.REBUILD, order.request(self._tickets, bytes_per_second)
            ):
                if order.copying:
                    for flow in progress.flows:
                        flow.operation = "rebalance" if self._policy.moves else "drain"
                else:
                    self._account.measured(progress)
                self._meter.add(progress.flows)
                finished, fault = (
                    progress.finished_jobs,
                    progress.fault if progress.HasField("fault") else None,
                )
        except PeerFault as error:
            fault = error.fault
        if finished < len(order.works) and not fault:
            fault = peer_failed(order.host.name, f"{order.host.name} left an order unfinished").fault
        return finished, fault

    async def _learn_from(self, fault: Fault, failed: Sequence[Work]) -> None:
        log.warning("planning again: %s", fault.message)
        self._account.fault(fault.message)
        await self._roster.blame(fault)
        self._grudges.note(fault, self._roster.named(fault.peer), self._roster.named(fault.witness))
        if fault.kind == Fault.WRONG_RESULT:
            self._wrong[fault.shard.segment_id] += 1
            for work in failed:
                if work.segment.id == fault.shard.segment_id and self._wrong[work.segment.id] == 1:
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

    def _suspect(self, segment: Stored) -> Member | None:
        """A sum hides which helper was wrong. After one plain retry, each relayer is left out in turn."""
        relayers = [relayer for _, relayer in sorted(self._roster.relayers.items())]
        turn = self._wrong[segment.id] - 2
        return relayers[turn] if 0 <= turn < len(relayers) else None

    def _name_culprit(self, work: Work) -> None:
        if suspect := self._suspect(work.segment):
            message = f"{suspect.name} gives wrong results: a shard came out right only without it"
            self._roster.distrust(suspect.name, message)
            self._account.fault(message)
        self._wrong.pop(work.segment.id, None)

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
