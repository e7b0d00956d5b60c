"""What an uplink teaches about the channels, for its device and for the gateways that heard it.

The channels in a device's survey are those that it hops over: the ones that it was heard on, and the
rest of its mask. A channel that leaves the mask leaves the survey, and with it every verdict.
"""

from collections.abc import Collection
from itertools import filterfalse

from ns_plugin.core import assignment
from ns_plugin.core.arms import Arms
from ns_plugin.core.channel_mask import Reading, enabled_together, in_sub_bands_of
from ns_plugin.core.channel_quality import weak_channels
from ns_plugin.core.events import Uplink
from ns_plugin.core.fades import SHORTEST_FRAMES as SHORTEST_FADE_FRAMES
from ns_plugin.core.link import Levels
from ns_plugin.core.state import Device

#: Frames between two looks for weak channels: for a new link, and from this many frames on.
CHANNEL_FRAMES, SETTLED_CHANNEL_FRAMES, SETTLED_FRAMES = 8, 64, 128
#: The level of a channel on which nothing is heard: under every floor.
DEAD_DB = -28.0
#: What a gateway has seen of a weak channel weighs as this many of a device's own transmissions.
GATEWAY_WEIGHT_FRAMES = 4
#: Silent channels are not in use if they would have cost this many frames, and under a third were lost.
TELLING_LOSSES = 14
#: The transmissions per frame that a device may be making when we do not know, and until it has an ACK.
MOST_COPIES, CONFIRMED_COPIES = 3, 8


def follow_mask(arms: Arms, uplink: Uplink) -> None:
    """Take the uplink's answers to channel commands, and bring the survey in line with the mask."""
    device, mask = arms.device, arms.device.mask
    if not mask.see_uplink(uplink, arms.region) or not mask.indices:
        return
    before, mask.count, rows = mask.count, len(mask.indices), device.survey.channels
    gateway = arms.network.gateways.get(device.link.paths[0].gateway) if device.link.paths else None
    heard_hz = [*(gateway.channels if gateway else ()), uplink.frequency_hz]
    weak_hz = assignment.weak_for(device, arms.network)  # These are the ones that an operator takes out.
    channels_hz = mask.channels_hz(arms.region, [hz for hz in heard_hz if hz not in weak_hz])
    if mask.count != before and (before or (device.sdk is None and mask.count < len(rows))):
        _note_change(device)
    if device.sdk is not None:  # It has a survey of its own.
        return
    if channels_hz is None:
        if mask.count < len(rows) or 0 < before != mask.count:
            forget_channels(arms, set(rows))
        return
    if gone := rows.keys() - channels_hz:
        forget_channels(arms, gone)
    new = [hz for hz in in_sub_bands_of([*heard_hz, *rows], channels_hz, arms.region) if hz not in rows]
    if new and not mask.contradicted:
        if 0 < before < mask.count:  # The counts so far would make the new channels look rare.
            rows.update({hz: (0.0, level_db) for hz, (_, level_db) in rows.items()})
        rows.update(dict.fromkeys(new, (0.0, 0.0)))
        _watch_anew(device)


def survey(arms: Arms, uplink: Uplink, levels: Levels, lost: int) -> None:
    """Note the frame's channel and level, for the device and for each gateway that heard it."""
    device, link, mask, hz = arms.device, arms.device.link, arms.device.mask, uplink.frequency_hz
    if mask.settling or not levels:
        return
    frames, lost = _frames_since_last(device, lost)
    _count_losses_at_gateways(arms, uplink, levels, frames, lost)
    # A frame is set against the other channels that it could have used: those in the survey if it is on one
    # of them, and those not yet in the survey if it is not.
    if hz in device.survey.channels:
        _count_channel_at_gateways(arms, uplink, levels)
    elif link.frames > SETTLED_CHANNEL_FRAMES:
        _admit_channel(device, hz)
    elif device.session.from_join and not mask.indices:
        _count_new_channel_at_gateways(arms, uplink, levels)
    device.survey.record(hz, _channel_level_db(device, hz, levels))
    mask.unheard_hz.discard(hz)
    mask.frames += frames
    mask.lost += lost
    if not link.frames % CHANNEL_FRAMES:
        _drop_unused_channels(arms)
        if len(device.survey.channels) < len(mask.indices):
            _add_gateways_channels(arms)
    is_due = not link.frames % (CHANNEL_FRAMES if link.frames < SETTLED_FRAMES else SETTLED_CHANNEL_FRAMES)
    if is_due or arms.network.weak_hz(link.paths[0].gateway) != mask.gateway_weak_hz:
        find_weak_channels(arms)
        assignment.leave_weak_channels(arms)


