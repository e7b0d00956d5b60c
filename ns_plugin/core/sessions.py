"""Where one session or run of frame counters ends and the next begins. No lease or command outlives it."""

from ns_plugin.core import commands, energy, steering
from ns_plugin.core.counters import Order, note_restart
from ns_plugin.core.events import Setting, Uplink
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.regions import Region
from ns_plugin.core.sdk import serving
from ns_plugin.core.state import STEERED, Device, Session, Status

#: A device that hops over a whole fixed plan is heard one time in eight; it does not send this
#: many frames in a row to the gateway's channels by chance.
MASK_PROOF_FRAMES = 4


def start(device: Device, session: Session, outcome: Outcome) -> None:
    """Hand the device to stock ADR, which answers a session's first frame before we could."""
    energy.settle(device, outcome)
    commands.abandon(device, outcome)
    steering.release(device, Status.WAITING if device.status in STEERED else device.status, outcome)
    device.session, device.lead = session, 0
    device.abilities.refused_drs.clear()  # What is legal depends on the session's channels and dwell time.
    if device.sdk is not None:
        serving.new_session(device.sdk)


def follow_counter(
    device: Device, uplink: Uplink, region: Region | None, order: Order, outcome: Outcome
) -> None:
    """Take an uplink that is the first of a run of frame counters, or whose counter has not risen."""
    if order is Order.STUCK:
        device.session.counter_stuck = True
        return
    outcome.restarted = order is not Order.NEXT
    if order is Order.RESTARTED:
        note_restart(device, uplink)
        start(device, Session(), outcome)
    session = device.session
    if order is Order.RENUMBERED:
        commands.abandon(device, outcome)
        session.directive = None
        session.next_decision = session.next_command = 0
        if device.sdk is not None:
            serving.renumbered(device.sdk)
    else:
        commands.begin(device, uplink)
        session.unproven_mask = MASK_PROOF_FRAMES if region is not None and region.fixed_plan else 0
    session.dev_addr = uplink.dev_addr
    session.downlink_f_cnt = session.heard_downlink_f_cnt = uplink.f_cnt


def allow_for_unseen_commands(device: Device, uplink: Uplink) -> None:
    """We missed part of the frame log. Unless our lease held all the while, a LinkADRReq may be in it."""
    lease = device.session.directive
    if lease is None or uplink.f_cnt > lease.until or device.command is not None or device.session.request:
        device.session.request = None
        commands.lose_track(device)
    device.session.downlink_f_cnt = device.session.heard_downlink_f_cnt = uplink.f_cnt - 1


def watch_channel_mask(session: Session, region: Region, before: Setting, missing: int) -> None:
    """In a fixed plan, a device that has backed off all the way turns every channel of the band back on."""
    dr, limits = session.setting.dr, region.dwell_payload_limits
    may_be_slowest = dr == 0 or (limits is not None and dr <= len(limits) and not limits[dr - 1])
    backed_off = (missing >= commands.ACK_LIMIT and may_be_slowest) or dr == 0 < before.dr
    if missing and (session.unproven_mask or backed_off):
        session.unproven_mask = MASK_PROOF_FRAMES
    elif session.unproven_mask:
        session.unproven_mask -= 1
