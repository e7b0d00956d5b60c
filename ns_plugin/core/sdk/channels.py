"""CAASI for a device that can be held to its channels: the active survey, and the watch for drift.

Once held, its traffic says nothing about the other channels, and in `hybrid` nothing about its own
either, as we do not know its power. So each placement starts from a survey at full power.
"""

import math

from msgspec import structs

from node_sdk.fixed import indices, mask_of
from ns_plugin.core import caasi, learning
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Uplink
from ns_plugin.core.link import Levels
from ns_plugin.core.options import Mode
from ns_plugin.core.sdk.state import Sdk, Sweep, Watch
from ns_plugin.core.state import Device

#: A survey is long enough to know each channel's level with this variance, within these bounds.
SURVEY_ERROR_DB2, MIN_ROUNDS, MAX_ROUNDS = 2.5, 3, 12
#: A survey frame that was lost counts as this much weaker than usual, and a channel never heard as this.
LOST_DB, DEAD_DB = 10.0, 30.0
#: A centralized device is surveyed at the rate that it has, so it first gets time to leave the slowest.
SETTLING_FRAMES = 16
#: Frames after a survey before drift may call for another, before one that came to nothing is tried
#: again, and after which one is made regardless.
MIN_GAP_FRAMES, RETRY_GAP_FRAMES, MAX_GAP_FRAMES = 192, 1024, 4096
RECENT_FRAMES, USUAL_FRAMES = 32, 512
#: Frames per assigned channel over which the stack's even hopping shows a dead one.
HOPS_PER_CHANNEL = 32


def ask_for_survey(device: Device) -> bool:
    """Have the device surveyed and placed again as soon as it can be. False if it cannot be surveyed."""
    if device.sdk is None or not device.sdk.can_pick_channels:
        return False
    device.sdk.survey_due = True
    return True


def survey_rounds(arms: Arms, sdk: Sdk, mode: Mode) -> int:
    """The rounds of the survey that a Command for `mode` should ask for now, or 0."""
    device = arms.device
    if not sdk.survey_due or sdk.sweep or sdk.refused or not sdk.can_pick_channels:
        return 0
    if arms.options.mode is Mode.OBSERVE or mode is Mode.DISTRIBUTED:
        return 0
    if sdk.channel_mask.bit_count() <= _group_size(arms, sdk):
        return 0
    if mode is Mode.CENTRALIZED and (device.command is not None or device.totals.received < SETTLING_FRAMES):
        return 0
    return min(max(math.ceil(device.link.spread_db2 / SURVEY_ERROR_DB2), MIN_ROUNDS), MAX_ROUNDS)


def start_survey(sdk: Sdk, f_cnt: int, rounds: int) -> None:
    sdk.sweep, sdk.survey_due = Sweep(f_cnt, rounds * sdk.channel_mask.bit_count()), False


def cancel_survey(sdk: Sdk) -> None:
    if sdk.sweep is not None:
        sdk.sweep, sdk.survey_due = None, True


def is_surveying(sdk: Sdk, uplink: Uplink) -> bool:
    return sdk.sweep is not None and not uplink.adr and 0 < uplink.f_cnt - sdk.sweep.start <= sdk.sweep.frames


def follow_survey(arms: Arms, sdk: Sdk, sweep: Sweep, uplink: Uplink, levels: Levels) -> None:
    """Take a survey frame's reading, and after the last, place the device."""
    if is_surveying(sdk, uplink) and levels:
        arms.device.link.hear(levels, arms.need_db(uplink.dr, 0), 1)
        sweep.survey.record(uplink.frequency_hz, max(levels.values())[0])
        available = indices(sdk.channel_mask)
        seen = sweep.sightings.setdefault(available[(uplink.f_cnt & 0xFFFF) % len(available)], {})
        seen[uplink.frequency_hz] = seen.get(uplink.frequency_hz, 0) + 1
    if uplink.f_cnt >= sweep.start + sweep.frames:
        sdk.sweep, sdk.watch = None, Watch(0, sdk.watch.usual_loss, sdk.watch.usual_loss)
        if sweep.sightings and arms.device.link.paths:
            _map_channels(arms, sdk, sweep)
            _place(arms, sdk, sweep)


