"""Apply one event to one device. The service, the simulator and replay all call `step`."""

from msgspec import Struct

from ns_plugin.core import (
    accounting,
    budgets,
    channel_survey,
    commands,
    energy,
    learning,
    payloads,
    sessions,
    steering,
)
from ns_plugin.core.accounting import RECENT_FRAMES
from ns_plugin.core.arms import Arms
from ns_plugin.core.counters import NEXT, STALE, Order, classify
from ns_plugin.core.events import RELAY_PORT, Downlink, Event, Join, Setting, Uplink
from ns_plugin.core.link import Levels
from ns_plugin.core.network import Network
from ns_plugin.core.options import Options
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.regions import Region
from ns_plugin.core.sdk import inbox, serving
from ns_plugin.core.sessions import MASK_PROOF_FRAMES
from ns_plugin.core.state import Device, Session, Status

__all__ = ["MASK_PROOF_FRAMES", "RECENT_FRAMES", "step"]

#: After an uplink that we cannot steer, the device stays with stock ADR for this many frames.
UNSUPPORTED_FRAMES = 32


def step(device: Device, event: Event, region: Region | None, options: Options, network: Network) -> Outcome:
    """Update `device` and `network` in place. Applying an event a second time changes nothing.

    The outcome says what to count, and what to write to ChirpStack: the core itself does no I/O.
    """
    outcome = Outcome()
    if isinstance(event, Uplink):
        _UplinkSteps(device, event, options, network, outcome).run(region)
    elif isinstance(event, Downlink):
        _downlink(device, event, region, options, network, outcome)
    elif isinstance(event, Join):
        _join(device, event, outcome)
    else:  # `Blind`: we may have missed events up to this time, so a gap there is not radio loss.
        device.blind_until = max(device.blind_until, event.time)
    device.totals.battery_mj += outcome.battery_mj
    return outcome


