"""What an uplink, and the gap before it, teach about the link, the radio and the channels."""

from math import sqrt
from operator import attrgetter

from ns_plugin.core import assignment, channel_survey, commands, repeat_check, stuck_snr
from ns_plugin.core.arms import Arms
from ns_plugin.core.assignment import ASSIGNMENT_FRAMES, REVIEW_FRAMES, assign, unassign
from ns_plugin.core.caasi import Survey
from ns_plugin.core.calibration import Calibration, Correction
from ns_plugin.core.events import Setting, Uplink
from ns_plugin.core.fades import Fades
from ns_plugin.core.forecast import Forecast, collision
from ns_plugin.core.link import IMPOSSIBLE_RUN, Levels, Link
from ns_plugin.core.network import ASSUMED_NOISE_DBM, SATURATED_SNR_DB
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.policies import BY_NAME
from ns_plugin.core.state import Device
from ns_plugin.core.transmitter import transmitter
from ns_plugin.core.trend import Trend

__all__ = [
    "ASSIGNMENT_FRAMES",
    "REVIEW_FRAMES",
    "assign",
    "learn",
    "measure",
    "review_after_join",
    "unassign",
]

#: A return to full power from less than this below it cannot be told from fading.
VISIBLE_BACKOFF_DB = 4.0
#: Frames between two looks at the collisions that a device should expect.
COLLISION_FRAMES = 32
#: The most lost frames that are taken to have been on the air like the one that ends their gap.
MAX_UNHEARD = 3
#: Most changes of power come in a device's first frames, and not all from us.
YOUNG_FRAMES = 48
#: After a join, a level this many standard deviations from the estimate means that the device was moved.
MOVED_DEVIATIONS = 3.5
#: A smaller move shows in this many frames, as a shift of the estimate by at least this much.
FIRST_FRAMES, SHIFT_DB = 8, 3.0
#: The least doubt about the level of a device that went unheard until it lowered its own rate.
BACKED_OFF_DB = 5.0
#: A correction that moves the predicted loss by this much calls for a decision.
NOTABLE_CORRECTION = 0.02
#: RSSI is not trusted where it overstates levels by this much, against the noise floor or against an SNR.
NOISE_ERROR_DB, RSSI_ERROR_DB = 12.0, 15.0
_SNR = attrgetter("snr")


def measure(arms: Arms, uplink: Uplink, gap: int = 0) -> Levels:
    """Show the uplink, which follows `gap` missing frames, to each gateway's state, and return its levels."""
    network, excluded, setting = arms.network, arms.options.excluded_gateways, arms.device.session.setting
    sf, backoff_db = arms.region.sfs[uplink.dr], arms.transmitter.backoffs_db[setting.power]
    copies = network.scale * setting.nb_trans * (1 + gap if gap <= MAX_UNHEARD else 1)
    levels: dict[str, tuple[float, bool]] = {}
    # A gateway with several antennas is listed once for each; only its best reading is used.
    receptions = uplink.receptions
    complete_since = max(network.blind_until, network.replayed_until, arms.device.blind_until)
    for reception in sorted(receptions, key=_SNR, reverse=True) if len(receptions) > 1 else receptions:
        name = reception.gateway
        if name not in levels and name not in excluded:
            snr_db, measured = network.gateway(name).hear(uplink, reception, sf, copies, complete_since)
            if not reception.snr and arms.device.link.ignores_rssi:
                snr_db, measured = 0.0, False
            levels[name] = (snr_db + backoff_db, measured)
    return levels


def review_after_join(arms: Arms, uplink: Uplink, levels: Levels) -> None:
    """What was learnt before a join is only a hint: the device may have been moved in between."""
    device, link = arms.device, arms.device.link
    if not (link.paths and levels):
        return
    if link.weak is not None and uplink.frequency_hz in link.weak_hz:
        link.widen(8.0)  # A weak channel cannot show the level, so the next frame must.
        return
    link.paths = [path for path in link.paths if path.gateway in levels]
    errors = [levels[path.gateway][0] - path.mean_db for path in link.paths]
    error_db, spread_db = abs(sum(errors) / len(errors)) if errors else 99.0, sqrt(link.spread_db2)
    if error_db < MOVED_DEVIATIONS * spread_db:
        link.widen(max(error_db, spread_db))
    else:
        _forget_link(device)


def _review_history(device: Device) -> None:
    """A level that has shifted across a join is no fade or drift, and is not expected to return."""
    link, usual_db = device.link, device.fades.usual_db
    shift_db = max(path.mean_db for path in link.paths) - usual_db
    if abs(shift_db) > max(SHIFT_DB, 1.5 * sqrt(link.spread_db2)):
        link.trend, device.calibration, device.fades = Trend(), Calibration(), Fades()
        link.needs_decision = True


