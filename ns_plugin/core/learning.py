"""What an uplink, and the gap before it, teach about the link, the radio and the channels."""

from ns_plugin.core import caasi
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting, Uplink
from ns_plugin.core.link import Levels
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.policies import BY_NAME

#: Frames between two looks at a device's channel assignment.
ASSIGNMENT_FRAMES = 32
#: A return to full power from less than this below it cannot be told from fading.
VISIBLE_BACKOFF_DB = 4.0


def measure(arms: Arms, uplink: Uplink) -> Levels:
    """Show the uplink to each gateway's state, and return its levels."""
    network, excluded = arms.network, arms.options.excluded_gateways
    sf, backoff_db = arms.region.sfs[uplink.dr], arms.backoff_db(arms.device.session.setting.power)
    levels: dict[str, tuple[float, bool]] = {}
    # A gateway with several antennas is listed once for each; its best one speaks for it.
    receptions = uplink.receptions
    for reception in sorted(receptions, key=lambda r: -r.snr) if len(receptions) > 1 else receptions:
        if reception.gateway not in levels and reception.gateway not in excluded:
            gateway = network.gateway(reception.gateway)
            gateway.hear(uplink.time, reception, uplink.frequency_hz, sf, network.scale)
            snr_db, measured = gateway.snr_db(reception)
            levels[reception.gateway] = (snr_db + backoff_db, measured)
    return levels


def learn(
    arms: Arms, uplink: Uplink, levels: Levels, before: Setting, during_gap: Setting, outcome: Outcome
) -> None:
    """`before` was the setting of the previous uplink that we heard."""
    device, link, session = arms.device, arms.device.link, arms.device.session
    if arms.options.excluded_gateways:
        link.forget(arms.options.excluded_gateways)
    if device.calibrated and not session.certain:
        return  # one of two settings is in use, and a command is about to settle which
    if session.certain and not device.calibrated:
        device.calibrated = True
        link.loosen(10.0)
    elif session.certain and link.paths and _watch_power(arms, levels, before):
        return
    setting = session.setting
    lost = 0 if session.unproven_mask else outcome.lost
    link.hear(levels, arms.need_db(setting.dr, setting.power), setting.nb_trans)
    if lost:
        link.lose(lost, arms.need_db(during_gap.dr, during_gap.power), during_gap.nb_trans)
    if session.certain:
        policy = BY_NAME[arms.options.policy]
        if lost:
            policy.credit(arms, during_gap, 0, lost)
        policy.credit(arms, setting, 1, 0)
    if link.paths and device.sdk is None:
        _survey(arms, uplink, levels)


def _watch_power(arms: Arms, levels: Levels, before: Setting) -> bool:
    """True when the device turns out not to emit what `levels` assumed."""
    device, watch, session = arms.device, arms.device.power, arms.device.session
    backoff_db, ceiling_dbm = arms.backoff_db(session.setting.power), arms.ceiling_dbm
    if not backoff_db:
        watch.trial, watch.evidence = 0, 0.0
        return False
    if before.power != session.setting.power and not arms.backoff_db(before.power) and not watch.truce:
        watch.start_trial(device.link)
    if watch.trial:
        watch.judge_step(device.link, levels, backoff_db, ceiling_dbm)
        return arms.ceiling_dbm != ceiling_dbm
    if backoff_db >= VISIBLE_BACKOFF_DB and watch.sees_reset(device.link, levels, backoff_db):
        session.setting = session.setting._replace(power=0)
        return True
    return False


def _survey(arms: Arms, uplink: Uplink, levels: Levels) -> None:
    device = arms.device
    cell = device.link.paths[0].gateway
    level = levels.get(cell) or max(levels.values(), default=None)
    if level is not None:
        device.survey.record(uplink.frequency_hz, level[0])
    if device.link.frames % ASSIGNMENT_FRAMES:
        return
    load, held = arms.network.gateway(cell).channels, device.assignment
    if not device.survey.ready(len(load)):
        return
    if held is None or held.gateway != cell or caasi.has_drifted(device.survey, held, load):
        assign(arms)


def assign(arms: Arms, channels_hz: tuple[int, ...] = ()) -> None:
    """Give the device `channels_hz`, or else the best that are left, without moving any other device."""
    device, network = arms.device, arms.network
    if (held := device.assignment) is not None:
        _add_load(network.gateway(held.gateway).channels, held.channels_hz, -1)
    cell = device.link.paths[0].gateway
    load = network.gateway(cell).channels
    with_cell = bool(channels_hz)
    if with_cell:
        _add_load(load, channels_hz, 1)
    else:
        channels_hz = caasi.place(
            device.survey, load, max(arms.options.channel_group, arms.region.min_channels)
        )
    sfs = caasi.usable_sfs(device.link, arms.region.sfs)
    device.assignment = caasi.Assignment(cell, channels_hz, sfs, device.survey.level_db, with_cell)


def _add_load(load: dict[int, int], channels_hz: tuple[int, ...], devices: int) -> None:
    for hz in channels_hz:
        load[hz] = max(0, load.get(hz, 0) + devices)