class _UplinkSteps(Struct, gc=False):
    """What happens to one uplink. `run` lists the steps, and the fields carry results between them."""

    device: Device
    uplink: Uplink
    options: Options
    network: Network
    outcome: Outcome
    #: It is the first that we see of its session.
    is_first: bool = False
    #: The frames sent since the last one that arrived, and whether we were not listening in between.
    missing: int = 0
    unobserved: bool = False
    #: The settings of the last frame that arrived, and of the missing ones.
    before: Setting = Setting(0, 0, 1)
    during_gap: Setting = Setting(0, 0, 1)
    #: Its payload, if that is a control frame of the node SDK.
    control: inbox.Frame | None = None

    def run(self, region: Region | None) -> None:
        order, gap = classify(self.device, self.uplink)
        if order is STALE:
            self.outcome.duplicate = True
            return
        self.follow_session(region, order, gap)
        self.track_setting()
        self.read_payload(region)
        if region is None or self.is_unsupported(region):
            self.leave_to_stock_adr(region)
            return
        arms = self.find_arms(region)
        self.follow_sdk(arms)
        levels = learning.measure(arms, self.uplink, self.missing)
        self.count_frames(region)
        sdk = self.device.sdk
        if sdk is not None and sdk.self_steered:  # The device chooses its own setting.
            serving.see_self_steered(arms, sdk, self.uplink, levels, self.outcome)
        else:
            self.learn(arms, levels)
            energy.charge_uplink(arms, self.uplink, self.during_gap, self.outcome)
            steering.steer(arms, self.uplink, self.outcome)  # Asks the policy, in `policies/`.
        if sdk is not None:
            serving.serve(arms, sdk, self.uplink, levels, self.outcome)

    def follow_session(self, region: Region | None, order: Order, gap: int) -> None:
        """Place the frame by its counter, and find how many are missing before it."""
        device, uplink = self.device, self.uplink
        device.session.counter_stuck = False
        if order is not NEXT or device.session.f_cnt < 0:
            sessions.follow_counter(device, uplink, region, order, self.outcome)
        self.is_first = device.session.f_cnt < 0
        self.unobserved = gap > 0 and accounting.was_unobserved(device, uplink, self.network)
        self.missing = accounting.discount_skipped(device, uplink, gap, self.outcome)

    def track_setting(self) -> None:
        """Work out its power and repeats, which no frame states, from LinkADRReq and LinkADRAns."""
        device, uplink = self.device, self.uplink
        lacks_frame_log = uplink.mac is None
        if self.unobserved or (lacks_frame_log and device.session.certain):
            sessions.allow_for_unseen_commands(device, uplink)
        energy.settle(device, self.outcome)  # Charges the last frame's repeats.
        self.before = device.session.setting
        self.during_gap = commands.see_uplink(device, uplink, self.missing, self.outcome)

    def read_payload(self, region: Region | None) -> None:
        """Of an application's payload only the size matters: it rules out rates that are too slow."""
        device, uplink = self.device, self.uplink
        if uplink.f_port == self.options.control_port:
            self.control = inbox.read(device, uplink, region)
        device.session.is_relay |= uplink.f_port == RELAY_PORT
        if self.control is None:
            payloads.see_payload(device, uplink.payload_size)

    def is_unsupported(self, region: Region) -> bool:
        uplink = self.uplink
        return bool(uplink.unsupported) or self.device.session.is_relay or uplink.dr >= len(region.sfs)

    def leave_to_stock_adr(self, region: Region | None) -> None:
        device, uplink, outcome = self.device, self.uplink, self.outcome
        accounting.count_frames(device, uplink, self.missing, self.unobserved, self.network, outcome)
        cause = "unknown_region" if region is None else "relay" if device.session.is_relay else "data_rate"
        outcome.unsupported = uplink.unsupported or cause
        device.session.next_command = uplink.f_cnt + UNSUPPORTED_FRAMES
        steering.release(device, Status.UNSUPPORTED, outcome)

    def find_arms(self, region: Region) -> Arms:
        """The settings that the device may be given, under the dwell time and channels that it has now."""
        if self.during_gap.dr >= len(region.sfs):
            self.during_gap = self.device.session.setting
        payloads.follow_dwell_time(self.device, self.uplink, region)
        arms = self.outcome.arms = Arms(self.device, region, self.options, self.network)
        channel_survey.follow_mask(arms, self.uplink)
        return arms

    def follow_sdk(self, arms: Arms) -> None:
        """Take what a device that runs the node SDK says about itself."""
        if self.control is not None:
            inbox.take(arms, self.uplink, self.control, self.outcome)
        if self.device.sdk is not None:
            serving.track_setting(self.device, self.device.sdk, self.uplink)

    def count_frames(self, region: Region) -> None:
        """Count it and the missing ones. Each frame refills the budget for commands a little."""
        device, outcome = self.device, self.outcome
        accounting.count_frames(device, self.uplink, self.missing, self.unobserved, self.network, outcome)
        if region.fixed_plan:
            sessions.watch_channel_mask(device.session, region, self.before, self.missing)
        if self.control is None:
            outcome.bits = 8 * self.uplink.payload_size
            device.totals.bits += outcome.bits
        budgets.refill(device, 1 + outcome.lost, self.options)

    def learn(self, arms: Arms, levels: Levels) -> None:
        """Update the link estimate, and check its predictions against what arrived."""
        if self.is_first:
            learning.review_after_join(arms, self.uplink, levels)
        learning.learn(arms, self.uplink, levels, self.before, self.during_gap, self.outcome)


def _downlink(
    device: Device,
    downlink: Downlink,
    region: Region | None,
    options: Options,
    network: Network,
    outcome: Outcome,
) -> None:
    if downlink.time <= device.downlink_time or downlink.time < device.time:
        outcome.duplicate = True
        return
    device.downlink_time = downlink.time
    device.mask.see_downlink(downlink)
    if downlink.dwell_limited is not None:
        payloads.see_dwell_request(device, downlink)
    if region is not None and device.session.f_cnt >= 0 and device.session.setting.dr <= region.max_dr:
        arms = outcome.arms = Arms(device, region, options, network)
        commands.see_downlink(device, downlink, outcome)
        budgets.see_downlink(arms, downlink)
        energy.charge_downlink(arms, downlink, outcome)


def _join(device: Device, join: Join, outcome: Outcome) -> None:
    if join.time <= device.time:
        outcome.duplicate = True
        return
    sessions.start(device, Session(join.dev_addr, from_join=True, certain=True), outcome)
    device.mask.see_join()
    device.time = join.time