def _review_noise(arms: Arms) -> None:
    """Once the noise floor is measured, drop levels that RSSI overstated because it was assumed too low."""
    link = arms.device.link
    noise_dbm = arms.network.gateway(link.paths[0].gateway).noise_dbm if link.paths else None
    if noise_dbm is not None:
        link.assumes_noise = False
        if noise_dbm > ASSUMED_NOISE_DBM + NOISE_ERROR_DB:
            _forget_link(arms.device)


def _restart_without_rssi(arms: Arms, levels: Levels) -> None:
    """Begin a new estimate from the one thing known: these gateways heard the setting in use."""
    device = arms.device
    _forget_link(device)
    device.link.ignores_rssi = True
    need_db = arms.need_db(device.session.setting.dr, device.session.setting.power)
    device.link.hear(dict.fromkeys(levels, (need_db, False)), need_db, 1)


def _forget_link(device: Device) -> None:
    device.link, device.calibration, device.fades, device.survey = Link(), Calibration(), Fades(), Survey()
    device.power.follow("")


def learn(
    arms: Arms, uplink: Uplink, levels: Levels, before: Setting, during_gap: Setting, outcome: Outcome
) -> None:
    """`before` was the setting of the previous uplink that we heard."""
    device, options = arms.device, arms.options
    if device.link.assumes_noise:
        _review_noise(arms)
    if outcome.lost and stuck_snr.rssi_misled(device, arms.network, levels):
        _restart_without_rssi(arms, levels)
        return
    link, session = device.link, device.session
    if options.excluded_gateways:
        link.forget(options.excluded_gateways)
    on_weak_channel = uplink.frequency_hz in link.weak_hz
    if session.certain:
        if not device.calibrated:
            device.calibrated, device.fades = True, Fades()
            link.widen(10.0)
            device.power.follow("")
        if not on_weak_channel and _watch_power(arms, uplink, levels):
            device.fades.usual_db = max(path.mean_db for path in link.paths) if link.paths else 0.0
            return
    elif device.calibrated:
        return  # One of two settings is in use, and a command is about to settle which.
    lost = 0 if session.unproven_mask else outcome.lost
    if (
        not lost
        and session.setting.dr < during_gap.dr
        and outcome.lost + outcome.outage >= commands.ACK_LIMIT
    ):
        link.widen(BACKED_OFF_DB)  # The gap teaches nothing, but the link may have fallen in it.
    _update_link(arms, uplink, levels, before, during_gap, lost)
    if not link.paths:
        return
    if 0 < uplink.f_cnt <= FIRST_FRAMES and session.from_join and device.fades.frames > FIRST_FRAMES:
        _review_history(device)
    if not (levels and _is_in_fade(arms, levels, during_gap, lost, on_weak_channel)):
        _compare_with_prediction(arms, during_gap, lost)
    if session.certain:
        credit = BY_NAME[options.policy].credit
        if lost:
            credit(arms, during_gap, 0, lost)
        credit(arms, session.setting, 1, 0)
    if device.sdk is None:
        channel_survey.survey(arms, uplink, levels, lost)
        assignment.review(arms)


def _update_link(
    arms: Arms, uplink: Uplink, levels: Levels, before: Setting, during_gap: Setting, lost: int
) -> None:
    device, link, setting = arms.device, arms.device.link, arms.device.session.setting
    if lost and link.paths:
        _expect_collisions(arms, during_gap)
        need_db = arms.need_db(during_gap.dr, during_gap.power)
        link.lose(lost, need_db, device.copies(during_gap), levels, device.calibration.correction)
    if setting.dr > before.dr:
        link.speed_up(setting.dr - before.dr)
        device.calibration.speed_up(setting.dr, setting.dr - before.dr)
    if setting != before or link.frames < COLLISION_FRAMES or not link.frames % COLLISION_FRAMES:
        _expect_collisions(arms, setting)
    link.hear(levels, arms.need_db(setting.dr, setting.power), device.copies(setting), uplink.frequency_hz)
    receptions = uplink.receptions
    snr_db = receptions[0].snr if len(receptions) == 1 else max(map(_SNR, receptions), default=0.0)
    if link.paths and (snr_db >= SATURATED_SNR_DB or link.snr_level_db is not None):
        _note_snr_level(arms, snr_db)


