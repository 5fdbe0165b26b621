"""Packs the steps of many segments into orders, one for each relayer that hosts them. Pure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from rackmsr_codec.repair import Step
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.members.topology import Member, Node
from rackmsr_proto import limits
from rackmsr_proto.v1 import relayer_pb2
from rackmsr_proto.v1.peer_pb2 import Ticket
from rackmsr_proto.v1.relayer_pb2 import RebuildRequest

# With the largest descriptor on top, still within one message.
_ORDER_BYTES = limits.MESSAGE_BYTES // 4


@dataclass(frozen=True)
class Copy:
    """The step that moves shards as they are."""

    rebuilds: tuple[int, ...]


@dataclass(eq=False)
class Work:
    """One segment on its way through its steps."""

    segment: Stored
    # By shard index: where it can be read now, which changes as steps finish.
    placement: list[Node]
    targets: Mapping[int, Node]
    steps: list[Step | Copy]
    # By rack, the relayers that it may use.
    relayers: Mapping[str, Member]
    written: dict[int, Node] = field(default_factory=dict)

    def host(self) -> Member:
        """The relayer that runs the next step."""
        step = self.steps[0]
        width = self.segment.message.profile.nodes_per_rack
        return self.relayer_for(
            self.rack_at(step.rebuilds[0] // width if isinstance(step, Copy) else step.host)
        )

    def relayer_for(self, rack: str) -> Member:
        """The rack's own, or another to stand in for it."""
        return self.relayers.get(rack) or self.relayers[min(self.relayers)]

    def rack_at(self, position: int) -> str:
        """The rack that holds a position of the code, once the copies are made."""
        first = position * self.segment.message.profile.nodes_per_rack
        return self.targets.get(first, self.placement[first]).rack

    def advance(self) -> None:
        for index in self.steps.pop(0).rebuilds:
            self.placement[index] = self.written[index] = self.targets[index]


@dataclass(frozen=True)
class Order:
    host: Member
    works: list[Work]
    copying: bool

    def request(self, tickets: Mapping[Node, Ticket], bytes_per_second: int) -> RebuildRequest:
        steps: dict[Step | Copy, int] = {}
        nodes: dict[Node, int] = {}
        request = RebuildRequest(bytes_per_second=bytes_per_second)
        for work in self.works:
            step = work.steps[0]
            request.jobs.add(
                segment=work.segment.descriptor,
                step=steps.setdefault(step, len(steps)),
                placement=[nodes.setdefault(node, len(nodes)) for node in work.placement],
                targets=[nodes.setdefault(work.targets[index], len(nodes)) for index in step.rebuilds],
            )
        request.steps.extend(map(_step_message, steps))
        request.nodes.extend(node.endpoint for node in nodes)
        request.tickets.extend(tickets.get(node, Ticket()) for node in nodes)
        request.relayers.extend(relayer.endpoint for relayer in self.works[0].relayers.values())
        return request


def next_orders(works: Sequence[Work]) -> Iterator[Order]:
    """For the first remaining step of each."""
    filling: dict[tuple[Member, bool, frozenset[str]], tuple[Order, int]] = {}
    for work in works:
        host, copying = work.host(), isinstance(work.steps[0], Copy)
        kind = (host, copying, frozenset(work.relayers))
        order, size = filling.pop(kind, (Order(host, [], copying), 0))
        order.works.append(work)
        size += len(work.segment.descriptor) + 2 * len(work.placement)
        if size < _ORDER_BYTES:
            filling[kind] = order, size
        else:
            yield order
    yield from (order for order, _ in filling.values())


def _step_message(step: Step | Copy) -> relayer_pb2.Step:
    if isinstance(step, Copy):
        return relayer_pb2.Step(method="copy", rebuilds=step.rebuilds)
    words = [relayer_pb2.Step.Word(helpers=word.helpers, sliced=word.sliced) for word in step.words]
    roots = [relayer_pb2.Step.Root(shard=root.shard, digit=root.digit) for root in step.roots]
    return relayer_pb2.Step(
        host=step.host,
        rebuilds=step.rebuilds,
        sources=step.sources,
        method=step.method,
        words=words,
        roots=roots,
    )
