"""Prometheus metrics. Latencies are this coordinator's; all else is the whole cluster's."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import aclosing, contextmanager
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.rpc.methods import Method
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.admin_pb2 import StatusReply, TrafficReply

_BUCKET_SECONDS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)


class Metrics:
    def __init__(self, coordinator: str, clock: Clock) -> None:
        self._clock = clock
        self._coordinator = coordinator
        self._latency = Histogram(
            "rackmsr_request_seconds",
            "Time from a call's start to its last byte.",
            ["coordinator", "method", "status"],
            buckets=_BUCKET_SECONDS,
            registry=None,
        )

    def timed(self, handlers: Handlers) -> Handlers:
        return {method: self._timed(method, handler) for method, handler in handlers.items()}

    def render(self, status: StatusReply, traffic: TrafficReply) -> str:
        registry = CollectorRegistry()
        registry.register(self._latency)
        registry.register(_Snapshot(status, traffic))
        return generate_latest(registry).decode()

    def _timed(self, method: Method[Any, Any], handler: Callable[[Any], Any]) -> Callable[[Any], Any]:
        async def answer(request: Any) -> Any:
            with self._timing(method.name):
                return await handler(request)

        async def stream(request: Any) -> AsyncIterator[Any]:
            with self._timing(method.name):
                async with aclosing(handler(request)) as replies:
                    async for reply in replies:
                        yield reply

        return stream if method.reply_streams else answer

    @contextmanager
    def _timing(self, method: str) -> Iterator[None]:
        started, status = self._clock.monotonic(), "CANCELLED"
        try:
            yield
            status = "OK"
        except Exception as error:
            status = error.status.name if isinstance(error, RackmsrError) else "INTERNAL"
            raise
        finally:
            self._latency.labels(self._coordinator, method, status).observe(self._clock.monotonic() - started)


class _Snapshot(Collector):
    def __init__(self, status: StatusReply, traffic: TrafficReply) -> None:
        self._status = status
        self._traffic = traffic

    def collect(self) -> Iterator[Metric]:
        status = self._status
        for field, text in (
            ("missing_shards", "Shards that are lost, corrupt or on a node that is down."),
            ("missing_copies", "The same for copies of journal entries."),
            ("degraded_segments", "Segments with a missing shard."),
            ("lost_segments", "Segments with fewer than k shards in reach."),
            ("queued_segments", "The length of the repair queue."),
        ):
            yield GaugeMetricFamily(f"rackmsr_{field}", text, getattr(status, field))
        yield GaugeMetricFamily(
            "rackmsr_catalog_ready", "0 if it is lost or new.", status.catalog_state == "ready"
        )

        yield _gauge(
            "condition",
            "1 for each thing that needs a person.",
            ["kind", "subject", "severity", "runbook"],
            [([each.kind, each.subject, each.severity, each.runbook], 1) for each in status.conditions],
        )
        text = "When the first certificate of a node, a relayer, this coordinator or the CA ends."
        ends: list[tuple[list[str], float]] = [([], status.certificate_end)] if status.certificate_end else []
        yield _gauge("certificate_end_timestamp_seconds", text, [], ends)

        for field, text in (
            ("payload_bytes", "Code symbols moved."),
            ("wire_bytes", "Whole messages moved."),
        ):
            counter = CounterMetricFamily(
                f"rackmsr_traffic_{field}", text, labels=["source", "destination", "operation"]
            )
            for flow in self._traffic.flows:
                counter.add_metric([flow.source, flow.destination, flow.operation], getattr(flow, field))
            yield counter

        for field, text in (
            ("shards", "Shard files on the node."),
            ("stored_bytes", "The size of its shard files."),
            ("journal_bytes", "What its journal holds."),
            ("free_bytes", "Room left for shards."),
            ("capacity_bytes", "Its file system's size, or its configured capacity."),
        ):
            rows = [([node.name, node.rack], getattr(node, field)) for node in status.nodes]
            yield _gauge(f"node_{field}", text, ["node", "rack"], rows)
        text = "1 if it answers."
        yield _gauge(
            "node_up", text, ["node", "rack"], [([n.name, n.rack], n.state == "up") for n in status.nodes]
        )
        down = [each.rack for each in status.relayers if each.state != "up"]
        served = {each.rack for each in status.relayers if each.state == "up"}
        racks = [rack.name for rack in status.racks]
        yield _gauge(
            "relayer_up", "1 if one of the rack's answers.", ["rack"], [([r], r in served) for r in racks]
        )
        yield _gauge("relayers_down", "Those that do not.", ["rack"], [([r], down.count(r)) for r in racks])
        yield _gauge(
            "coordinator_up",
            text,
            ["coordinator"],
            [([c.name], c.state == "up") for c in status.coordinators],
        )


def _gauge(name: str, text: str, labels: list[str], rows: list[tuple[list[str], float]]) -> Metric:
    gauge = GaugeMetricFamily(f"rackmsr_{name}", text, labels=labels)
    for values, value in rows:
        gauge.add_metric(values, value)
    return gauge
