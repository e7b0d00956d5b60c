"""CAASI for a device that can be held to its channels: the active survey, and the watch for drift.

Once it keeps to a group, its traffic shows nothing of the other channels. In `hybrid` it does not show
their level either, as we do not know its power. So each placement starts from a survey at full power.
"""

import math

from msgspec import structs

from node_sdk.fixed import indices, mask_of
from ns_plugin.core import assignment, caasi
from ns_plugin.core.arms import Arms
from ns_plugin.core.channel_quality import Arrivals
from ns_plugin.core.events import Uplink
from ns_plugin.core.link import Levels
from ns_plugin.core.options import Mode
from ns_plugin.core.sdk.state import ActiveSurvey, DriftWatch, Sdk
from ns_plugin.core.state import Device

#: A survey is long enough to know each channel's level with this variance, within these bounds.
SURVEY_ERROR_DB2, MIN_ROUNDS, MAX_ROUNDS = 2.5, 3, 12
#: A device that finds the best of its group for itself needs the group only roughly right.
LEARNER_ROUNDS = 4
#: A survey that assigns nothing only shows which frequency each of the device's channels is, which
#: Summaries need. It is made again after this many frames on frequencies that it did not show.
NUMBERING_FRAMES, UNMAPPED_FRAMES = 16, 24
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
    if not sdk.survey_due or sdk.active_survey or sdk.refused or not sdk.can_pick_channels:
        return 0
    if arms.options.mode is Mode.OBSERVE:
        return 0
    if mode is Mode.DISTRIBUTED or sdk.channel_mask.bit_count() <= _group_size(arms, sdk):
        takes_summaries = sdk.extended and mode.on_device and arms.options.policy == "bayes"
        incomplete = sdk.unmapped >= UNMAPPED_FRAMES and sdk.held_frames >= MIN_GAP_FRAMES
        rounds = max(NUMBERING_FRAMES // sdk.channel_mask.bit_count(), 2)
        return rounds if takes_summaries and (incomplete or not sdk.frequencies_hz) else 0
    if mode is Mode.CENTRALIZED and (device.command is not None or device.totals.received < SETTLING_FRAMES):
        return 0
    most = LEARNER_ROUNDS if sdk.finds_best_channel else MAX_ROUNDS
    return min(max(math.ceil(device.link.spread_db2 / SURVEY_ERROR_DB2), MIN_ROUNDS), most)


def start_survey(sdk: Sdk, f_cnt: int, rounds: int) -> None:
    sdk.active_survey, sdk.survey_due = ActiveSurvey(f_cnt, rounds * sdk.channel_mask.bit_count()), False


def cancel_survey(sdk: Sdk) -> None:
    if sdk.active_survey is not None:
        sdk.active_survey, sdk.survey_due = None, True


def is_surveying(sdk: Sdk, uplink: Uplink) -> bool:
    return (
        sdk.active_survey is not None
        and not uplink.adr
        and 0 < uplink.f_cnt - sdk.active_survey.start <= sdk.active_survey.frames
    )


def follow_survey(arms: Arms, sdk: Sdk, run: ActiveSurvey, uplink: Uplink, levels: Levels) -> None:
    """Take a survey frame's reading, and after the last, place the device."""
    if is_surveying(sdk, uplink) and levels:
        arms.device.link.hear(levels, arms.need_db(uplink.dr, 0), 1)
        run.survey.record(uplink.frequency_hz, max(levels.values())[0])
        available = indices(sdk.channel_mask)
        seen = run.sightings.setdefault(available[(uplink.f_cnt & 0xFFFF) % len(available)], {})
        seen[uplink.frequency_hz] = seen.get(uplink.frequency_hz, 0) + 1
    if uplink.f_cnt >= run.start + run.frames:
        sdk.active_survey, sdk.watch = None, DriftWatch(0, sdk.watch.usual_loss, sdk.watch.usual_loss)
        sdk.surveyed, sdk.unmapped = sdk.extended and sdk.mode.on_device, 0
        if run.sightings and arms.device.link.paths:
            _map_channels(arms, sdk, run)
            if sdk.mode is not Mode.DISTRIBUTED and sdk.channel_mask.bit_count() > _group_size(arms, sdk):
                _place(arms, sdk, run)
            elif sdk.mode is Mode.DISTRIBUTED and sdk.frequencies_hz:
                sdk.survey_due = True  # Takes effect when it is next in a mode that assigns channels.


def _map_channels(arms: Arms, sdk: Sdk, run: ActiveSurvey) -> None:
    """A mask goes by the device's own channel numbers, which no message gives. The survey shows them."""
    region = arms.region
    if region.fixed_plan and sdk.channel_mask < 1 << 8:  # Some stacks here cannot keep to one channel.
        plan = region.default_channels_hz
        sdk.frequencies_hz |= {plan.index(hz) % 8: hz for hz in run.survey.channels if hz in plan}
        return
    for index, seen in run.sightings.items():
        hz = max(seen, key=seen.__getitem__)
        if 2 * seen[hz] > sum(seen.values()):
            sdk.frequencies_hz[index] = hz


def watch_numbering(sdk: Sdk, uplink: Uplink) -> None:
    """Number a frequency that the survey did not hear if only one channel is left for it, or count it."""
    known = sdk.frequencies_hz
    if not (sdk.extended and sdk.self_steered and known) or uplink.frequency_hz in known.values():
        return
    left = [index for index in indices(sdk.channel_mask) if index not in known]
    if len(left) == 1:
        known[left[0]] = uplink.frequency_hz
        return
    sdk.unmapped += 1
    if sdk.unmapped >= UNMAPPED_FRAMES and sdk.held_frames >= MIN_GAP_FRAMES:
        sdk.survey_due = True
        if not left:  # The network has given its channel numbers other frequencies.
            known.clear()


def allow_for_a_move(sdk: Sdk) -> None:
    """After a join, a level that has moved calls for a survey at once."""
    if sdk.watch.level_db is not None:
        sdk.watch.frames = max(sdk.watch.frames, MIN_GAP_FRAMES)


def _place(arms: Arms, sdk: Sdk, run: ActiveSurvey) -> None:
    device, heard = arms.device, run.survey
    rounds, usual_db = run.frames / sdk.channel_mask.bit_count(), heard.level_db
    known = set(sdk.frequencies_hz.values())
    row = dict.fromkeys(
        arms.network.gateway(device.link.paths[0].gateway).channels, (rounds, usual_db - DEAD_DB)
    )
    for hz, (count, level_db) in heard.channels.items():
        if hz in known:
            lost = max(rounds - count, 0.0)
            row[hz] = (rounds, (count * level_db + lost * (usual_db - LOST_DB)) / (count + lost))
    device.survey = caasi.Survey(row)
    if sdk.mode.on_device:
        device.link.set_weak_channels(frozenset(), 0.0, 0.0)
        sdk.watch.weak_hz = arms.network.weak_hz(device.link.paths[0].gateway)
    assignment.assign(_for_placing(arms, sdk))


def _for_placing(arms: Arms, sdk: Sdk) -> Arms:
    """A learning device is placed by its own survey. The verdict on weak channels only calls for one.

    The verdict assumes even hopping, so one learning device whose hello is unheard makes the channels that
    it avoids look weak. Announced devices add no evidence, so that error would last and crowd the rest.
    """
    options, network = structs.replace(arms.options, channel_group=_group_size(arms, sdk)), arms.network
    if sdk.mode.on_device:
        cell = arms.device.link.paths[0].gateway
        unjudged = structs.replace(network.gateway(cell), arrivals=Arrivals())  # Shares the channels' load.
        network = structs.replace(network, gateways=network.gateways | {cell: unjudged})
    return Arms(arms.device, arms.region, options, network)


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
    seen, device = sdk.watch, arms.device
    if device.assignment and device.link.paths and not (sdk.mode.on_device or seen.frames % RECENT_FRAMES):
        assignment.leave_weak_channels(_for_placing(arms, sdk))
    for missed in (1,) * min(lost, RECENT_FRAMES) + (0,):
        seen.frames += 1
        seen.recent_loss += (missed - seen.recent_loss) / RECENT_FRAMES
        seen.usual_loss += (missed - seen.usual_loss) / min(seen.frames + RECENT_FRAMES, USUAL_FRAMES)
    if seen.frames < MIN_GAP_FRAMES:
        return
    chance = math.sqrt(seen.usual_loss * (1 - seen.usual_loss) / (2 * RECENT_FRAMES))
    mask = sdk.held.channel_mask if sdk.held else 0
    # A survey sends frames on bad channels too, so loss calls for one more rarely if the device can dodge.
    gap = RETRY_GAP_FRAMES if sdk.finds_best_channel else MIN_GAP_FRAMES
    losing = seen.frames >= gap and seen.recent_loss > seen.usual_loss + 0.1 + 4 * chance
    doubted = sdk.mode.on_device and _holds_newly_weak_channel(arms, seen)
    if not mask:
        # The device holds no channel mask. If we have none to send it either, the last survey gave no
        # usable assignment or the assignment was dropped, so survey it again.
        may_retry = arms.device.assignment is None or seen.frames >= RETRY_GAP_FRAMES
        sdk.survey_due |= may_retry and not assigned_mask(arms.device, sdk)
    elif losing or doubted or seen.frames >= MAX_GAP_FRAMES:
        sdk.survey_due = True
    elif uplink.adr and arms.device.link.paths:
        _watch_hops(sdk, mask, uplink.frequency_hz)
        watch_level(sdk, arms.device.link.paths[0].mean_db)


def _holds_newly_weak_channel(arms: Arms, seen: DriftWatch) -> bool:
    """Whether its gateway calls one of its channels weak, and did not at its last survey."""
    if (held := arms.device.assignment) is None:
        return False
    return not (arms.network.weak_hz(held.gateway) - seen.weak_hz).isdisjoint(held.channels_hz)


def _watch_hops(sdk: Sdk, mask: int, frequency_hz: int) -> None:
    heard = sdk.watch.heard
    heard[frequency_hz] = heard.get(frequency_hz, 0) + 1
    if sum(heard.values()) >= HOPS_PER_CHANNEL * mask.bit_count():
        counts = [heard.get(sdk.frequencies_hz.get(index, 0), 0) for index in indices(mask)]
        sdk.survey_due |= min(counts) < HOPS_PER_CHANNEL / 3
        heard.clear()


def watch_level(sdk: Sdk, level_db: float) -> None:
    """`level_db` is the device's level on its assigned channels."""
    if sdk.active_survey is not None or sdk.held is None or not sdk.held.channel_mask:
        return
    if sdk.watch.level_db is None:
        sdk.watch.level_db = level_db
    elif sdk.watch.frames >= MIN_GAP_FRAMES and abs(level_db - sdk.watch.level_db) > 2 * caasi.DRIFT_DB:
        sdk.survey_due = True
