"""Keeps a device's survey of its channels up to date, and tells its link estimate which of them are weak.

The channels in a device's survey are those that it hops over: the ones that it was heard on, and the
rest of its mask. A channel that leaves the mask leaves the survey, and so is no longer called weak.
"""

from collections.abc import Collection

from ns_plugin.core import assignment
from ns_plugin.core.arms import Arms
from ns_plugin.core.channel_counts import count_frames, count_new_channel, most_copies
from ns_plugin.core.channel_mask import Reading, in_sub_bands_of
from ns_plugin.core.channel_quality import weak_channels
from ns_plugin.core.events import Uplink
from ns_plugin.core.fades import SHORTEST_FRAMES as SHORTEST_FADE_FRAMES
from ns_plugin.core.link import Levels
from ns_plugin.core.state import Device

#: Frames between two checks for weak channels: on a new link, and on one with `SETTLED_FRAMES` or more.
CHANNEL_FRAMES, SETTLED_CHANNEL_FRAMES, SETTLED_FRAMES = 8, 64, 128
#: The level given to a channel on which nothing is heard. No spreading factor decodes it.
DEAD_DB = -28.0
#: What a gateway has seen of a weak channel weighs as this many of a device's own transmissions.
GATEWAY_WEIGHT_FRAMES = 4
#: Silent channels count as unused once a jam would have cost this many frames, and under a third were lost.
UNUSED_TEST_FRAMES = 14


def follow_mask(arms: Arms, uplink: Uplink) -> None:
    """Take the uplink's answers to channel commands, and bring the survey in line with the mask."""
    device, mask = arms.device, arms.device.mask
    if not mask.see_uplink(uplink, arms.region) or not mask.indices:
        return
    before, mask.count, rows = mask.count, len(mask.indices), device.survey.channels
    gateway = arms.network.gateways.get(device.link.paths[0].gateway) if device.link.paths else None
    heard_hz = [*(gateway.channels if gateway else ()), uplink.frequency_hz]
    weak_hz = assignment.weak_for(device, arms.network)  # Heard lately, yet probably masked by now.
    channels_hz = mask.channels_hz(arms.region, [hz for hz in heard_hz if hz not in weak_hz])
    if mask.count != before and (before or (device.sdk is None and mask.count < len(rows))):
        _note_change(device)
    if device.sdk is not None:  # The SDK runs its own survey.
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
    count_frames(arms, uplink, levels, frames, lost)
    if hz not in device.survey.channels:
        if link.frames > SETTLED_CHANNEL_FRAMES:
            _admit_channel(device, hz)
        elif device.session.from_join and not mask.indices:
            count_new_channel(arms, uplink, levels)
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
    """Set the link's weak channels: from its own survey, and from its best gateway unless another helps."""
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
    """Its totals now, from which to measure what a change of channels brings."""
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
    """Whether its losses suggest that this share of its channels is dead, rather than unused."""
    measurements = device.calibration.measurements
    expected = sum(each.frames * dead_share**each.setting.nb_trans for each in measurements)
    return 2 * sum(each.lost for each in measurements) >= max(expected, 2.0)


def _most_missed(device: Device) -> float:
    """The transmissions that may have gone unheard over the frames that its survey remembers."""
    totals = device.totals
    copies = max([most_copies(device), *(each.setting.nb_trans for each in device.calibration.measurements)])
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
    """As `_by_own_survey`, from the gateway's evidence: for a survey that is short, or older than the jam."""
    path = arms.device.link.paths[0]
    arrivals = arms.network.gateways[path.gateway].arrivals
    rows = [arrivals.evidence(hz) for hz in arrivals.channels if hz in weak_hz]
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


def _admit_channel(device: Device, hz: int) -> None:
    """A channel first heard late is either newly enabled or weak. With few losses, give it a usual count."""
    rows = device.survey.channels
    share = 1 / (len(rows) + 1)
    if device.session.setting.nb_trans == 1 and 1 - device.totals.recent_pdr < share / 2 < 0.5:
        rows[hz] = device.survey.frames / len(rows), device.survey.level_db


def _drop_unused_channels(arms: Arms) -> None:
    """Remove channels that are silent yet cost no frames: the device avoids them, whatever its mask says."""
    device, mask = arms.device, arms.device.mask
    # Where no command has shown the mask, none has shown that the device repeats its frames.
    copies = (
        most_copies(device) if mask.indices or device.session.confirms else device.session.setting.nb_trans
    )
    is_comparable, mask.copies = copies == mask.copies, copies
    if is_comparable and mask.unheard_hz and device.survey.channels:
        expected = mask.frames * (len(mask.unheard_hz) / len(device.survey.channels)) ** copies
        if expected < UNUSED_TEST_FRAMES:
            return
        if 3 * mask.lost < expected:
            mask.contradicted = bool(mask.indices)
            forget_channels(arms, set(mask.unheard_hz))
    _watch_anew(device)


def _watch_anew(device: Device) -> None:
    """Restart the count behind `_drop_unused_channels`."""
    device.mask.unheard_hz, device.mask.frames, device.mask.lost = set(device.survey.channels), 0, 0


def _note_change(device: Device) -> None:
    """The number of its channels has changed: keep its totals, to compare before and after."""
    mask, now = device.mask, reading(device)
    mask.before_change = now.since(mask.at_weak or mask.at_change or Reading())
    mask.at_weak, mask.at_change, mask.contradicted = None, now, False


def forget_channels(arms: Arms, channels_hz: set[int]) -> None:
    """The device no longer hops over these channels, so remove them, and discount the losses they caused."""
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
    """Discount the old counts, which put the loss on the weak channels down to unknown causes."""
    for measurement in device.calibration.measurements:
        measurement.scale(0.1)
    device.calibration.fit(several_gateways=len(device.link.paths) > 1)
