"""What an uplink, and the gap before it, teach about the link, the radio and the channels."""

from math import sqrt
from operator import attrgetter

from ns_plugin.core import caasi
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting, Uplink
from ns_plugin.core.forecast import collision
from ns_plugin.core.link import Levels, Link
from ns_plugin.core.network import Network
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.policies import BY_NAME
from ns_plugin.core.state import Device
from ns_plugin.core.transmitter import transmitter

#: Frames between two tries at giving a device its channels, and between two looks at them after that.
ASSIGNMENT_FRAMES, REVIEW_FRAMES = 32, 128
#: A return to full power from less than this below it cannot be told from fading.
VISIBLE_BACKOFF_DB = 4.0
#: Frames between two looks at the collisions that a device should expect.
COLLISION_FRAMES = 32
#: The most lost frames that are taken to have been on the air like the one that ends their gap.
MAX_UNHEARD = 3
#: Most changes of power come in a device's first frames, and not all from us.
YOUNG_FRAMES = 48
_SNR = attrgetter("snr")


def measure(arms: Arms, uplink: Uplink, gap: int = 0) -> Levels:
    """Show the uplink, which follows `gap` missing frames, to each gateway's state, and return its levels."""
    network, excluded, setting = arms.network, arms.options.excluded_gateways, arms.device.session.setting
    sf, backoff_db = arms.region.sfs[uplink.dr], arms.transmitter.backoffs_db[setting.power]
    copies = network.scale * setting.nb_trans * (1 + gap if gap <= MAX_UNHEARD else 1)
    levels: dict[str, tuple[float, bool]] = {}
    # A gateway with several antennas is listed once for each; its best one speaks for it.
    receptions = uplink.receptions
    complete_since = max(network.blind_until, network.replayed_until, arms.device.blind_until)
    for reception in sorted(receptions, key=_SNR, reverse=True) if len(receptions) > 1 else receptions:
        name = reception.gateway
        if name not in levels and name not in excluded:
            snr_db, measured = network.gateway(name).hear(uplink, reception, sf, copies, complete_since)
            levels[name] = (snr_db + backoff_db, measured)
    return levels


def learn(
    arms: Arms, uplink: Uplink, levels: Levels, before: Setting, during_gap: Setting, outcome: Outcome
) -> None:
    """`before` was the setting of the previous uplink that we heard."""
    device, options = arms.device, arms.options
    link, session = device.link, device.session
    if options.excluded_gateways:
        link.forget(options.excluded_gateways)
    if session.certain:
        if not device.calibrated:
            device.calibrated = True
            link.loosen(10.0)
            device.power.follow("")
        if _watch_power(arms, uplink, levels):
            return
    elif device.calibrated:
        return  # one of two settings is in use, and a command is about to settle which
    setting, lost = session.setting, 0 if session.unproven_mask else outcome.lost
    if lost and link.paths:
        _expect_collisions(arms, during_gap)
        link.lose(lost, arms.need_db(during_gap.dr, during_gap.power), during_gap.nb_trans, levels)
    if setting.dr > before.dr:
        link.speed_up(setting.dr - before.dr)
    if setting != before or link.frames < COLLISION_FRAMES or not link.frames % COLLISION_FRAMES:
        _expect_collisions(arms, setting)
    link.hear(levels, arms.need_db(setting.dr, setting.power), setting.nb_trans)
    if session.certain:
        credit = BY_NAME[options.policy].credit
        if lost:
            credit(arms, during_gap, 0, lost)
        credit(arms, setting, 1, 0)
    if link.paths and device.sdk is None:
        _survey(arms, uplink, levels)


def _expect_collisions(arms: Arms, setting: Setting) -> None:
    sf, backoff_db = arms.region.sfs[setting.dr], arms.backoff_db(setting.power)
    for path in arms.device.link.paths:
        path.collision = collision(
            arms.network.collisions(path.gateway).suffered, sf, path.mean_db - backoff_db
        )


def _watch_power(arms: Arms, uplink: Uplink, levels: Levels) -> bool:
    """True when the device turns out not to emit what `levels` assumed."""
    device, radio = arms.device, arms.transmitter
    watch, link, power = device.power, device.link, device.session.setting.power
    cell = link.paths[0].gateway if link.paths else next(iter(levels), "")
    if cell != watch.gateway:
        watch.follow(cell)
    level = levels.get(cell)
    if level is None or not level[1]:
        return False
    backoff_db = radio.backoffs_db[power]
    # The ceiling shows only across a change of power, and we know when one is coming.
    coming = link.frames < YOUNG_FRAMES or (device.commands and uplink.f_cnt <= device.commands[-1].start + 1)
    if (coming or watch.trial) and _hears_all(link, arms.need_db(uplink.dr, power)):
        ceiling_dbm = watch.ceiling_dbm
        reception = max((each for each in uplink.receptions if each.gateway == cell), key=_SNR)
        watch.weigh(reception, radio.asked_db[power], radio.rated_dbm)
        if watch.ceiling_dbm != ceiling_dbm:
            arms.transmitter = transmitter(arms.region, arms.options.radio, watch.ceiling_dbm)
            link.shift(arms.backoff_db(power) - backoff_db)
            link.loosen(2.0)
            return True
    else:
        watch.readings, watch.trial = b"", 0
    if backoff_db < VISIBLE_BACKOFF_DB or watch.trial or not link.paths:
        watch.evidence = 0.0
    elif watch.sees_reset(link, levels, backoff_db):
        device.session.setting = device.session.setting._replace(power=0)
        return True
    return False


def _hears_all(link: Link, need_db: float) -> bool:
    """Near the floor only the strong frames arrive, which makes a step down look smaller than it was."""
    return not link.paths or link.paths[0].mean_db - need_db > 1.5 * sqrt(link.spread_db2)


def _survey(arms: Arms, uplink: Uplink, levels: Levels) -> None:
    device = arms.device
    cell = device.link.paths[0].gateway
    level = levels.get(cell) or max(levels.values(), default=None)
    if level is not None:
        device.survey.record(uplink.frequency_hz, level[0])
    if device.link.frames % (ASSIGNMENT_FRAMES if device.assignment is None else REVIEW_FRAMES):
        return
    load, held = arms.network.gateway(cell).channels, device.assignment
    if not device.survey.ready(len(load)):
        return
    if held is None or held.gateway != cell or caasi.has_drifted(device.survey, held, load):
        assign(arms)


def assign(arms: Arms, channels_hz: tuple[int, ...] = ()) -> None:
    """Give the device `channels_hz`, or else the best that are left, without moving any other device."""
    device, network = arms.device, arms.network
    unassign(device, network)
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


def unassign(device: Device, network: Network) -> None:
    """Take the device off its gateway's channels. Call this before dropping a device's state."""
    if (held := device.assignment) is not None:
        _add_load(network.gateway(held.gateway).channels, held.channels_hz, -1)
        device.assignment = None


def _add_load(load: dict[int, int], channels_hz: tuple[int, ...], devices: int) -> None:
    for hz in channels_hz:
        total = load.get(hz, 0) + devices
        load[hz] = total if total > 0 else 0
