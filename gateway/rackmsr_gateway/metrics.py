"""The gateway's own metrics."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

_SECONDS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    """No label holds a bucket or a key, so the number of series is bounded."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        self.coordinator_up = Gauge(
            "rackmsr_gateway_coordinator_up", "1 if a coordinator answered this scrape.", registry=registry
        )
        self.requests = Counter(
            "rackmsr_s3_requests", "Finished S3 requests.", ["operation", "status"], registry=registry
        )
        self.seconds = Histogram(
            "rackmsr_s3_request_seconds",
            "From an S3 request's headers to the last byte of its answer.",
            ["operation"],
            buckets=_SECONDS,
            registry=registry,
        )
        self.in_progress = Gauge(
            "rackmsr_s3_requests_in_progress", "S3 requests being served.", registry=registry
        )
        self.received_bytes = Counter(
            "rackmsr_s3_received_bytes", "Bytes of S3 request bodies.", registry=registry
        )
        self.sent_bytes = Counter("rackmsr_s3_sent_bytes", "Bytes of S3 response bodies.", registry=registry)

    def text(self) -> str:
        return generate_latest(self._registry).decode()
