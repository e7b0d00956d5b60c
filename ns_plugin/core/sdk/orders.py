"""What a device should be told, and the Commands that tell it."""

import math

from node_sdk import frames
from node_sdk.fixed import mask_of
from ns_plugin.core.arms import Arms
from ns_plugin.core.options import Mode
from ns_plugin.core.sdk import bounds, channels
from ns_plugin.core.sdk.state import MODES, Orders, PendingCommand, Sdk
from ns_plugin.core.state import Device

LEARNERS = {"bayes": frames.BAYES, "cucb": frames.CUCB}
#: Tries in quick succession; after them the wait doubles each time.
FREE_TRIES = 4
#: Uplinks between two tries: one draws the downlink, the next should be the answer, and one is spare.
RETRY_FRAMES, MAX_WAIT_FRAMES = 3, 2048
#: A centralized device gets no feedback, and drops our limits after 1,024 frames without a word from us.
RENEW_FRAMES = 768


def review(arms: Arms, sdk: Sdk) -> None:
    """Make `sdk.pending` the Command that the device lacks, if it lacks one."""
    orders, pending = _wanted(arms, sdk), sdk.pending
    if orders is None:
        sdk.pending = None
    elif pending is not None and pending.orders == orders:
        pending.wait = max(pending.wait - 1, 0)
    else:
        rounds = channels.survey_rounds(arms, sdk, orders.mode)
        lapsing = orders.mode is Mode.CENTRALIZED and sdk.held_frames >= RENEW_FRAMES
        if pending is not None or rounds or orders != sdk.held or lapsing:
            if pending is None or pending.tries:
                sdk.seq = frames.next_seq(sdk.seq)
            sdk.pending = PendingCommand(orders, rounds)


def attempt(arms: Arms, sdk: Sdk, pending: PendingCommand) -> bytes:
    """The pending Command, for one more try. Every try has the same number, so it is obeyed once."""
    pending.tries += 1
    pending.wait = min(RETRY_FRAMES << max(pending.tries - FREE_TRIES, 0), MAX_WAIT_FRAMES)
    sdk.bound |= pending.orders != Orders(sdk.firmware_mode)
    link, estimate = arms.device.link, None
    if pending.orders.mode.on_device and not sdk.self_steered and link.paths:
        estimate = frames.LinkEstimate(link.paths[0].mean_db, math.sqrt(link.spread_db2))
    return _encode(sdk.seq, pending.orders, estimate, pending.survey_rounds)


def release_frame(device: Device) -> tuple[int, bytes] | None:
    """The FPort and frame that return a device to its firmware's mode, free of all our limits.

    None if it is under none.
    """
    sdk = device.sdk
    if sdk is None or sdk.unconfirmed >= 0 or not _is_bound(sdk):
        return None
    return sdk.port, _encode(frames.next_seq(sdk.seq), Orders(sdk.firmware_mode))


def _is_bound(sdk: Sdk) -> bool:
    if sdk.pending is None and sdk.held == Orders(sdk.firmware_mode):
        sdk.bound = False
    return sdk.bound


def _encode(
    seq: int, orders: Orders, link: frames.LinkEstimate | None = None, survey_rounds: int = 0
) -> bytes:
    return frames.Command(
        seq,
        MODES.index(orders.mode),
        channel_mask=orders.channel_mask,
        sf_mask=orders.sf_mask,
        learner=orders.learner or None,
        target_pdr=orders.target_pdr or None,
        link=None if orders.bounds else link,
        bounds=frames.LearnerBounds(*orders.bounds) if orders.bounds else None,
        survey_rounds=survey_rounds,
    ).encode()


def _wanted(arms: Arms, sdk: Sdk) -> Orders | None:
    """The orders that it should follow. None for a device that is only observed and holds none of ours."""
    options = arms.options
    if options.mode is Mode.OBSERVE:
        return Orders(sdk.firmware_mode) if _is_bound(sdk) else None
    mode = options.mode if sdk.can_learn else Mode.CENTRALIZED
    mask = 0 if mode is Mode.DISTRIBUTED else channels.assigned_mask(arms.device, sdk)
    if mode.on_device:
        learner, limits = LEARNERS[options.policy], bounds.wanted(arms, sdk)
        orders = Orders(mode, mask, _sf_mask(arms, mode), learner, options.target_pdr, limits)
    else:
        orders = Orders(mode, mask)
    if orders == sdk.refused:
        return Orders(Mode.CENTRALIZED if sdk.refusal & frames.MODE else mode)
    sdk.refused = None
    return orders


def _sf_mask(arms: Arms, mode: Mode) -> int:
    """The operator's limits and, within them, what CAASI has kept. Bit 0 is SF7; 0 allows all."""
    every, options, assignment = arms.region.sfs, arms.options, arms.device.assignment
    sfs = every[options.min_dr : options.max_dr + 1] or every[-1:]
    if mode is Mode.HYBRID and assignment is not None:
        sfs = tuple(sf for sf in sfs if sf in assignment.sfs) or sfs
    return 0 if len(sfs) == len(every) else mask_of(sf - 7 for sf in sfs)


#: The name in the first release.
farewell = release_frame