def find_weak_channels(arms: Arms) -> None:
    """Those that the device's own survey shows, and those of its best gateway that no other makes up."""
    device, link, rows = arms.device, arms.device.link, arms.device.survey.channels
    best_hz = device.mask.gateway_weak_hz = arms.network.weak_hz(link.paths[0].gateway)
    if best_hz.difference(rows):
        _add_unheard_channels(arms, best_hz)
    own_hz = weak_channels(rows, link.weak_hz, _most_missed(device))
    if (unheard_hz := {hz for hz in own_hz - link.weak_hz if not rows[hz][0]}) and not _has_lost_enough(
        device, len(unheard_hz) / len(rows)
    ):
        own_hz -= unheard_hz
    weak_hz = own_hz.union(hz for hz in best_hz if hz in rows and not _is_made_up(arms, hz))
    if len(weak_hz) > len(rows) - 1 or (3 * len(weak_hz) > 2 * len(rows) and not best_hz):
        weak_hz = frozenset()
    share = len(weak_hz) / len(rows) if rows else 0.0
    if weak_hz == link.weak_hz:
        link.weak_share = share
    elif link.weak is not None:
        link.set_weak_channels(weak_hz, share, link.weak.mean_db)
        if not weak_hz:
            device.mask.at_weak = None
    else:
        level_db, missed = (
            _by_own_survey(device, weak_hz) if own_hz == weak_hz else _by_gateway(arms, weak_hz)
        )
        link.set_weak_channels(weak_hz, share, level_db)
        link.miss_on_weak_channels(round(missed), arms.need_db(*device.session.setting[:2]))
        device.mask.at_weak = reading(device)
        _calibrate_anew(device)


def reading(device: Device) -> Reading:
    totals = device.totals
    return Reading(device.time, totals.received, totals.lost, totals.bits, totals.battery_mj)


def _is_made_up(arms: Arms, hz: int) -> bool:
    """Whether another gateway hears most of the device's frames, and finds the channel sound."""
    device = arms.device
    need_db = arms.need_db(*device.session.setting[:2])
    return device.survey.channels[hz][0] > 0 and any(
        path.mean_db > need_db and path.stray_rate < 0.5 and hz not in arms.network.weak_hz(path.gateway)
        for path in device.link.paths[1:]
    )


def _add_gateways_channels(arms: Arms) -> None:
    """Where a mask's frequencies are unknown, they are its gateway's if that has heard just as many."""
    device, rows, mask = arms.device, arms.device.survey.channels, arms.device.mask
    gateway = arms.network.gateways.get(device.link.paths[0].gateway)
    if gateway is None or mask.contradicted or len(gateway.channels) != len(mask.indices):
        return
    if rows.keys() <= gateway.channels.keys() and mask.channels_hz(arms.region, gateway.channels) is None:
        rows.update({hz: (0.0, 0.0) for hz in gateway.channels if hz not in rows})
        _watch_anew(device)


def _add_unheard_channels(arms: Arms, weak_hz: frozenset[int]) -> None:
    """A device that hops over all the sound channels of its gateway probably tries the weak ones too."""
    device, rows = arms.device, arms.device.survey.channels
    unheard_hz, mask = weak_hz.difference(rows), device.mask
    if mask.contradicted or (mask.indices and len(mask.indices) < len(rows) + len(unheard_hz)):
        return
    sound_hz = arms.network.gateways[device.link.paths[0].gateway].channels.keys() - weak_hz
    lacking = len(unheard_hz) * device.survey.frames / (len(rows) or 1)
    if sound_hz and sound_hz <= rows.keys() and (mask.indices or 2 * _most_missed(device) >= lacking):
        rows.update(dict.fromkeys(unheard_hz, (0.0, 0.0)))
        _watch_anew(device)