def _note_snr_level(arms: Arms, snr_db: float) -> None:
    """Where SNR saturates RSSI stands in, and stays in doubt until an SNR bears the estimate out."""
    link, is_saturated = arms.device.link, snr_db >= SATURATED_SNR_DB
    best, level_db = link.paths[0], snr_db + arms.backoff_db(arms.device.session.setting.power)
    link.snr_level_db = level_db if is_saturated or level_db < best.mean_db - RSSI_ERROR_DB else None
    if is_saturated and arms.network.gateway(best.gateway).noise_dbm is None:
        link.assumes_noise = True


def _expect_collisions(arms: Arms, setting: Setting) -> None:
    sf, backoff_db, link = arms.region.sfs[setting.dr], arms.backoff_db(setting.power), arms.device.link
    for path in link.paths:
        suffered = arms.network.collisions(path.gateway).suffered
        path.collision = collision(suffered, sf, path.mean_db - backoff_db)
        if link.weak is not None and path is link.paths[0]:
            link.weak.collision = collision(suffered, sf, link.weak.mean_db - backoff_db)


def _is_in_fade(arms: Arms, levels: Levels, during_gap: Setting, lost: int, on_weak_channel: bool) -> bool:
    """Whether this frame or the gap before it fell in a deep fade, which is accounted for apart."""
    device = arms.device
    level_db, measured = max(levels.values())
    if on_weak_channel or not measured:
        if not (lost and device.fades.frames):
            return False
        level_db = device.fades.run_db if device.fades.run else device.fades.usual_db
    improbable = lost > 2 and device.calibration.loss_in_use() ** lost < IMPOSSIBLE_RUN
    need_db = arms.need_db(during_gap.dr, during_gap.power) if lost else 0.0
    faded = device.fades.observe(level_db, lost, need_db, improbable and measured)
    device.link.needs_decision |= faded and not device.fades.run
    return faded


def _compare_with_prediction(arms: Arms, during_gap: Setting, lost: int) -> None:
    """Count the frames at their settings, and correct the predictions when enough is new."""
    device, calibration, setting = arms.device, arms.device.calibration, arms.device.session.setting
    if lost and during_gap != setting:
        _count_at(arms, during_gap, 0, lost)
        lost = 0
    _count_at(arms, setting, 1, lost)
    is_judged = repeat_check.judge(calibration)
    device.link.needs_decision |= is_judged
    if is_judged or calibration.is_due():
        old, miss = calibration.correction, calibration.measurements[0].miss
        calibration.fit(several_gateways=len(device.link.paths) > 1)
        if old is not None and (new := calibration.correction) is not None:
            change = new.frames_lost(miss, setting.nb_trans) - old.frames_lost(miss, setting.nb_trans)
            device.link.needs_decision |= abs(change) > NOTABLE_CORRECTION


def _count_at(arms: Arms, setting: Setting, delivered: int, lost: int) -> None:
    calibration, link = arms.device.calibration, arms.device.link
    measurement = calibration.at(setting)
    if lost or link.needs_decision or measurement.frames < 4 or not link.frames & 31:
        forecast = Forecast(link, arms.network, calibration.correction or Correction(), cautious=False)
        worse, better = forecast.misses(arms.region.sfs[setting.dr], arms.backoff_db(setting.power))
        measurement.chance = (worse**setting.nb_trans + better**setting.nb_trans) / 2
    calibration.count(measurement, delivered, lost)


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
    if (coming or watch.readings_due) and _hears_all(link, arms.need_db(uplink.dr, power)):
        ceiling_dbm = watch.ceiling_dbm
        reception = max((each for each in uplink.receptions if each.gateway == cell), key=_SNR)
        watch.weigh(reception, radio.asked_db[power], radio.rated_dbm)
        if watch.ceiling_dbm != ceiling_dbm:
            arms.transmitter = transmitter(arms.region, arms.options.radio, watch.ceiling_dbm)
            link.shift(arms.backoff_db(power) - backoff_db)
            link.widen(2.0)
            return True
    else:
        watch.readings, watch.readings_due = b"", 0
    if backoff_db < VISIBLE_BACKOFF_DB or watch.readings_due or not link.paths:
        watch.evidence = 0.0
    elif watch.sees_reset(link, levels, backoff_db):
        dr, _, nb_trans = device.session.setting
        commands.assume_full_power(device.session, dr, nb_trans, device.session.certain)
        return True
    return False


def _hears_all(link: Link, need_db: float) -> bool:
    """Whether next to all frames clear the floor. If not, a step down in power looks smaller than it was."""
    return not link.paths or link.paths[0].mean_db - need_db > 1.5 * sqrt(link.spread_db2)
