"""What Prometheus sees. A replica reports the shards that it holds, so sums over replicas are right."""

from collections.abc import Iterable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ns_plugin import __version__
from ns_plugin.service.counts import COUNTERS, GROUP
from ns_plugin.service.replica import Replica
from ns_plugin.service.worker import Worker

_Sample = tuple[Iterable[object], float]


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    text: str,
    labels: Iterable[str],
    samples: Iterable[_Sample],
) -> Metric:
    family = kind(f"cdlora_{name}", text, labels=list(labels))
    for values, number in samples:
        family.add_metric([str(value) for value in values], number)
    return family


def _gauge(name: str, text: str, labels: Iterable[str], samples: Iterable[_Sample]) -> Metric:
    return _family(GaugeMetricFamily, name, text, labels, samples)


class Metrics(Collector):
    """Runs in the HTTP server's thread, so it copies each collection before walking it."""

    def __init__(self, replica: Replica) -> None:
        self._replica = replica

    def collect(self) -> Iterator[Metric]:
        replica = self._replica
        runners = replica.runners.copy()
        workers = {shard: runner.worker for shard, runner in runners.items() if runner.worker}
        yield from self._counters(workers)
        yield _family(
            CounterMetricFamily,
            "api_writes",
            "Writes to ChirpStack: written, failed (and retried) or refused.",
            ["result"],
            (([result], replica.context.writes[result]) for result in ("written", "failed", "refused")),
        )
        yield _gauge(
            "devices",
            "Devices by whether they are steered, and if not, why.",
            (*GROUP, "status", "shard"),
            (
                ((*key, shard), n)
                for shard, runner in runners.items()
                for key, n in runner.census.devices.items()
            ),
        )
        yield _gauge(
            "misconfigured_devices",
            "Devices that are only observed because of a wrong tag or profile.",
            ["shard"],
            (([shard], runner.census.misconfigured) for shard, runner in runners.items()),
        )
        yield _gauge(
            "lag_seconds",
            "Age of the newest event when it was read.",
            ["shard"],
            (([shard], worker.lag_s) for shard, worker in workers.items()),
        )
        yield _gauge(
            "unsent_writes",
            "Decisions waiting to be written to ChirpStack.",
            ["shard"],
            (([shard], runner.unsent) for shard, runner in runners.items()),
        )
        yield _gauge("paused", "1 while all steering is paused.", [], [([], replica.context.rules.paused)])
        yield _gauge("info", "The running version.", ["version"], [([__version__], 1)])

    def _counters(self, workers: dict[int, Worker]) -> Iterator[Metric]:
        samples: dict[str, list[_Sample]] = {name: [] for name in COUNTERS}
        for shard, worker in workers.items():
            for (name, *values), total in ({("stream_gaps",): 0} | worker.totals).items():
                if name in COUNTERS:
                    samples[name].append(((*values, shard), total / COUNTERS[name].divisor))
        for name, counter in COUNTERS.items():
            yield _family(CounterMetricFamily, name, counter.help, (*counter.labels, "shard"), samples[name])
