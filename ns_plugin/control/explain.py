"""Why a device has its setting."""

import math

from ns_plugin.chirpstack.client import TS004_TAG
from ns_plugin.control.devices import show_alternative, show_device, show_setting, timestamp
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import Arms, Limit, Mode, Network, Setting, Status, ranked
from ns_plugin.service.rules import Rules
from ns_plugin.store.codec import Record

ALTERNATIVES = 5

#: Each status but `steering`: its cause in one sentence, and for most, then the fix.
STATUS_REASONS = {
    Status.OBSERVING: "Steering begins with its next uplink.",
    Status.WAITING: "Stock ADR keeps it until there is enough evidence, and a downlink to spare.",
    Status.ADR_OFF: "Its uplinks have the ADR bit off, so it cannot be steered. Turn ADR on in its firmware.",
    Status.LOCKED_OUT: "It refused too many LinkADRReq in a row: ChirpStack sends none until it rejoins.",
    Status.NOT_ANSWERING: "It does not answer LinkADRReq, so we ask ever more rarely. Check its downlink.",
    Status.NOT_SENT: "ChirpStack does not send our commands. Run `cdlora doctor`.",
    Status.NO_FRAME_LOG: "ChirpStack logs no frames for it, so its power is unknown. Run `cdlora doctor`.",
    Status.UNSUPPORTED: "Its region or modulation, or a relay, is one that we leave to stock ADR.",
    Status.INCURABLE_LOSS: "It loses frames that no setting brings back, so no battery is spent on them. "
    "Check its gateway's backhaul, and whether its firmware skips frame counters.",
    Status.RATE_FIXED: "It accepts a data rate and keeps its own, so only its power and repeats are steered. "
    "Let its firmware follow ADR.",
    Status.RATE_UNSTABLE: "It keeps lowering its own rate for want of an ACK, so stock ADR, which answers a "
    "frame sooner, keeps it. Check its downlink, or send unconfirmed uplinks.",
    Status.OUT_OF_REACH: "It would not be heard at any setting that its limits allow, so stock ADR keeps it. "
    "Lower its cdlora.min_dr, have it send less often or fewer bytes, or add a gateway.",
    Status.COUNTER_STUCK: "Its frame counter has stopped or keeps restarting, so stock ADR keeps it. "
    "Have its firmware keep the counter while it sleeps.",
    Status.TS004_PROTECTED: "A write would zero its TS004 v2 session counters, so stock ADR keeps it. "
    f"To allow that, tag its profile {TS004_TAG} = true.",
}


def explain(dev_eui: str, record: Record, rules: Rules, network: Network) -> pb.GetDeviceResponse:
    device, options, region = record.device, rules.of(record).options, rules.regions.get(record.region)
    shown = show_device(dev_eui, record, rules, network)
    reply = pb.GetDeviceResponse(device=shown, target_pdr=options.target_pdr)
    if (correction := device.calibration.correction) is not None:
        reply.unexplained_loss, reply.incurable_loss = correction.unexplained_loss, correction.frame_loss
    for path in device.link.paths:
        reply.fading_db = math.sqrt(device.link.spread_db2)
        reply.paths.add(
            gateway=path.gateway,
            snr_db=path.mean_db,
            snr_error_db=math.sqrt(path.doubt_db2),
            stray_loss=path.stray_rate,
        )
    if device.assignment is not None:
        reply.channels_hz.extend(device.assignment.channels_hz)
    if region is not None:
        arms = Arms(device, region, options, network)
        for command in device.commands:
            setting = show_setting(arms, command.setting)
            reply.commands.add(setting=setting, time=timestamp(command.time), fate=command.fate)
        if device.link.paths:
            current = device.session.setting if reply.device.HasField("setting") else None
            reply.alternatives.extend(_alternatives(arms, current))
    if options.protects_ts004:
        reply.reason = STATUS_REASONS[Status.TS004_PROTECTED]
    else:
        reply.reason = _why_left_alone(reply.device, rules) or _why_this_setting(reply, record)
    return reply


def _alternatives(arms: Arms, current: Setting | None) -> list[pb.Alternative]:
    """Power indices above the radio's ceiling all emit the same, and are listed as one setting."""

    def effect(setting: Setting) -> tuple[int, int, int]:
        return setting.dr, round(arms.emitted_dbm(setting.power)), setting.nb_trans

    distinct: dict[tuple[int, int, int], Setting] = {}
    for _, setting in ranked(arms):
        is_current = current is not None and effect(setting) == effect(current)
        distinct.setdefault(effect(setting), current if current and is_current else setting)
    settings = list(distinct.values())[:ALTERNATIVES]
    if current is not None and current not in settings:
        settings.append(current)
    return [show_alternative(arms, setting, current) for setting in settings]


def _why_left_alone(device: pb.Device, rules: Rules) -> str:
    if device.mode == Mode.OBSERVE:
        if rules.paused:
            return "Steering is paused, so stock ADR decides."
        if device.problems:
            return "Stock ADR decides until its tags or its profile are put right."
        if device.group == "control":
            return "It is in the control group, so stock ADR decides."
        return "It is only observed, so stock ADR decides."
    if Mode(device.mode).on_device:
        return "It chooses each uplink's setting itself. Shown are its last uplink and our view of its link."
    status = Status(device.status)  # as of its last uplink, when it may yet have been protected
    return STATUS_REASONS.get(Status.OBSERVING if status is Status.TS004_PROTECTED else status, "")


def _why_this_setting(reply: pb.GetDeviceResponse, record: Record) -> str:
    if (command := record.device.command) is not None:
        return f"A change is under way: its latest command is {command.fate}, and not yet answered."
    if reply.device.policy == "cucb":
        return (
            "The paper's bandit chose it, and tries the others in turn. The ranking shown is that of bayes."
        )
    if not reply.alternatives:
        return "It has sent no uplink since it joined."
    best, target = reply.alternatives[0], f"{reply.target_pdr:.1%}"
    if not best.current:
        return (
            "Another setting ranks higher, but the gain is not yet large or sure enough to spend a downlink."
        )
    if reply.device.binding_limit not in ("", Limit.TARGET):
        return "It ranks first of the settings that its limits allow."
    if best.predicted_pdr < reply.target_pdr:
        return f"It ranks first. Coming closer to the target of {target} would cost more than it is worth."
    return f"It ranks first: it should meet the target of {target}, and no other is worth its cost."