def _map_channels(arms: Arms, sdk: Sdk, sweep: Sweep) -> None:
    """A mask goes by the device's own channel numbers, which no message gives. The survey shows them."""
    region = arms.region
    if region.fixed_plan and sdk.channel_mask < 1 << 8:  # Some stacks here cannot keep to one channel.
        plan = region.default_channels_hz
        sdk.frequencies_hz |= {plan.index(hz) % 8: hz for hz in sweep.survey.channels if hz in plan}
        return
    for index, seen in sweep.sightings.items():
        hz = max(seen, key=seen.__getitem__)
        if 2 * seen[hz] > sum(seen.values()):
            sdk.frequencies_hz[index] = hz


def _place(arms: Arms, sdk: Sdk, sweep: Sweep) -> None:
    device, heard = arms.device, sweep.survey
    rounds, usual_db = sweep.frames / sdk.channel_mask.bit_count(), heard.level_db
    known = set(sdk.frequencies_hz.values())
    row = dict.fromkeys(
        arms.network.gateway(device.link.paths[0].gateway).channels, (rounds, usual_db - DEAD_DB)
    )
    for hz, (count, level_db) in heard.channels.items():
        if hz in known:
            lost = max(rounds - count, 0.0)
            row[hz] = (rounds, (count * level_db + lost * (usual_db - LOST_DB)) / (count + lost))
    device.survey = caasi.Survey(row)
    options = structs.replace(arms.options, channel_group=_group_size(arms, sdk))
    learning.assign(Arms(device, arms.region, options, arms.network))


def _group_size(arms: Arms, sdk: Sdk) -> int:
    return max(arms.options.channel_group, arms.region.min_channels, sdk.min_channels)


def assigned_mask(device: Device, sdk: Sdk) -> int:
    """The device's assignment by its own channel numbers, or 0 if it cannot be held to it."""
    if device.assignment is None or not sdk.can_pick_channels:
        return 0
    assigned = device.assignment.channels_hz
    mask = sdk.channel_mask & mask_of(index for index, hz in sdk.frequencies_hz.items() if hz in assigned)
    return mask if mask.bit_count() >= max(sdk.min_channels, 2) else 0


def watch(arms: Arms, sdk: Sdk, uplink: Uplink, lost: int) -> None:
    """Call for a new survey when delivery falls, a channel dies, the level moves, or time has passed."""
    seen = sdk.watch
    for missed in (1,) * min(lost, RECENT_FRAMES) + (0,):
        seen.frames += 1
        seen.recent_loss += (missed - seen.recent_loss) / RECENT_FRAMES
        seen.usual_loss += (missed - seen.usual_loss) / min(seen.frames + RECENT_FRAMES, USUAL_FRAMES)
    if seen.frames < MIN_GAP_FRAMES:
        return
    chance = math.sqrt(seen.usual_loss * (1 - seen.usual_loss) / (2 * RECENT_FRAMES))
    mask = sdk.held.channel_mask if sdk.held else 0
    if not mask:  # Unless one is on its way, the last survey came to nothing or was forgotten.
        rested = arms.device.assignment is None or seen.frames >= RETRY_GAP_FRAMES
        sdk.survey_due |= rested and not assigned_mask(arms.device, sdk)
    elif seen.frames >= MAX_GAP_FRAMES or seen.recent_loss > seen.usual_loss + 0.1 + 4 * chance:
        sdk.survey_due = True
    elif uplink.adr and arms.device.link.paths:
        _watch_hops(sdk, mask, uplink.frequency_hz)
        watch_level(sdk, arms.device.link.paths[0].mean_db)


def _watch_hops(sdk: Sdk, mask: int, frequency_hz: int) -> None:
    heard = sdk.watch.heard
    heard[frequency_hz] = heard.get(frequency_hz, 0) + 1
    if sum(heard.values()) >= HOPS_PER_CHANNEL * mask.bit_count():
        counts = [heard.get(sdk.frequencies_hz.get(index, 0), 0) for index in indices(mask)]
        sdk.survey_due |= min(counts) < HOPS_PER_CHANNEL / 3
        heard.clear()


def watch_level(sdk: Sdk, level_db: float) -> None:
    """`level_db` is the device's level on its assigned channels."""
    if sdk.sweep is not None or sdk.held is None or not sdk.held.channel_mask:
        return
    if sdk.watch.level_db is None:
        sdk.watch.level_db = level_db
    elif sdk.watch.frames >= MIN_GAP_FRAMES and abs(level_db - sdk.watch.level_db) > 2 * caasi.DRIFT_DB:
        sdk.survey_due = True
