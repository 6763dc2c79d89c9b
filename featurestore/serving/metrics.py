"""What `/metrics` reports, in Prometheus's format. No label holds anything that a client sent."""

import os

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector

# prometheus_client reads this on import, and then keeps each worker's counts in files there.
SHARED_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 30)


class Metrics:
    """The counts of one worker. With several, `text` adds up those of all."""

    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        self._requests = Counter(
            "featurestore_requests",
            "Requests that were answered.",
            ["route", "status"],
            registry=self._registry,
        )
        self._durations = Histogram(
            "featurestore_request_duration_seconds",
            "The time from a request's first line to the end of its response.",
            ["route"],
            buckets=BUCKETS_S,
            registry=self._registry,
        )
        self.store_version = Gauge(
            "featurestore_store_version",
            "The newest version of the store that was served.",
            multiprocess_mode="max",
            registry=self._registry,
        )

    def count(self, route: str, status: int, duration_s: float) -> None:
        """Note a request that was answered."""
        self._requests.labels(route, status).inc()
        self._durations.labels(route).observe(duration_s)

    def text(self) -> bytes:
        """Return the body of `/metrics`."""
        if SHARED_FOLDER_VARIABLE not in os.environ:
            return generate_latest(self._registry)
        of_all = CollectorRegistry()
        MultiProcessCollector(of_all)
        return generate_latest(of_all)
