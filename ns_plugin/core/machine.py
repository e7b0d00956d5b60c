"""The core's one entry point: apply an event to a device."""

from ns_plugin.core import commands, energy, learning, steering
from ns_plugin.core.arms import Arms
from ns_plugin.core.counters import NEXT, Order, classify
from ns_plugin.core.events import Downlink, Event, Join, Setting, Uplink
from ns_plugin.core.network import Network
from ns_plugin.core.options import Options
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.regions import Region
from ns_plugin.core.sdk import inbox, serving
from ns_plugin.core.state import Device, Session, Status

#: A device that hops over a whole fixed plan is heard one time in eight; it does not send this
#: many frames in a row to the gateway's channels by chance.
MASK_PROOF_FRAMES = 4
#: After an uplink that we cannot steer, the device stays with stock ADR for this many frames.
UNSUPPORTED_FRAMES = 32
RECENT_FRAMES = 100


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


def _join(device: Device, join: Join, outcome: Outcome) -> None:
    if join.time <= device.time:
        outcome.duplicate = True
        return
    _start_session(device, Session(join.dev_addr, from_join=True, certain=True), outcome)
    device.time = join.time


def _start_session(device: Device, session: Session, outcome: Outcome) -> None:
    energy.settle(device, outcome)
    commands.abandon(device, outcome)
    device.session, device.lead = session, 0
    if device.sdk is not None:
        serving.new_session(device.sdk)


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
    if region is not None and device.session.f_cnt >= 0 and device.session.setting.dr <= region.max_dr:
        commands.see_downlink(device, downlink, outcome)
        energy.charge_downlink(Arms(device, region, options, network), downlink, outcome)


def _uplink(
    device: Device,
    uplink: Uplink,
    region: Region | None,
    options: Options,
    network: Network,
    outcome: Outcome,
) -> None:
    order, gap = classify(device, uplink)
    if order is not NEXT or device.session.f_cnt < 0:
        if order is Order.STALE:
            outcome.duplicate = True
            return
        _renumber(device, uplink, region, order, outcome)
    blind = gap > 0 and device.time < max(device.blind_until, network.blind_until) <= uplink.time
    if blind or (uplink.mac is None and device.session.certain):
        _doubt_what_was_missed(device, uplink)
    energy.settle(device, outcome)
    before = device.session.setting
    during_gap = commands.see_uplink(device, uplink, gap, outcome)
    control = inbox.read(device, uplink, region) if uplink.f_port == options.control_port else None
    if control is None and uplink.payload_size != device.payload_size:
        _note_payload(device, uplink)
    if region is None or uplink.unsupported or uplink.dr >= len(region.sfs):
        outcome.unsupported = uplink.unsupported or ("unknown_region" if region is None else "data_rate")
        _count_frames(device, uplink, gap, blind, network, outcome)
        _leave_to_stock(device, uplink, outcome)
        return
    if during_gap.dr >= len(region.sfs):
        during_gap = device.session.setting
    arms = Arms(device, region, options, network)
    if control is not None:
        inbox.take(arms, uplink, control, outcome)
    sdk = device.sdk
    if sdk is not None:
        serving.track_setting(device, sdk, uplink)
    levels = learning.measure(arms, uplink, gap)
    _count_frames(device, uplink, gap, blind, network, outcome)
    if region.fixed_plan:
        _watch_channel_mask(device.session, before, gap)
    if control is None:
        outcome.bits = 8 * uplink.payload_size
        device.totals.bits += outcome.bits
    if device.debt:
        device.debt = max(0.0, device.debt - (1 + outcome.lost) * options.commands_per_100 / 100)
    if sdk is not None and sdk.self_steered:
        serving.see_self_steered(arms, sdk, uplink, levels, outcome)
    else:
        learning.learn(arms, uplink, levels, before, during_gap, outcome)
        energy.charge_uplink(arms, uplink, during_gap, outcome)
        steering.steer(arms, uplink, outcome)
    if sdk is not None:
        serving.serve(arms, sdk, uplink, levels, outcome)


