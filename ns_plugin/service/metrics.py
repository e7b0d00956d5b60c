"""What Prometheus sees. A replica reports the shards that it holds, so sums over replicas are right."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ns_plugin import __version__
from ns_plugin.core.network import BUDGET_WINDOW_S
from ns_plugin.service.census import Census
from ns_plugin.service.counts import COUNTERS, GROUP, TRIAL, Key, by_trial
from ns_plugin.service.replica import Replica
from ns_plugin.service.runner import Runner
from ns_plugin.service.worker import Worker

#: A metric's name, its label values, and its value.
Sample = tuple[str, Iterable[object], float]


class Family(NamedTuple):
    help: str
    labels: tuple[str, ...] = ()
    counter: bool = False


_GATEWAY, _DEVICE = ("region", "gateway"), ("dev_eui",)

_OF_A_SHARD = {
    name: Family(kind.help, kind.labels + TRIAL * kind.is_by_group, counter=True)
    for name, kind in COUNTERS.items()
} | {
    "devices": Family("Devices by status, or retired after a week of silence.", (*GROUP, "status")),
    "devices_by_pdr": Family("Devices that are not silent, by recent delivery in percent.", (*GROUP, "band")),
    "silent_devices": Family("Devices whose uplinks are overdue.", GROUP),
    "incurable_loss_devices": Family("Steered devices that lose frames which no setting brings back.", GROUP),
    "switching_devices": Family("Devices that have yet to confirm a change of mode.", GROUP),
    "misconfigured_devices": Family("Devices with a wrong tag or profile, or a mode that they cannot run."),
    "assigned_devices": Family("Devices that CAASI has placed on a channel.", ("region", "frequency_hz")),
    "dead_channel": Family(
        "1 for a channel in use that is weak at the gateway.", (*_GATEWAY, "frequency_hz")
    ),
    "gateway_devices": Family("Devices for which this is the best gateway.", _GATEWAY),
    "gateway_noise_dbm": Family("The noise floor, from RSSI and SNR.", _GATEWAY),
    "gateway_budget_used_ratio": Family("The share of gateway_duty that commands have spent.", _GATEWAY),
    "shard_ready": Family("1 while the shard's events are flowing."),
    "lag_seconds": Family("Age of the newest event when it was read."),
    "unread_devices": Family("Devices whose gRPC streams fail. If most do, the shard is not ready."),
    "unsent_writes": Family("Decisions waiting to be written to ChirpStack."),
    "census_seconds": Family("How long the last count of devices took."),
}
_OF_A_DEVICE = {
    "device_info": Family(
        "1, with its name, status and best gateway.", (*_DEVICE, "name", *GROUP, "status", "gateway")
    ),
    "device_received_frames": Family("Its frames that arrived.", _DEVICE, counter=True),
    "device_lost_frames": Family("Its frames that were lost on the air.", _DEVICE, counter=True),
    "device_payload_bits": Family("Its application payload delivered.", _DEVICE, counter=True),
    "device_battery_millijoules": Family("The battery energy that its radio used.", _DEVICE, counter=True),
    "device_recent_pdr": Family("Its delivery over about the last hundred frames.", _DEVICE),
    "device_predicted_pdr": Family("The delivery that its link estimate predicts.", _DEVICE),
    "device_unexplained_loss": Family("Its loss that neither signal, channels nor traffic explain.", _DEVICE),
    "device_silence_seconds": Family("Time since it was last heard.", _DEVICE),
    "device_spreading_factor": Family("Its spreading factor.", _DEVICE),
    "device_power_dbm": Family("Its estimated power.", _DEVICE),
    "device_nb_trans": Family("The copies that it sends of each frame.", _DEVICE),
    "device_margin_db": Family("Its mean SNR at its best gateway, above what its setting needs.", _DEVICE),
    "device_fading_db": Family("The standard deviation of its SNR.", _DEVICE),
}
_OF_A_REPLICA = {
    "api_writes": Family(
        "Writes to ChirpStack: written, failed (and retried) or refused.", ("result",), True
    ),
    "shards": Family("The number of shards in all."),
    "paused": Family("1 while all steering is paused."),
    "info": Family("The running version.", ("version",)),
}
#: Every metric, without the prefix `cdlora_` and a counter's `_total`.
FAMILIES = (
    {name: family._replace(labels=(*family.labels, "shard")) for name, family in _OF_A_SHARD.items()}
    | _OF_A_DEVICE
    | _OF_A_REPLICA
)
#: Prometheus sees no increase in a series' first sample, so rare faults are there from the start.
_ZEROS: dict[Key, int] = {
    ("stream_gaps",): 0,
    ("events_skipped", "malformed"): 0,
    ("state_resets", "corrupt"): 0,
    ("state_resets", "error"): 0,
}


class Metrics(Collector):
    """Runs in the HTTP server's thread, so it copies each collection before walking it."""

    def __init__(self, replica: Replica) -> None:
        self._replica = replica

    def collect(self) -> Iterator[Metric]:
        samples: dict[str, list[tuple[list[str], float]]] = defaultdict(list)
        for name, labels, value in self._samples():
            samples[name].append(([str(label) for label in labels], value))
        for name, family in FAMILIES.items():
            kind = CounterMetricFamily if family.counter else GaugeMetricFamily
            metric = kind(f"cdlora_{name}", family.help, labels=family.labels)
            for labels, value in samples[name]:
                metric.add_metric(labels, value)
            yield metric

    def _samples(self) -> Iterator[Sample]:
        context = self._replica.context
        for shard, runner in self._replica.runners.copy().items():
            for name, labels, value in _of_shard(runner):
                yield name, (*labels, shard), value
            yield from _of_devices(runner.census)
        for result in ("written", "failed", "refused"):
            yield "api_writes", [result], context.writes[result]
        yield "shards", (), len(context.store.shards)
        yield "paused", (), context.rules.paused
        yield "info", [__version__], 1