def _has_lost_enough(device: Device, dead_share: float) -> bool:
    """For this share of its channels to be dead, rather than unused."""
    measurements = device.calibration.measurements
    expected = sum(each.frames * dead_share**each.setting.nb_trans for each in measurements)
    return 2 * sum(each.lost for each in measurements) >= max(expected, 2.0)


def _most_missed(device: Device) -> float:
    """The transmissions that may have gone unheard over the frames that its survey remembers."""
    totals = device.totals
    copies = max([_copies(device), *(each.setting.nb_trans for each in device.calibration.measurements)])
    pdr = min(totals.recent_pdr, totals.received / (totals.received + totals.lost or 1))
    return device.survey.frames * (copies / max(pdr, 0.01) - 1)


def _by_own_survey(device: Device, weak_hz: Collection[int]) -> tuple[float, float]:
    """The level on the weak channels, and the transmissions that were missed there."""
    rows = device.survey.channels
    heard = sum(rows[hz][0] for hz in weak_hz)
    sent = (device.survey.frames - heard) * len(weak_hz) / (len(rows) - len(weak_hz))
    missed = min(sent - heard, _most_missed(device))
    return sum(rows[hz][0] * rows[hz][1] for hz in weak_hz) / heard if heard else DEAD_DB, missed


def _by_gateway(arms: Arms, weak_hz: Collection[int]) -> tuple[float, float]:
    """The same, where the device's own survey is still short, or mostly from before the trouble began."""
    path = arms.device.link.paths[0]
    rows = [row for hz, row in arms.network.gateways[path.gateway].arrivals.channels.items() if hz in weak_hz]
    heard, share = sum(row.heard for row in rows), sum(row.share for row in rows) / len(rows)
    level_db = path.mean_db + sum(row.total_db for row in rows) / heard if share > 0.1 else DEAD_DB
    return level_db, GATEWAY_WEIGHT_FRAMES * (1 - share)


def _frames_since_last(device: Device, lost: int) -> tuple[int, int]:
    """The frames sent and lost since the last one surveyed, or at first those of this gap of `lost`.

    The survey skips a frame whose setting is unknown. A loss is the usual cause, so these must still count.
    """
    mask, totals = device.mask, device.totals
    sent, frames = totals.received + totals.lost, 1 + lost
    if 0 < mask.surveyed_frames < sent:
        frames, lost = sent - mask.surveyed_frames, totals.lost - mask.surveyed_lost
    mask.surveyed_frames, mask.surveyed_lost = sent, totals.lost
    return frames, lost


def _channel_level_db(device: Device, hz: int, levels: Levels) -> float:
    """The frame's level. A deep fade lowers all channels alike, so in one the channel keeps its old level."""
    if device.fades.run >= SHORTEST_FADE_FRAMES and device.survey.frames:
        count, level_db = device.survey.channels.get(hz, (0.0, 0.0))
        return level_db if count else device.survey.level_db
    return (levels.get(device.link.paths[0].gateway) or max(levels.values()))[0]


def _count_new_channel_at_gateways(arms: Arms, uplink: Uplink, levels: Levels) -> None:
    """Count a newly joined device's first frame on a channel, before any command has shown its mask.

    Without these frames, a large new fleet would need several frames from each device to show a jam.
    """
    hz, known_hz = uplink.frequency_hz, arms.device.survey.channels
    for name in levels:
        gateway = arms.network.gateways[name]
        in_use = {*gateway.channels, *filterfalse(gateway.arrivals.is_unused, gateway.arrivals.channels)}
        hops_hz = enabled_together(hz, sorted(in_use - known_hz.keys()), arms.region)
        if len(hops_hz) > 1 and hz in hops_hz:
            gateway.arrivals.record(uplink.time, hz, 0.0, hops_hz)


