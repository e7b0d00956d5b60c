"""The core's one entry point: apply an event to a device."""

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
from ns_plugin.core.counters import NEXT, Order, classify
from ns_plugin.core.events import Downlink, Event, Join, Uplink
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
#: A relay forwards other devices' frames on this FPort. Its events show no payload, whatever their size.
RELAY_PORT = 226


def step(device: Device, event: Event, region: Region | None, options: Options, network: Network) -> Outcome:
    """Update `device` and `network` in place. Applying an event a second time changes nothing."""
    outcome = Outcome()
    if isinstance(event, Uplink):
        _uplink(device, event, region, options, network, outcome)
    elif isinstance(event, Downlink):
        _downlink(device, event, region, options, network, outcome)
    elif isinstance(event, Join):
        _join(device, event, outcome)
    else:
        device.blind_until = max(device.blind_until, event.time)
    device.totals.battery_mj += outcome.battery_mj
    return outcome


def _uplink(
    device: Device,
    uplink: Uplink,
    region: Region | None,
    options: Options,
    network: Network,
    outcome: Outcome,
) -> None:
    # 1. Place the frame in its session, and find how many are missing before it.
    order, gap = classify(device, uplink)
    if order is Order.STALE:
        outcome.duplicate = True
        return
    device.session.counter_stuck = False
    if order is not NEXT or device.session.f_cnt < 0:
        sessions.follow_counter(device, uplink, region, order, outcome)
    session, is_first = device.session, device.session.f_cnt < 0
    unobserved = gap > 0 and accounting.was_unobserved(device, uplink, network)
    missing = accounting.discount_skipped(device, uplink, gap, outcome)

    # 2. Work out the setting with which it was sent, and the one before it.
    if unobserved or (uplink.mac is None and session.certain):
        sessions.allow_for_unseen_commands(device, uplink)
    energy.settle(device, outcome)
    before = session.setting
    during_gap = commands.see_uplink(device, uplink, missing, outcome)

    # 3. Read the payload: the application's, or a control frame of the node SDK.
    control = inbox.read(device, uplink, region) if uplink.f_port == options.control_port else None
    session.is_relay |= uplink.f_port == RELAY_PORT
    if control is None:
        payloads.see_payload(device, uplink.payload_size)

    # 4. Count what we cannot steer, and leave it to stock ADR.
    if region is None or uplink.unsupported or session.is_relay or uplink.dr >= len(region.sfs):
        accounting.count_frames(device, uplink, missing, unobserved, network, outcome)
        _leave_to_stock(device, uplink, region, outcome)
        return
    if during_gap.dr >= len(region.sfs):
        during_gap = session.setting
    payloads.follow_dwell_time(device, uplink, region)
    arms = outcome.arms = Arms(device, region, options, network)
    channel_survey.follow_mask(arms, uplink)
    sdk = device.sdk
    if control is not None:
        inbox.take(arms, uplink, control, outcome)
        sdk = device.sdk
    if sdk is not None:
        serving.track_setting(device, sdk, uplink)

    # 5. Measure and count.
    levels = learning.measure(arms, uplink, missing)
    accounting.count_frames(device, uplink, missing, unobserved, network, outcome)
    if region.fixed_plan:
        sessions.watch_channel_mask(session, before, missing)
    if control is None:
        outcome.bits = 8 * uplink.payload_size
        device.totals.bits += outcome.bits
    budgets.earn(device, 1 + outcome.lost, options)

    # 6. Learn, charge the energy, and steer. A device that runs the SDK may steer itself.
    if sdk is not None and sdk.self_steered:
        serving.see_self_steered(arms, sdk, uplink, levels, outcome)
    else:
        if is_first:
            learning.review_after_join(arms, uplink, levels)
        learning.learn(arms, uplink, levels, before, during_gap, outcome)
        energy.charge_uplink(arms, uplink, during_gap, outcome)
        steering.steer(arms, uplink, outcome)
    if sdk is not None:
        serving.serve(arms, sdk, uplink, levels, outcome)


def _leave_to_stock(device: Device, uplink: Uplink, region: Region | None, outcome: Outcome) -> None:
    cause = "unknown_region" if region is None else "relay" if device.session.is_relay else "data_rate"
    outcome.unsupported = uplink.unsupported or cause
    device.session.next_command = uplink.f_cnt + UNSUPPORTED_FRAMES
    steering.release(device, Status.UNSUPPORTED, outcome)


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
