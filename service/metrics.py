"""Prometheus metrics. None has a label for each stream: see outputs/exposition.py for those."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import accumulate, product

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Metric,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector

from service.refusal import CODES, READING_CODES
from smc_core.layout import WARNING_CODES

disable_created_metrics()  # type: ignore[no-untyped-call]
REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)

_SECONDS = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)


def counter(name: str, meaning: str, *labels: str) -> Counter:
    return Counter(name, meaning, labels, namespace="motes", registry=REGISTRY)


def start_at_zero(labelled: Counter, *values: Iterable[str]) -> None:
    """Expose a sample for each combination of the labels' values.

    Prometheus's `increase()` needs a sample from before a burst to see it.
    """
    for labels in product(*values):
        labelled.labels(*labels)


def gauge(name: str, meaning: str, *labels: str) -> Gauge:
    return Gauge(name, meaning, labels, namespace="motes", registry=REGISTRY)


class _Histogram(Collector):
    """A histogram with no locks, to be used only on the event loop.

    The library's takes two locks for each value, which every request would pay for.
    """

    def __init__(self, name: str, meaning: str) -> None:
        self._name, self._meaning = f"motes_{name}", meaning
        self._counts, self._sum = [0] * (len(_SECONDS) + 1), 0.0
        REGISTRY.register(self)

    def observe(self, seconds: float, times: int = 1) -> None:
        self._counts[bisect_left(_SECONDS, seconds)] += times
        self._sum += seconds * times

    def collect(self) -> Iterator[Metric]:
        edges = [*(str(float(edge)) for edge in _SECONDS), "+Inf"]
        buckets = list(zip(edges, accumulate(self._counts), strict=True))
        yield HistogramMetricFamily(self._name, self._meaning, buckets, self._sum)


OBSERVATIONS = counter("observations", "Observations applied and stored.")
DUPLICATES = counter("duplicates", "Observations whose id was applied before.")
MERGED = counter("merged", "Observations that came late and were merged.")
SKIPPED = counter("skipped", "Observations left out of a batch, by error code.", "code")
REFUSALS = counter("refusals", "Requests and frames refused, by error code.", "code")
RESAMPLINGS = counter("resamplings", "Steps that resampled.")
WARNINGS = counter("warnings", "Warnings in estimates, by code.", "code")
GAPS = counter("gaps", "Gap frames sent to subscribers.")
LOADS = counter("loads", "Filters rebuilt from a snapshot and the log.")
EVICTIONS = counter("evictions", "Idle streams dropped from memory.")
SNAPSHOTS = counter("snapshots", "Snapshots saved.")
CONFLICTS = counter("conflicts", "Appends lost to another node, and tried again.")
STORE_ERRORS = counter("store_errors", "Reads and writes that the store failed.")
start_at_zero(SKIPPED, READING_CODES)
start_at_zero(REFUSALS, CODES)
start_at_zero(WARNINGS, WARNING_CODES)

STEP_SECONDS = _Histogram("step_seconds", "Filter time a reading, as each request's mean.")
COMMIT_SECONDS = _Histogram("commit_seconds", "From an append to its being durable.")

STREAMS = gauge("streams", "Streams in the store.")
CACHE_BYTES = gauge("cache_bytes", "Memory counted against limits.memory_bytes.")
SUBSCRIBERS = gauge("subscribers", "Open sockets and event streams.")
QUEUED_READINGS = gauge("queued_readings", "Observations received and not yet answered.")
