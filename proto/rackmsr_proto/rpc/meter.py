"""Counts bytes as their messages are sent or received."""

from collections import defaultdict
from collections.abc import Iterable

from rackmsr_proto.v1.peer_pb2 import Flow

COORDINATOR = "coordinator"
CLIENT = "client"


class Meter:
    def __init__(self) -> None:
        self._counts: defaultdict[tuple[str, str, str], list[int]] = defaultdict(lambda: [0, 0])

    def count(self, source: str, destination: str, operation: str, payload: int, wire: int) -> None:
        counts = self._counts[source, destination, operation]
        counts[0] += payload
        counts[1] += wire

    def add(self, flows: Iterable[Flow]) -> None:
        for flow in flows:
            self.count(flow.source, flow.destination, flow.operation, flow.payload_bytes, flow.wire_bytes)

    def take(self) -> list[Flow]:
        """What was counted since the last call."""
        flows = [
            Flow(
                source=source,
                destination=destination,
                operation=operation,
                payload_bytes=payload,
                wire_bytes=wire,
            )
            for (source, destination, operation), (payload, wire) in self._counts.items()
        ]
        self._counts.clear()
        return flows


class Tally:
    """A meter as one process uses it for one operation."""

    def __init__(self, meter: Meter, here: str, operation: str) -> None:
        self.meter = meter
        self.here = here
        self.operation = operation

    def sent(self, destination: str, payload: int, wire: int) -> None:
        self.meter.count(self.here, destination, self.operation, payload, wire)

    def received(self, source: str, payload: int, wire: int) -> None:
        self.meter.count(source, self.here, self.operation, payload, wire)


def crosses_racks(flow: Flow) -> bool:
    """A get never does. That also tells a client from a rack of that name."""
    ends = flow.source, flow.destination
    return flow.operation != "get" and flow.source != flow.destination and COORDINATOR not in ends