def _renumber(device: Device, uplink: Uplink, region: Region | None, order: Order, outcome: Outcome) -> None:
    """The first uplink that we see in a run of frame counters."""
    outcome.restarted = order is not Order.NEXT
    if order is Order.RESTARTED:
        _start_session(device, Session(), outcome)
    session = device.session
    if order is Order.RENUMBERED:
        commands.abandon(device, outcome)
        session.directive = None
        session.next_decision = session.next_command = 0
        if device.sdk is not None:
            serving.renumbered(device.sdk)
    else:
        session.setting = session.believed = Setting(uplink.dr, 0, 1)
        session.unproven_mask = MASK_PROOF_FRAMES if region is not None and region.fixed_plan else 0
        if not session.from_join:
            commands.lose_track(device)
    session.dev_addr = uplink.dev_addr
    session.downlink_f_cnt = session.heard_downlink_f_cnt = uplink.f_cnt


def _doubt_what_was_missed(device: Device, uplink: Uplink) -> None:
    """Unless our lease held all the while, a LinkADRReq may have come and gone unseen."""
    lease = device.session.directive
    if lease is None or uplink.f_cnt > lease.until or device.command is not None or device.session.request:
        device.session.request = None
        commands.lose_track(device)
    device.session.downlink_f_cnt = device.session.heard_downlink_f_cnt = uplink.f_cnt - 1


def _note_payload(device: Device, uplink: Uplink) -> None:
    size = uplink.payload_size
    device.abilities.largest_payload = max(device.abilities.largest_payload, size)
    device.payload_size += (size - device.payload_size) / min(device.totals.received + 1, 16)


def _count_frames(
    device: Device, uplink: Uplink, gap: int, blind: bool, network: Network, outcome: Outcome
) -> None:
    """Count the uplink, and split the gap before it by cause."""
    gateway = network.gateway(device.link.paths[0].gateway) if device.link.paths else None
    if blind:
        outcome.unobserved = gap
    elif gap:
        down_s = gateway.outage_s(device.time, uplink.time) if gateway else 0.0
        # We cannot tell when each frame was sent, so the benefit of the doubt goes to the link.
        share = 2 * down_s / (uplink.time - device.time) if down_s else 0.0
        outcome.outage = gap if share >= 1 else round(gap * share)
        outcome.lost = gap - outcome.outage
    if gateway is not None:
        if device.gateway_frames and (between := gateway.frames - device.gateway_frames) > 0:
            gateway.crowd += 0.05 * ((between if between < 10 else 10) - gateway.crowd)
        device.gateway_frames = gateway.frames
    totals = device.totals
    if totals.received:
        each_s = (uplink.time - device.time) / (gap + 1)
        device.interval_s += (each_s - device.interval_s) / (1 if each_s > device.interval_s else 16)
    outcome.received = 1
    totals.received += 1
    totals.lost += outcome.lost
    frames = totals.received + totals.lost
    weight = 1 / (frames if frames < RECENT_FRAMES else RECENT_FRAMES)
    recent = totals.recent_pdr * (1 - weight) ** outcome.lost
    totals.recent_pdr = recent + weight * (1 - recent)
    device.session.f_cnt, device.time = uplink.f_cnt, uplink.time


def _watch_channel_mask(session: Session, before: Setting, gap: int) -> None:
    """A device that has backed off all the way turns every channel of the band back on."""
    backed_off = gap >= commands.ACK_LIMIT or session.setting.dr == 0 < before.dr
    if gap and (session.unproven_mask or backed_off):
        session.unproven_mask = MASK_PROOF_FRAMES
    elif session.unproven_mask:
        session.unproven_mask -= 1


def _leave_to_stock(device: Device, uplink: Uplink, outcome: Outcome) -> None:
    device.session.next_command = uplink.f_cnt + UNSUPPORTED_FRAMES
    steering.release(device, Status.UNSUPPORTED, outcome)
