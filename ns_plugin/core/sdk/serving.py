"""What an uplink from a device that runs the SDK calls for. `machine.step` is the only caller."""

from node_sdk import frames
from ns_plugin.core import commands, steering
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Uplink
from ns_plugin.core.link import Levels
from ns_plugin.core.options import Mode
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, SNR_FLOOR_DB
from ns_plugin.core.sdk import bounds, channels, feedback, meter, orders
from ns_plugin.core.sdk.state import Sdk
from ns_plugin.core.state import Device, Status

#: Uplinks in a new session without a hello, after which the firmware is taken to have lost the SDK.
HELLO_FRAMES = 128
#: Our frame leaves with the reply to the next uplink, so another may follow the one after that.
QUEUE_FRAMES = 2


def new_session(sdk: Sdk) -> None:
    """The firmware may be another one now, so it is sent nothing until it sends a control frame."""
    sdk.unconfirmed, sdk.busy, sdk.feedbacks = 0, 0, 0
    channels.allow_for_a_move(sdk)
    renumbered(sdk)


def renumbered(sdk: Sdk) -> None:
    feedback.clear(sdk)
    channels.cancel_survey(sdk)


def track_setting(device: Device, sdk: Sdk, uplink: Uplink) -> None:
    """The SDK clears the ADR bit whenever it steers, and hands the stack full power when it stops."""
    if not uplink.adr or sdk.self_steered:
        session = device.session
        commands.assume_full_power(
            session, uplink.dr, 1 if sdk.mode.on_device else session.setting.nb_trans, True
        )
        if sdk.controls & frames.POWER:
            device.calibrated = True
        else:
            commands.lose_track(device)
    sdk.self_steered = not uplink.adr


def see_self_steered(arms: Arms, sdk: Sdk, uplink: Uplink, levels: Levels, outcome: Outcome) -> None:
    """Takes the place of learning and steering while the device makes its own choices."""
    device, asked = arms.device, arms.options.mode
    if not device.link.paths:
        device.link.hear(levels, arms.need_db(uplink.dr, 0), 1)
    snr_db = max(levels.values())[0] if levels else max(reception.snr for reception in uplink.receptions)
    at_full_power = channels.is_surveying(sdk, uplink) or not device.link.paths
    meter.guess_power(sdk, None if at_full_power else device.link.paths[0].mean_db - snr_db)
    meter.charge(arms, sdk, uplink, outcome)
    feedback.note(sdk, snr_db - SNR_FLOOR_DB[arms.region.sfs[uplink.dr]], uplink, outcome)
    if uplink.late:
        return
    if asked is Mode.CENTRALIZED or (asked.on_device and not sdk.mode.on_device):
        # Without our variable in place, stock ADR would command it as soon as the ADR bit is set again.
        steering.hold(arms, uplink, outcome)
        device.status = Status.STEERING
    else:
        steering.release(device, Status.OBSERVING if asked is Mode.OBSERVE else Status.STEERING, outcome)


def serve(arms: Arms, sdk: Sdk, uplink: Uplink, levels: Levels, outcome: Outcome) -> None:
    """Follow the survey, and send the Command or feedback that is due, within the budgets."""
    device = arms.device
    sdk.busy = max(sdk.busy - 1, 0)
    sdk.held_frames += 1 + outcome.lost + outcome.outage + outcome.unobserved
    if uplink.adr and sdk.margins:
        feedback.clear(sdk)
    bounds.note_interval(sdk, uplink, outcome)
    if sdk.unconfirmed >= 0:
        sdk.unconfirmed += 1
        if sdk.unconfirmed > HELLO_FRAMES or device.session.port_taken:
            device.sdk = None
        return
    if sdk.active_survey is not None:
        channels.follow_survey(arms, sdk, sdk.active_survey, uplink, levels)
    else:
        channels.watch_numbering(sdk, uplink)
        if sdk.mode is not Mode.DISTRIBUTED:
            channels.watch(arms, sdk, uplink, outcome.lost)
    orders.review(arms, sdk)
    pending = sdk.pending
    if pending is not None and pending.tries > 2 * orders.FREE_TRIES and device.status is Status.STEERING:
        device.status = Status.NOT_ANSWERING
    if uplink.late or sdk.busy or not device.link.paths:
        return
    feedback_due = arms.options.mode.on_device and feedback.is_due(sdk, uplink)
    # The outcome of a survey goes first: the next Command's Answer would push its frames out of the window.
    command_due = pending is not None and not pending.wait and not (feedback_due and sdk.surveyed)
    if (command_due or feedback_due) and steering.pay(arms, uplink, FRAME_OVERHEAD_BYTES + frames.SIZE):
        if pending is not None and command_due:
            channels.cancel_survey(sdk)  # Every Command replaces the one before, survey and all.
            payload = orders.attempt(arms, sdk, pending)
        else:
            payload = feedback.compose(sdk, uplink.f_cnt)
        outcome.enqueue, sdk.busy = (sdk.port, payload), QUEUE_FRAMES
