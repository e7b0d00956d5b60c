"""Channel plans that `cdlora channels` has written to ChirpStack's files: who follows them, and the gain."""

import contextlib
import time
from collections import defaultdict

import msgspec
from msgspec import Struct

from ns_plugin.control.devices import timestamp
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import REGIONS, Device, Status
from ns_plugin.core.channel_mask import Reading
from ns_plugin.core.channel_survey import reading
from ns_plugin.core.radio import megahertz
from ns_plugin.errors import InputError
from ns_plugin.store.codec import Record
from ns_plugin.store.store import Store

MOST_PLANS, MOST_CHANNELS, MOST_ID_CHARS = 64, 96, 200
#: Devices that are listed for each thing that they wait for.
MOST_LISTED = 5000
#: A plan that is undone, and for which no device waits, is shown for this long.
UNDONE_SHOWN_S = 7 * 86_400
#: The gain is measured once there are this many frames on each side of the change.
LEAST_FRAMES = 100
#: The clocks of ChirpStack and of the service may differ by this much.
CLOCK_SLACK_S = 300.0

NEXT_UPLINK = "their next uplink, once ChirpStack has been restarted"
ANSWER = "ChirpStack's restart, and then a downlink that they hear and accept"
JOIN = "a new join, as ChirpStack sends no more LinkADRReq after their refusals"
ADR_ACK_REQ = "their next ADRACKReq, which follows 64 uplinks with no downlink, or else a new join"
JOIN_ALONE = "a new join, as they get regular downlinks or have ADR off, and so send no ADRACKReq"


class AppliedPlan(Struct):
    config_id: str
    region: str
    drop_hz: list[int]
    keep_hz: list[int]
    masked_extra_hz: list[int]
    #: When it was applied, or if `undone`, when that was.
    time: float
    undone: bool = False


async def read_applied(store: Store) -> list[AppliedPlan]:
    plans = []
    for raw in await store.channel_plans():
        with contextlib.suppress(msgspec.DecodeError):
            plans.append(msgspec.json.decode(raw, type=AppliedPlan))
    return sorted((plan for plan in plans if plan.region in REGIONS), key=lambda plan: plan.config_id)


async def note_applied(store: Store, request: pb.NoteChannelPlanRequest) -> None:
    config_id, lists = request.region_config_id, (request.drop_hz, request.keep_hz, request.masked_extra_hz)
    if request.region not in REGIONS:
        raise InputError(f"the region is {request.region[:40]!r}: use one of {', '.join(REGIONS)}")
    if not request.drop_hz:
        raise InputError("drop_hz is empty: give the channels that the plan takes out")
    if len(config_id) > MOST_ID_CHARS or max(map(len, lists)) > MOST_CHANNELS:
        raise InputError(
            f"give an id of up to {MOST_ID_CHARS} characters, and up to {MOST_CHANNELS} channels"
        )
    known = {plan.config_id: plan for plan in await read_applied(store)}
    if len(known) >= MOST_PLANS and config_id not in known:
        raise InputError(f"plans are kept for at most {MOST_PLANS} region configurations")
    drop_hz, keep_hz, masked_hz = map(sorted, lists)
    plan = AppliedPlan(config_id, request.region, drop_hz, keep_hz, masked_hz, time.time(), request.undone)
    if (old := known.get(config_id)) and (old.drop_hz, old.undone) == (plan.drop_hz, plan.undone):
        plan.time = old.time
    await store.set_channel_plan(config_id, msgspec.json.encode(plan))


async def still_applied(store: Store) -> list[str]:
    """What an operator who takes cdlora out should know."""
    return [
        f"the channel plan for {plan.config_id} stays in ChirpStack's region file, with "
        f"{megahertz(plan.drop_hz)} off: it needs no service, and `cdlora channels --undo DIR` takes it out"
        for plan in await read_applied(store)
        if not plan.undone
    ]


class Rollout:
    """`add` each device of the plan's region configuration, then ask for its `progress`."""

    def __init__(self, plan: AppliedPlan) -> None:
        self.plan = plan
        self._done = 0
        self._waiting: dict[str, pb.Waiting] = defaultdict(pb.Waiting)
        self._before: list[Reading] = []
        self._after: list[Reading] = []

    def add(self, dev_eui: str, record: Record) -> None:
        device, mask = record.device, record.device.mask
        if not self._follows(device):
            waiting = self._waiting[self._waits_for(device)]
            waiting.count += 1
            if waiting.count <= MOST_LISTED:
                waiting.devices.add(id=dev_eui, name=record.origin.name)
            return
        self._done += 1
        if mask.at_change and mask.before_change and mask.at_change.time > self.plan.time - CLOCK_SLACK_S:
            self._before.append(mask.before_change)
            self._after.append(reading(device).since(mask.at_change))

    def progress(self, now: float) -> pb.AppliedPlan | None:
        plan = self.plan
        if plan.undone and not self._waiting and now > plan.time + UNDONE_SHOWN_S:
            return None
        shown = pb.AppliedPlan(
            drop_hz=plan.drop_hz,
            masked_extra_hz=plan.masked_extra_hz,
            time=timestamp(plan.time),
            undone=plan.undone,
            devices=self._done + sum(waiting.count for waiting in self._waiting.values()),
            done=self._done,
        )
        for waits_for, waiting in sorted(self._waiting.items(), key=lambda item: -item[1].count):
            waiting.waits_for = waits_for
            waiting.devices.sort(key=lambda named: named.id)
            shown.waiting.append(waiting)
        before, after = _measured(self._before), _measured(self._after)
        if before and after and not plan.undone:
            shown.MergeFrom(pb.AppliedPlan(before=before, after=after))
        return shown

    def _follows(self, device: Device) -> bool:
        plan, indices = self.plan, device.mask.indices
        hops_hz = () if device.sdk is not None else device.survey.channels
        uses = [hz in hops_hz for hz in plan.drop_hz]
        if plan.undone:
            return all(uses) or len(indices) >= len(plan.keep_hz) + len(plan.drop_hz)
        if not indices:  # A join gives a device its channels, and ChirpStack then has no mask to send.
            return (device.mask.joined or 0.0) > plan.time and not any(uses)
        return len(indices) <= len(plan.keep_hz) and not any(uses)

    def _waits_for(self, device: Device) -> str:
        if device.status is Status.LOCKED_OUT:
            return JOIN
        if self.plan.undone and self.plan.masked_extra_hz:
            return JOIN_ALONE if device.session.confirms or device.status is Status.ADR_OFF else ADR_ACK_REQ
        return NEXT_UPLINK if device.time < self.plan.time else ANSWER


def _measured(readings: list[Reading]) -> pb.PlanFigures | None:
    received, battery_mj = sum(each.received for each in readings), sum(each.battery_mj for each in readings)
    frames = received + sum(each.lost for each in readings)
    if frames < LEAST_FRAMES or battery_mj <= 0:
        return None
    ee = sum(each.bits for each in readings) / battery_mj
    return pb.PlanFigures(pdr=received / frames, ee_bits_per_mj=ee, frames=frames)
