"""Control frames from a device: who runs the SDK, and which of our Commands it follows."""

from node_sdk import frames
from node_sdk.frames import Answer, Hello, Report
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Uplink
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.regions import Region
from ns_plugin.core.sdk import channels, meter
from ns_plugin.core.sdk.state import MODES, Sdk
from ns_plugin.core.state import Device

Frame = Hello | Answer | Report

#: As in a hello. Code 0 is a region of the firmware's own making, and passes everywhere.
REGION_CODES = {
    "EU868": 1,
    "US915": 2,
    "AU915": 3,
    "AS923": 4,
    "IN865": 5,
    "KR920": 6,
    "EU433": 7,
    "RU864": 8,
}
#: How far the device's estimate of its link may be from ours when we adopt it.
HANDED_OVER_DB = 2.0


def read(device: Device, uplink: Uplink, region: Region | None) -> Frame | None:
    """The control frame in an uplink on the control port, or None if it is the application's.

    One payload in millions passes for a hello by chance. So an application that uses the port is
    known by its other payloads, and is not listened to for the rest of the session.
    """
    try:
        frame = frames.decode_uplink(uplink.data)
    except frames.FrameError:
        if device.sdk is None or device.sdk.unconfirmed >= 0:
            device.session.port_taken = True
        return None
    if device.session.port_taken or region is None:
        return None
    if isinstance(frame, Hello):
        return frame if _is_sensible(frame, region) else None
    return frame if device.sdk is not None else None


def region_code(region: Region) -> int:
    return REGION_CODES.get(region.name.partition("_")[0], 0)


def _is_sensible(hello: Hello, region: Region) -> bool:
    return (
        hello.region_code in (0, region_code(region))
        and hello.controls <= frames.EVERYTHING
        and 1 <= hello.min_channels <= frames.SLOTS
        and hello.channel_mask > 0
        and -30 <= hello.min_dbm <= hello.max_dbm <= 36
    )


def take(arms: Arms, uplink: Uplink, frame: Frame, outcome: Outcome) -> None:
    device, outcome.control = arms.device, type(frame).__name__.lower()
    sdk = device.sdk = device.sdk or Sdk(uplink.f_port)
    sdk.port, sdk.unconfirmed = uplink.f_port, -1
    if isinstance(frame, Hello):
        _take_hello(sdk, frame)
        return
    if frame.link is not None and sdk.mode.on_device:
        _adopt(device, frame.link)
    if isinstance(frame, Answer):
        _take_answer(sdk, frame, uplink)
    else:
        pending = sdk.pending
        _take_status(sdk, frame.status)
        # Only an Answer starts a survey and tells whether the SDK is extended, so keep waiting for one.
        if pending is not None and pending.tries:
            sdk.pending = pending
        meter.correct(sdk.meter, frame)
    if frame.link is not None and sdk.mode.on_device:
        channels.watch_level(sdk, frame.link.snr_db)


def _take_hello(sdk: Sdk, hello: Hello) -> None:
    """A device says hello until a Command answers it, so one is sent even if nothing has changed."""
    if hello.channel_mask != sdk.channel_mask:
        sdk.frequencies_hz, sdk.survey_due = {}, True
    sdk.controls, sdk.channel_mask, sdk.min_channels = hello.controls, hello.channel_mask, hello.min_channels
    sdk.max_dbm, sdk.min_dbm = hello.max_dbm, hello.min_dbm
    # The firmware may be another one now, unless it still holds a Command that only the extended one knows.
    sdk.extended = bool(sdk.held and sdk.held.bounds) and hello.status.seq == sdk.held_seq
    _take_status(sdk, hello.status)
    if not hello.status.seq:
        sdk.firmware_mode, sdk.active_survey, sdk.feedbacks = sdk.mode, None, 0
        sdk.bound = sdk.pending is not None
    sdk.held, sdk.refused = None, None
    if sdk.pending is not None:
        sdk.pending.wait = min(sdk.pending.wait, sdk.busy)


def _take_answer(sdk: Sdk, answer: Answer, uplink: Uplink) -> None:
    sdk.extended = answer.extended
    pending = sdk.pending if answer.heard_seq == sdk.seq else None
    if pending is not None and answer.refused:
        sdk.mode = MODES[answer.status.mode]
        if answer.refused & frames.STALE:
            _start_over(sdk, answer.status)
        elif sdk.refused is None:  # A second refusal is retried like silence, ever more rarely.
            sdk.refused, sdk.refusal, sdk.pending = pending.orders, answer.refused, None
        return
    _take_status(sdk, answer.status)
    if pending is not None and pending.survey_rounds and sdk.held == pending.orders and sdk.pending is None:
        channels.start_survey(sdk, uplink.f_cnt, pending.survey_rounds)


def _take_status(sdk: Sdk, status: frames.NodeStatus) -> None:
    sdk.mode, sdk.learner = MODES[status.mode], status.learner
    if status.fallback:
        sdk.survey_due, sdk.active_survey, sdk.feedbacks = True, None, 0
    if status.seq != sdk.held_seq or status.fallback:
        sdk.held = None
    pending = sdk.pending
    if (sdk.seq - status.seq) & 0xFF >= 128:
        _start_over(sdk, status)
    elif pending is not None and status.seq == sdk.seq:
        sdk.pending = None
        if not status.fallback and sdk.mode is pending.orders.mode:
            sdk.held, sdk.held_seq, sdk.held_frames = pending.orders, sdk.seq, 0


def _start_over(sdk: Sdk, status: frames.NodeStatus) -> None:
    """The device follows a Command that we do not remember. Number the next one after it."""
    sdk.seq, sdk.held, sdk.pending = status.seq, None, None


def _adopt(device: Device, estimate: frames.LinkEstimate) -> None:
    """We cannot measure the level of a device that chooses its own power, so we take its estimate."""
    link = device.link
    if link.paths:
        link.shift(estimate.snr_db - link.paths[0].mean_db)
        link.loosen(HANDED_OVER_DB)