def _count_losses_at_gateways(arms: Arms, uplink: Uplink, levels: Levels, frames: int, lost: int) -> None:
    device, rows = arms.device, arms.device.survey.channels
    if len(rows) < 2:
        return
    copies, start = _copies(device), uplink.time - frames * device.interval_s
    for path in device.link.paths:
        if (gateway := arms.network.gateways.get(path.gateway)) is not None:
            arrivals = gateway.arrivals
            arrivals.count_missed(start, frames, lost, copies, rows)
            if path.gateway not in levels:  # Only other gateways heard this frame.
                arrivals.missed += uplink.frequency_hz in arrivals.suspect_hz


def _count_channel_at_gateways(arms: Arms, uplink: Uplink, levels: Levels) -> None:
    """Count a frame on one of the channels in the device's survey, at each gateway that heard it."""
    rows, hz = arms.device.survey.channels, uplink.frequency_hz
    if len(rows) < 2:
        return
    for path in arms.device.link.paths:
        gateway, level = arms.network.gateways.get(path.gateway), levels.get(path.gateway)
        if gateway is None or level is None:
            continue
        hops_hz = rows if len(rows) <= 8 else in_sub_bands_of(gateway.channels, rows, arms.region)
        offset_db = level[0] - path.mean_db if level[1] else 0.0
        if hz in hops_hz and gateway.arrivals.record(uplink.time, hz, offset_db, hops_hz):
            for unused_hz in list(filter(gateway.arrivals.is_unused, gateway.channels)):
                del gateway.channels[unused_hz]


def _copies(device: Device) -> int:
    session = device.session
    return (
        CONFIRMED_COPIES if session.confirms else session.setting.nb_trans if session.certain else MOST_COPIES
    )


def _admit_channel(device: Device, hz: int) -> None:
    """A channel that turns up late was either switched on, or is so weak that it has cost many frames."""
    rows = device.survey.channels
    share = 1 / (len(rows) + 1)
    if device.session.setting.nb_trans == 1 and 1 - device.totals.recent_pdr < share / 2 < 0.5:
        rows[hz] = device.survey.frames / len(rows), device.survey.level_db


def _drop_unused_channels(arms: Arms) -> None:
    """A channel that falls silent and costs no frames is not in use, whatever we know of the mask."""
    device, mask = arms.device, arms.device.mask
    # Where no command has shown the mask, none has shown that the device repeats its frames.
    copies = _copies(device) if mask.indices or device.session.confirms else device.session.setting.nb_trans
    is_comparable, mask.copies = copies == mask.copies, copies
    if is_comparable and mask.unheard_hz and device.survey.channels:
        expected = mask.frames * (len(mask.unheard_hz) / len(device.survey.channels)) ** copies
        if expected < TELLING_LOSSES:
            return
        if 3 * mask.lost < expected:
            mask.contradicted = bool(mask.indices)
            forget_channels(arms, set(mask.unheard_hz))
    _watch_anew(device)


def _watch_anew(device: Device) -> None:
    device.mask.unheard_hz, device.mask.frames, device.mask.lost = set(device.survey.channels), 0, 0


def _note_change(device: Device) -> None:
    mask, now = device.mask, reading(device)
    mask.before_change = now.since(mask.at_weak or mask.at_change or Reading())
    mask.at_weak, mask.at_change, mask.contradicted = None, now, False


def forget_channels(arms: Arms, channels_hz: set[int]) -> None:
    """The device no longer hops over these channels, and what they cost it is over."""
    device, link, rows = arms.device, arms.device.link, arms.device.survey.channels
    for hz in channels_hz:
        rows.pop(hz, None)
    _watch_anew(device)
    if device.assignment is not None and channels_hz.intersection(device.assignment.channels_hz):
        assignment.unassign(device, arms.network)
    if channels_hz & link.weak_hz or channels_hz & device.mask.gateway_weak_hz:
        for path in link.paths:
            path.stray /= 4
        _calibrate_anew(device)
    if link.weak is not None:
        weak_hz = link.weak_hz - channels_hz if len(link.weak_hz - channels_hz) < len(rows) else frozenset()
        link.set_weak_channels(weak_hz, len(weak_hz) / (len(rows) or 1), link.weak.mean_db)


def _calibrate_anew(device: Device) -> None:
    """The counts held the loss on the weak channels as unexplained."""
    for measurement in device.calibration.measurements:
        measurement.scale(0.1)
    device.calibration.fit(several_gateways=len(device.link.paths) > 1)
