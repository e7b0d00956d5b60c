"""The best set of channels for a fleet that must share one: what to drop, and what that would bring.

Only channels that some gateway's verdict calls weak are considered, so a healthy network gets no advice.
Each set is then judged by the devices' own beliefs, in which another gateway may make up the loss, and
with the collisions of the same traffic on fewer channels.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from copy import deepcopy
from math import inf, log
from statistics import fmean
from typing import NamedTuple
from zlib import crc32

import numpy as np
from msgspec import Struct, structs

from ns_plugin.core.arms import Arms
from ns_plugin.core.calibration import Correction
from ns_plugin.core.channel_avoidance import Avoidance
from ns_plugin.core.channel_quality import Arrivals
from ns_plugin.core.channel_survey import find_weak_channels, forget_channels
from ns_plugin.core.network import Network
from ns_plugin.core.policies.bayes import Costs
from ns_plugin.core.radio import megahertz
from ns_plugin.core.regions import Region
from ns_plugin.core.traffic import Traffic

#: A weak channel is dropped only once this many frames were due on it.
ENOUGH_FRAMES = 24
#: A point of delivery is worth this share of efficiency; and the least gain, in that share, that is advised.
POINT_WORTH, LEAST_GAIN = 0.05, 0.08
#: No plan may cost more delivery than this, unless what is left meets the target. Devices that can drop
#: their repeats aim at the target, and may have been above it.
MOST_PDR_COST = 0.005
#: A device is counted as gaining or losing if its figures change by this share.
NOTABLE_GAIN = 0.05
#: The devices whose figures are predicted: in all, and at least for each site.
SAMPLE, LEAST_SAMPLE = 400, 20
MOST_CANDIDATES, DEVICES_NAMED = 8, 5


class FleetFigures(Struct, frozen=True):
    pdr: float
    ee_bits_per_mj: float


class DeviceChange(Struct, frozen=True):
    dev_eui: str
    before: FleetFigures
    after: FleetFigures


class SitePlan(Struct, frozen=True):
    """Gateways that find the same channels weak, and what a plan of their own would give their devices."""

    gateways: list[str]
    devices: int
    drop_hz: list[int]
    shared: FleetFigures
    own: FleetFigures


class ChannelPlan(Struct, kw_only=True):
    """With nothing in `drop_hz` it advises no change. Figures are predictions, absent if nothing is weak."""

    region: str
    devices: int
    keep_hz: list[int]
    drop_hz: list[int] = []
    #: Channels that are weak at some gateway; and if any of those is kept, why.
    weak_hz: list[int] = []
    reason: str = ""
    before: FleetFigures | None = None
    after: FleetFigures | None = None
    #: How many devices gain and lose, and those that do so most.
    gaining: int = 0
    losing: int = 0
    gains: list[DeviceChange] = []
    losses: list[DeviceChange] = []
    sites: list[SitePlan] = []


class _Candidate(NamedTuple):
    rank: int
    dev_eui: str
    arms: Arms
    steered: bool


class _Site(Struct):
    """The gateways that find the same channels weak, and the devices that they hear best."""

    gateways: set[str] = set()
    devices: int = 0
    sample: list[_Candidate] = []


class _Predicted(NamedTuple):
    """A sampled device that represents `devices` of its site. The other fields are their sums per second."""

    dev_eui: str
    devices: float
    frames: float
    delivered: float
    bits: float
    battery_mj: float


class ChannelPlanner:
    """`add` each device of one region configuration, then ask for the `plan`."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._sites: defaultdict[frozenset[int], _Site] = defaultdict(_Site)
        self._in_use: set[int] = set()
        #: Weak frequency -> a weight for the devices that it harms; and those with enough evidence to drop.
        self._harm: defaultdict[int, float] = defaultdict(float)
        self._proven: set[int] = set()
        self._avoidance = Avoidance(region)
        self._predictions: dict[tuple[frozenset[int], frozenset[int]], list[_Predicted]] = {}

    def add(self, dev_eui: str, arms: Arms, steered: bool) -> None:
        """A device that is `steered` is expected to get its best setting, and any other to keep its own."""
        device = arms.device
        if not device.link.paths or device.session.setting.dr > self._region.max_dr:
            return
        name = device.link.paths[0].gateway
        gateway, hops_hz = arms.network.gateways.get(name), device.survey.channels
        arrivals = Arrivals() if gateway is None else gateway.arrivals
        self._in_use.update([hz for hz in hops_hz.keys() - self._in_use if not arrivals.is_unused(hz)])
        weak_hz, knows_all = arrivals.weak_hz, 0 < len(device.mask.indices) <= len(hops_hz)
        for hz in weak_hz.intersection(hops_hz) if knows_all else weak_hz:
            row = arrivals.evidence(hz)
            self._harm[hz] += 2 - row.share
            if row.due >= ENOUGH_FRAMES:
                self._proven.add(hz)
        if weak_hz:
            self._avoidance.add(device, weak_hz)
        site = self._sites[weak_hz]
        site.gateways.add(name)
        site.devices += 1
        site.sample.append(_Candidate(crc32(dev_eui.encode()), dev_eui, arms, steered))
        if len(site.sample) > 2 * SAMPLE:
            site.sample = _first(site.sample, SAMPLE)

    def plan(self) -> ChannelPlan:
        devices, weak_hz = sum(site.devices for site in self._sites.values()), sorted(self._harm)
        in_use = sorted({*self._in_use, *weak_hz} - {0})
        plan = ChannelPlan(region=self._region.name, devices=devices, keep_hz=in_use, weak_hz=weak_hz)
        if not weak_hz:
            return plan
        for site in self._sites.values():
            site.sample = _first(site.sample, max(LEAST_SAMPLE, SAMPLE // len(self._sites)))
        avoided_hz = self._avoidance.channels_hz()
        self._proven -= avoided_hz
        options, barred = self._options(self._proven, in_use)
        drop_hz = self._best(self._sites, options)
        before, after = self._predict(self._sites, frozenset()), self._predict(self._sites, drop_hz)
        plan.drop_hz, plan.keep_hz = sorted(drop_hz), [hz for hz in in_use if hz not in drop_hz]
        plan.before, plan.after = _figures(before), _figures(after)
        _name_devices(plan, before, after)
        plan.sites = self._site_plans(drop_hz, in_use)
        if avoided_hz:
            plan.reason = "some devices keep to the default channels, and the others find the rest sound"
        elif len(drop_hz) < len(weak_hz):
            plan.reason = (
                "more uplinks are needed to be sure"
                if len(self._proven) < len(weak_hz)
                else barred or "the fleet as a whole would gain too little"
            )
        return plan

    def _options(self, weak_hz: Collection[int], in_use: Collection[int]) -> tuple[list[frozenset[int]], str]:
        """Ever larger sets to drop, the worst channel first; and the rule that keeps one, if any does."""
        options: list[frozenset[int]] = []
        kept, barred = set(in_use), ""
        for hz in sorted(weak_hz, key=lambda hz: (-self._harm[hz], hz)):
            if len(kept) <= self._region.min_channels:
                barred = f"a device must keep {self._region.min_channels} channels"
            elif self._band(hz) not in map(self._band, kept - {hz}):
                barred = "each duty-cycle band must keep a channel, or devices could send less"
            else:
                kept.remove(hz)
                options.append(frozenset(in_use) - kept)
        return options[: MOST_CANDIDATES - 1] + options[MOST_CANDIDATES - 1 :][-1:], barred

    def _band(self, hz: int) -> int:
        return sum(hz >= edge for edge in self._region.sub_band_edges_hz)

    def _best(self, sites: Collection[frozenset[int]], options: Iterable[frozenset[int]]) -> frozenset[int]:
        before = _figures(self._predict(sites, frozenset()))
        targets = [each.arms.options.target_pdr for site in sites for each in self._sites[site].sample]
        best, most, least_pdr = frozenset[int](), LEAST_GAIN, min(before.pdr, fmean(targets)) - MOST_PDR_COST
        for drop_hz in options:
            after = _figures(self._predict(sites, drop_hz))
            if (gain := _gain(before, after)) > most and after.pdr >= least_pdr:
                best, most = drop_hz, gain
        return best

    def _site_plans(self, shared_hz: frozenset[int], in_use: Collection[int]) -> list[SitePlan]:
        plans = []
        for weak_hz, site in self._sites.items() if len(self._sites) > 1 else ():
            own_hz = self._best([weak_hz], self._options(weak_hz & self._proven, in_use)[0])
            shared, own = (_figures(self._predict([weak_hz], drop_hz)) for drop_hz in (shared_hz, own_hz))
            if _gain(shared, own) > LEAST_GAIN:
                plans.append(SitePlan(sorted(site.gateways), site.devices, sorted(own_hz), shared, own))
        return sorted(plans, key=lambda plan: -plan.devices * _gain(plan.shared, plan.own))

    def _predict(self, sites: Iterable[frozenset[int]], drop_hz: frozenset[int]) -> list[_Predicted]:
        found = []
        for weak_hz in sites:
            if (weak_hz, drop_hz) not in self._predictions:
                site = self._sites[weak_hz]
                weight = site.devices / len(site.sample)
                self._predictions[weak_hz, drop_hz] = [_predict(c, weight, drop_hz) for c in site.sample]
            found += self._predictions[weak_hz, drop_hz]
        return found


def in_words(plan: ChannelPlan) -> str:
    if not plan.weak_hz:
        return "No channel is weak, so no change is advised."
    kept = f"{megahertz(set(plan.weak_hz) - set(plan.drop_hz))} should stay: {plan.reason}."
    if not plan.drop_hz:
        return f"No change is advised. {kept}"
    advice = f"Advice: drop {megahertz(plan.drop_hz)}, which leaves {len(plan.keep_hz)} channels."
    return f"{advice} {kept}" if plan.reason else advice


def _first(sample: list[_Candidate], size: int) -> list[_Candidate]:
    return sorted(sample, key=lambda candidate: candidate[:2])[:size]


def _predict(candidate: _Candidate, devices: float, drop_hz: frozenset[int]) -> _Predicted:
    arms = _without(candidate.arms, drop_hz)
    device, setting = arms.device, arms.device.session.setting
    if candidate.steered:
        setting = min(Costs(arms).search(inf), default=(inf, setting))[1]
    frames = devices / max(1.0, device.timing.interval_s or device.interval_s or 3600.0)
    delivered = frames * arms.delivery(setting)
    bits = 8 * max(1.0, device.payload_size) * delivered
    return _Predicted(candidate.dev_eui, devices, frames, delivered, bits, frames * arms.energy_mj(setting))


def _without(arms: Arms, drop_hz: frozenset[int]) -> Arms:
    """A copy of the device and its gateways, up to date with their verdicts, that lacks these channels."""
    old, network = arms.device, Network()
    device = structs.replace(
        old,
        link=deepcopy(old.link),
        survey=structs.replace(old.survey, channels=dict(old.survey.channels)),
        calibration=deepcopy(old.calibration),
        mask=structs.replace(old.mask),
        assignment=None,
    )
    for path in device.link.paths:
        if (gateway := arms.network.gateways.get(path.gateway)) is not None:
            crowding = len(gateway.channels) / max(1, len(gateway.channels.keys() - drop_hz))
            network.gateways[path.gateway] = structs.replace(
                gateway, traffic=_crowded(gateway.traffic, crowding)
            )
    copy = Arms(device, arms.region, arms.options, network, arms.correction)
    if device.sdk is None:
        find_weak_channels(copy)
        if gone := device.survey.channels.keys() & drop_hz:
            weak_share = len(gone & device.link.weak_hz) / len(device.survey.channels)
            correction = arms.correction or device.calibration.correction or Correction()
            forget_channels(copy, gone)
            # Transmissions lost for no known reason cannot be told from those lost on the weak channels.
            copy.correction = structs.replace(
                correction, copy_loss=max(0.0, correction.copy_loss - weak_share)
            )
    return copy


def _crowded(traffic: Traffic, factor: float) -> Traffic:
    """The traffic on fewer channels. It keeps repeats that the plan would end, so collisions err high."""
    if factor <= 1:
        return traffic
    rates = np.frombuffer(traffic.rates, "<f4") * factor
    return structs.replace(traffic, rates=rates.astype("<f4").tobytes())


def _figures(predictions: Sequence[_Predicted]) -> FleetFigures:
    pdr = sum(each.delivered for each in predictions) / sum(each.frames for each in predictions)
    bits, battery_mj = sum(each.bits for each in predictions), sum(each.battery_mj for each in predictions)
    return FleetFigures(pdr, bits / battery_mj)


def _gain(before: FleetFigures, after: FleetFigures) -> float:
    ratio = (after.ee_bits_per_mj + 1e-9) / (before.ee_bits_per_mj + 1e-9)
    return log(ratio) + 100 * POINT_WORTH * (after.pdr - before.pdr)


def _name_devices(plan: ChannelPlan, before: Sequence[_Predicted], after: Sequence[_Predicted]) -> None:
    changes = []
    for old, new in zip(before, after, strict=True):
        change = DeviceChange(old.dev_eui, _figures([old]), _figures([new]))
        changes.append((_gain(change.before, change.after), old.devices, change))
    changes.sort(key=lambda item: -item[0])
    gains = [item for item in changes if item[0] > NOTABLE_GAIN]
    losses = [item for item in reversed(changes) if item[0] < -NOTABLE_GAIN]
    plan.gaining, plan.losing = (round(sum(item[1] for item in side)) for side in (gains, losses))
    plan.gains, plan.losses = ([item[2] for item in side[:DEVICES_NAMED]] for side in (gains, losses))
