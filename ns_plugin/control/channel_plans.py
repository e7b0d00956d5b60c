"""Each region configuration's plan for its channels, from one pass over the stored fleet."""

import contextlib
import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence

from ns_plugin.control.applied_plans import AppliedPlan, Rollout, read_applied
from ns_plugin.control.devices import timestamp
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import REGIONS, Arms, ChannelPlan, ChannelPlanner, Device, Network
from ns_plugin.core.channel_plan import DeviceChange, FleetFigures, in_words
from ns_plugin.core.state import STEERED, TROUBLE
from ns_plugin.service.census import RETIRED_S, overdue_s
from ns_plugin.service.rules import Rules
from ns_plugin.store.codec import GATEWAYS, CorruptRecord, Record
from ns_plugin.store.shard import Shard
from ns_plugin.store.store import Store

#: A device that might not obey matters once this share of its frames arrives on the channels to drop.
NOTABLE_SHARE = 0.02
#: The verdict of a gateway that has been silent for this much longer than the others is out of date.
STALE_S = 86_400.0


async def read_network(shard: Shard, shards: int) -> Network:
    network = Network(scale=shards)
    for name, raw in (await shard.read("gateways")).items():
        with contextlib.suppress(CorruptRecord):
            network.gateways[name] = GATEWAYS.decode(raw)
    return network


async def read_networks(store: Store) -> list[Network]:
    return [await read_network(shard, len(store.shards)) for shard in store.shards]


def weak_channels(networks: Sequence[Network]) -> list[pb.WeakChannels]:
    """Each shard judges by its own devices, and any one's verdict counts."""
    gateways = [item for network in networks for item in network.gateways.items()]
    newest = max((gateway.time for _, gateway in gateways), default=0.0)
    since: dict[str, dict[int, float]] = defaultdict(dict)
    for name, gateway in gateways:
        for hz in gateway.arrivals.weak_hz if gateway.time > newest - STALE_S else ():
            since[name][hz] = gateway.arrivals.channels[hz].since
    return [
        pb.WeakChannels(gateway=name, frequencies_hz=sorted(times), since=timestamp(min(times.values())))
        for name, times in sorted(since.items())
    ]


def mark_weak(cells: Iterable[pb.Cell], verdicts: Iterable[pb.WeakChannels]) -> None:
    weak_hz = {verdict.gateway: verdict.frequencies_hz for verdict in verdicts}
    for cell in cells:
        for channel in cell.channels:
            channel.weak = channel.frequency_hz in weak_hz.get(cell.gateway, ())


class _Configuration:
    def __init__(self, region: str, applied: AppliedPlan | None) -> None:
        self.planner = ChannelPlanner(REGIONS[region])
        self.rollout = None if applied is None else Rollout(applied)
        self.gateways: set[str] = set()
        #: For each device that has not been seen to obey a mask, its share of frames on each weak channel.
        self.unproven: list[dict[int, float]] = []


class PlanTally:
    """`add` each device, then ask for the `plans`."""

    def __init__(
        self, store: Store, rules: Rules, now: float, networks: list[Network], applied: list[AppliedPlan]
    ) -> None:
        self._store, self._rules, self._now, self._networks = store, rules, now, networks
        self.weak = weak_channels(networks)
        self._suspect_hz = {hz for each in self.weak for hz in each.frequencies_hz}
        self._suspect_hz.update(hz for plan in applied for hz in plan.drop_hz)
        self._configurations = {
            (plan.config_id, plan.region): _Configuration(plan.region, plan) for plan in applied
        }
        self._plans: list[pb.ChannelPlan] | None = None
        self._lock = threading.Lock()

    @classmethod
    async def begin(cls, store: Store, rules: Rules, now: float) -> "PlanTally":
        return cls(store, rules, now, await read_networks(store), await read_applied(store))

    def add(self, dev_eui: str, record: Record) -> None:
        device, region, key = (
            record.device,
            self._rules.regions.get(record.region),
            (record.origin.region_config, record.region),
        )
        if region is None or not device.link.paths or overdue_s(device, self._now) > RETIRED_S:
            return
        if (group := self._configurations.get(key)) is None:
            group = self._configurations[key] = _Configuration(region.name, None)
        network = self._networks[self._store.shard_of(dev_eui).number]
        arms = Arms(device, region, self._rules.of(record).options, network)
        group.planner.add(dev_eui, arms, device.status in STEERED)
        group.gateways.add(device.link.paths[0].gateway)
        if group.rollout is not None:
            group.rollout.add(dev_eui, record)
        if self._suspect_hz and not _obeys_masks(device) and (frames := device.survey.frames):
            rows = device.survey.channels
            group.unproven.append({hz: rows[hz][0] / frames for hz in self._suspect_hz.intersection(rows)})

    def plans(self) -> list[pb.ChannelPlan]:
        """The first call may take a second, so make it in a thread."""
        with self._lock:
            if self._plans is None:
                named = {region for config_id, region in self._configurations if config_id}
                self._plans = [
                    self._show(config_id, group)
                    for (config_id, region), group in sorted(self._configurations.items())
                    if config_id or region not in named  # Those are records from before an upgrade.
                ]
            return self._plans

    def _show(self, config_id: str, group: _Configuration) -> pb.ChannelPlan:
        plan, rollout = group.planner.plan(), group.rollout
        off_hz = set() if rollout is None or rollout.plan.undone else set(rollout.plan.drop_hz)
        if off_hz and off_hz.issuperset(plan.weak_hz):  # Devices have yet to follow: nothing new to advise.
            keep_hz = [hz for hz in plan.keep_hz if hz not in off_hz]
            plan = ChannelPlan(region=plan.region, devices=plan.devices, keep_hz=keep_hz)
        shown = _as_message(plan)
        shown.region_config_id = config_id
        shown.weak.extend(each for each in self.weak if each.gateway in group.gateways)
        drop_hz = off_hz.union(plan.drop_hz)
        shown.unproven_devices = sum(
            sum(shares.get(hz, 0.0) for hz in drop_hz) > NOTABLE_SHARE for shares in group.unproven
        )
        if rollout is not None and (progress := rollout.progress(self._now)) is not None:
            shown.applied.CopyFrom(progress)
            if off_hz and not plan.weak_hz:
                shown.advice = "No further change is advised."
        return shown


def _obeys_masks(device: Device) -> bool:
    return bool(device.mask.indices) and not device.mask.contradicted and device.status not in TROUBLE


def _as_message(plan: ChannelPlan) -> pb.ChannelPlan:
    return pb.ChannelPlan(
        region=plan.region,
        devices=plan.devices,
        advice=in_words(plan),
        keep_hz=plan.keep_hz,
        drop_hz=plan.drop_hz,
        before=_figures(plan.before),
        after=_figures(plan.after),
        gaining=plan.gaining,
        losing=plan.losing,
        gains=map(_change, plan.gains),
        losses=map(_change, plan.losses),
        sites=(
            pb.SitePlan(
                gateways=site.gateways,
                devices=site.devices,
                drop_hz=site.drop_hz,
                shared=_figures(site.shared),
                own=_figures(site.own),
            )
            for site in plan.sites
        ),
    )


def _figures(figures: FleetFigures | None) -> pb.PlanFigures | None:
    return pb.PlanFigures(pdr=figures.pdr, ee_bits_per_mj=figures.ee_bits_per_mj) if figures else None


def _change(change: DeviceChange) -> pb.DeviceChange:
    return pb.DeviceChange(
        dev_eui=change.dev_eui, before=_figures(change.before), after=_figures(change.after)
    )