def _of_shard(runner: Runner) -> Iterator[Sample]:
    census, worker = runner.census, runner.worker
    yield "shard_ready", (), not runner.fault
    yield "unsent_writes", (), runner.unsent
    yield "unread_devices", (), runner.unread
    if worker is None:
        return
    yield "lag_seconds", (), worker.lag_s
    for (name, *labels), trial, part in by_trial(_ZEROS | worker.totals):
        if name in COUNTERS:
            counter = COUNTERS[name]
            yield name, (*labels, *trial) if counter.is_by_group else labels, part / counter.divisor
    yield from _of_fleet(census)
    yield from _of_gateways(census, worker)


def _of_fleet(census: Census) -> Iterator[Sample]:
    for name, counts in (
        ("devices", census.devices),
        ("devices_by_pdr", census.bands),
        ("silent_devices", census.silent),
        ("incurable_loss_devices", census.incurable),
        ("switching_devices", census.switching),
        ("assigned_devices", census.assigned),
    ):
        for labels, devices in counts.items():
            yield name, labels, devices
    yield "misconfigured_devices", (), census.misconfigured
    yield "census_seconds", (), census.seconds


def _of_gateways(census: Census, worker: Worker) -> Iterator[Sample]:
    gateways = worker.network.gateways.copy()
    duty = worker.rules.defaults.gateway_duty / worker.network.scale
    for cell, dead in census.dead_channels.items():
        yield "gateway_devices", cell, census.cells[cell]
        for hz in dead:
            yield "dead_channel", (*cell, hz), 1
        if (gateway := gateways.get(cell[1])) is not None:
            to_repay_s = gateway.airtime_spent_s / duty - max(0.0, gateway.time - gateway.debt_time)
            yield "gateway_budget_used_ratio", cell, max(0.0, to_repay_s) / BUDGET_WINDOW_S
            if gateway.noise_dbm is not None:
                yield "gateway_noise_dbm", cell, gateway.noise_dbm


def _of_devices(census: Census) -> Iterator[Sample]:
    for dev_eui, series in census.series.items():
        yield "device_info", (dev_eui, series.name, *series.group, series.status, series.gateway), 1
        for name, value in series.figures.items():
            yield f"device_{name}", [dev_eui], value
