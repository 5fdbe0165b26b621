"""Packs the steps of many segments into orders, enough to keep every relayer busy. Pure."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from rackmsr_codec import Profile
from rackmsr_codec.repair import Step
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.members.topology import Member, Node
from rackmsr_proto import limits
from rackmsr_proto.v1 import relayer_pb2
from rackmsr_proto.v1.peer_pb2 import Ticket
from rackmsr_proto.v1.relayer_pb2 import RebuildRequest

# With the largest descriptor on top, still within one message.
_ORDER_BYTES = limits.MESSAGE_BYTES // 4
# Of shards. Enough that opening an order's calls costs little beside its bytes.
_ORDER_SHARD_BYTES = 64 << 20

# For one relayer to host at once. The second keeps it busy while the first opens calls or waits for a disk.
ORDERS_EACH = 2

# By rack, the relayer that works on an order.
Team = Mapping[str, Member]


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
    relayers: Mapping[str, Sequence[Member]]
    # Taken before the catalog was consulted for this plan.
    tickets: Mapping[Node, Ticket]
    written: dict[int, Node] = field(default_factory=dict)

    def host(self) -> str:
        """The rack whose relayer runs the next step."""
        step = self.steps[0]
        width = self.segment.message.profile.nodes_per_rack
        return self.acting_for(
            self.rack_at(step.rebuilds[0] // width if isinstance(step, Copy) else step.host)
        )

    def acting_for(self, rack: str) -> str:
        """The rack itself, or if it has no relayer another to stand in for it."""
        return rack if rack in self.relayers else min(self.relayers)

    def pulled_bytes(self, profile: Profile) -> int:
        """What the host of the next step takes in, as a limit on its rate counts it."""
        step, geometry = self.steps[0], self.segment.geometry
        if isinstance(step, Copy):
            return len(step.rebuilds) * geometry.shard_bytes
        return geometry.columns * _helper_rows(profile, step)

    def rack_at(self, position: int) -> str:
        """The rack that holds a position of the code, once the copies are made."""
        first = position * self.segment.message.profile.nodes_per_rack
        return self.targets.get(first, self.placement[first]).rack

    def advance(self) -> None:
        for index in self.steps.pop(0).rebuilds:
            self.placement[index] = self.written[index] = self.targets[index]


@dataclass(frozen=True)
class Order:
    """Works that were planned together, and have the same relayers to choose from."""

    host: str
    works: list[Work]
    copying: bool

    @property
    def relayers(self) -> Mapping[str, Sequence[Member]]:
        return self.works[0].relayers

    def loads(self) -> Counter[str]:
        """By rack, roughly what the order asks of its relayer. A host takes in what all the others send."""
        loads: Counter[str] = Counter()
        for work in self.works:
            others = set() if self.copying else {node.rack for node in work.placement} - {self.host}
            loads.update(dict.fromkeys(others, size := _weight(work)))
            loads[self.host] += size * max(1, len(others))
        return loads

    def request(self, team: Team, bytes_per_second: int) -> RebuildRequest:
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
        request.tickets.extend(self.works[0].tickets.get(node, Ticket()) for node in nodes)
        request.relayers.extend(relayer.endpoint for relayer in team.values())
        return request


def next_orders(works: Sequence[Work]) -> Iterator[Order]:
    """For the first remaining step of each."""
    kinds: defaultdict[tuple[str, bool, tuple[Member, ...]], list[Work]] = defaultdict(list)
    for work in works:
        choice = tuple(relayer for rack in work.relayers.values() for relayer in rack)
        kinds[work.host(), isinstance(work.steps[0], Copy), choice].append(work)
    for (host, copying, choice), alike in kinds.items():
        # A rack that only helps has its relayers to keep busy too.
        width = max(Counter(relayer.rack for relayer in choice).values())
        each = sum(map(_weight, alike)) / width
        rounds = ORDERS_EACH * math.ceil(each / ORDERS_EACH / _ORDER_SHARD_BYTES)
        if each < _ORDER_SHARD_BYTES / 4:  # Not worth a second set of calls.
            rounds = 1
        for share in _shares(alike, width * rounds):
            yield from (Order(host, part, copying) for part in _within_a_message(share))


def _weight(work: Work) -> int:
    return max(1, work.segment.geometry.shard_bytes)


def _shares(works: Sequence[Work], count: int) -> list[list[Work]]:
    """Of about equal weight, the heaviest first. Within each, the works keep their sequence."""
    weights, places = [0] * count, {}
    for work in sorted(works, key=_weight, reverse=True):
        places[work] = lightest = weights.index(min(weights))
        weights[lightest] += _weight(work)
    ranked = sorted(range(count), key=weights.__getitem__, reverse=True)
    return [[work for work in works if places[work] == place] for place in ranked]


def _within_a_message(works: Sequence[Work]) -> Iterator[list[Work]]:
    part, size = [], 0
    for work in works:
        part.append(work)
        size += len(work.segment.descriptor) + 2 * len(work.placement)
        if size >= _ORDER_BYTES:
            yield part
            part, size = [], 0
    if part:
        yield part


@lru_cache(1024)
def _helper_rows(profile: Profile, step: Step) -> int:
    return sum(step.message_rows(profile, rack) for rack in step.helpers(profile))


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
