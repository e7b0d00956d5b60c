"""Commands that look at a running service: `status`, `devices`, `device` and `trial`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from ns_plugin.cli import show
from ns_plugin.cli.arguments import (
    STATUS_S,
    Application,
    Json,
    Profile,
    complete_eui,
    complete_mode,
    find_device,
    remote,
    words,
)
from ns_plugin.cli.channels import weak_lines
from ns_plugin.cli.settings import CONTROL, with_settings
from ns_plugin.core import Status
from ns_plugin.core.radio import megahertz
from ns_plugin.core.state import STEERED
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings
from ns_plugin.textfile import printable

if TYPE_CHECKING:
    from ns_plugin.control.v1 import control_pb2 as pb

ORDERS = ("worst", "ee", "seen", "eui")


@with_settings(*CONTROL)
def status(settings: Settings, as_json: Json = False) -> None:
    """Say whether the service is ready, and how many devices it steers. Exits 1 if it is not."""
    from ns_plugin.control.remote import Unreachable
    from ns_plugin.control.v1 import control_pb2 as pb

    try:
        reply = remote(settings).call("GetStatus", pb.GetStatusRequest(count_devices=True), timeout=STATUS_S)
    except Unreachable as error:
        if as_json:
            show.print_json(pb.GetStatusResponse(fault=str(error)))
        else:
            typer.echo(f"cdlora: {printable(str(error))}", err=True)
        raise typer.Exit(1) from None
    if as_json:
        show.print_json(reply)
    else:
        state = f"not ready: {reply.fault}" if reply.fault else "paused" if reply.paused else "ready"
        waiting = show.count(reply.unsent_writes, "write")
        show.say(
            f"cdlora {reply.version} is {state}",
            f"ChirpStack at {reply.server}, source {reply.source}, {waiting} waiting",
        )
        _print_statuses(reply.statuses)
        show.warn(f"{line}: see `cdlora channels`" for line in weak_lines(reply.weak_channels))
    raise typer.Exit(1 if reply.fault else 0)


def _print_statuses(statuses: Mapping[str, int]) -> None:
    if not statuses:
        return
    steered = sum(number for name, number in statuses.items() if name in STEERED)
    commonest = sorted(statuses, key=lambda name: (-statuses[name], name))
    each = ", ".join(f"{statuses[name]:,} {name}" for name in commonest)
    show.say(f"{steered:,} of {show.count(sum(statuses.values()))} steered: {each}")
    if lossy := statuses.get(Status.INCURABLE_LOSS):
        advice = "see `cdlora devices --status incurable_loss`"
        show.warn([f"no setting cures the loss of {show.count(lossy)}: {advice}"])


@with_settings(*CONTROL)
def devices(
    settings: Settings,
    search: Annotated[str, typer.Argument(help="Part of a name or a DevEUI.")] = "",
    application: Application = None,
    profile: Profile = None,
    mode: Annotated[str, typer.Option(help="Only this mode.", autocompletion=complete_mode)] = "",
    status: Annotated[
        str, typer.Option(help="Only this status, or silent.", autocompletion=words(*Status, "silent"))
    ] = "",
    gateway: Annotated[str, typer.Option(help="Only devices whose best gateway this is.")] = "",
    sort: Annotated[
        str, typer.Option(help="worst, ee, seen or eui.", autocompletion=words(*ORDERS))
    ] = "worst",
    limit: Annotated[int, typer.Option(min=0, help="How many to show; 0 for all.")] = 50,
    as_json: Json = False,
) -> None:
    """List devices, worst first."""
    from ns_plugin.control.v1 import control_pb2 as pb

    if (sort := sort.strip().lower()) not in ORDERS:
        raise InputError(f"--sort is {sort!r}: use one of {', '.join(ORDERS)}")
    wanted = pb.DeviceFilter(
        application=application or "",
        profile=profile or "",
        mode=mode,
        status=status,
        search=search,
        gateway=gateway,
    )
    request = pb.ListDevicesRequest(
        filter=wanted, order=pb.ListDevicesRequest.Order.Value(f"ORDER_{sort.upper()}")
    )
    service, found = remote(settings), dict[str, pb.Device]()
    while True:
        request.page_size = min(limit - len(found), 5000) if limit else 5000
        page = service.call("ListDevices", request)
        found.update((device.dev_eui, device) for device in page.devices)
        request.page_token = page.next_page_token
        if not page.next_page_token or len(found) == limit:
            break
    if as_json:
        show.print_json({"devices": found.values(), "total": page.total})
    elif not found:
        show.say("No device matches." if wanted.ByteSize() else "No device has been heard yet.")
    else:
        _print_devices(list(found.values()), page.total)


def _print_devices(found: "list[pb.Device]", total: int) -> None:
    show.table(
        ["DevEUI", "~Name", "~Mode", "~Status", "Setting", ">PDR", ">bit/mJ", ">Seen"],
        (
            [
                device.dev_eui,
                "" if device.name == device.dev_eui else device.name,
                _mode(device),
                "silent" if device.silent else device.status + "!" * bool(device.problems),
                show.setting(device.setting, device.setting_known),
                show.figure(device, "recent_pdr", ".0%"),
                show.figure(device, "ee_bits_per_mj", ".2f"),
                show.age(device.last_seen),
            ]
            for device in found
        ),
    )
    show.say(
        "",
        show.count(total)
        if total == len(found)
        else f"{len(found)} of {show.count(total)}; --limit 0 shows all",
    )
    if any(device.setting.sf and not device.setting_known for device in found):
        show.say("? The power is assumed.")
    show.warn(
        f"(!) {problem}" for problem in sorted({line for device in found for line in device.problems})[:5]
    )


def _mode(device: "pb.Device") -> str:
    if device.pending_mode:
        return f"{device.mode} > {device.pending_mode}"
    return "control" if device.group == "control" else device.mode


@with_settings(*CONTROL)
def device(
    settings: Settings,
    eui: Annotated[
        list[str], typer.Argument(metavar="EUI", help="Its DevEUI, or its name.", autocompletion=complete_eui)
    ],
    as_json: Json = False,
) -> None:
    """Show one device, and why it has its setting."""
    from ns_plugin.control.v1 import control_pb2 as pb

    reply = remote(settings).call(
        "GetDevice", pb.GetDeviceRequest(dev_eui=find_device(settings, " ".join(eui)))
    )
    if as_json:
        show.print_json(reply)
    else:
        _print_summary(reply)
        _print_evidence(reply)


def _print_summary(reply: "pb.GetDeviceResponse") -> None:
    one = reply.device
    recent = show.figure(one, "recent_pdr", ".1%")
    facts = [
        one.mode,
        one.group and f"{one.group} group",
        f"policy {one.policy}",
        one.status,
        one.sdk * "node SDK",
    ]
    show.say(
        f"{one.dev_eui}  {one.name}",
        f"Application  {one.application} ({one.region})",
        f"Mode         {', '.join(filter(None, facts))}",
        f"Setting      {show.setting(one.setting, one.setting_known)}",
        f"Delivery     {recent} recently; {one.received:,} received, {one.lost:,} lost",
        f"Efficiency   {show.figure(one, 'ee_bits_per_mj', '.2f')} bit/mJ",
        *_limits_and_loss(reply),
        f"Last heard   {show.age(one.last_seen)} ago" + one.silent * ", which is overdue",
    )
    if reply.channels_hz:
        channels = " ".join(f"{hz / 1e6:g}" for hz in reply.channels_hz)
        show.say(
            f"Channels     {channels} MHz" + (not one.sdk) * " (CAASI's choice; it needs the SDK to follow)"
        )
    if weak_hz := [channel.frequency_hz for channel in reply.channels if channel.weak]:
        show.say(f"Weak         {megahertz(weak_hz)} (see `cdlora channels`)")
    show.say("", reply.reason)
    if one.pending_mode:
        show.say(f"It has yet to confirm the switch to {one.pending_mode}.")
    elif reply.tagged_mode not in ("", one.mode):
        show.say(f"Its tags in ChirpStack now ask for {reply.tagged_mode}.")
    show.warn(one.problems)


def _limits_and_loss(reply: "pb.GetDeviceResponse") -> Iterator[str]:
    one = reply.device
    if one.HasField("battery_mah_per_year"):
        budget = f", of a budget of {reply.most_mah_per_year:g}" if reply.most_mah_per_year else ""
        yield f"Battery      {one.battery_mah_per_year:,.1f} mAh a year at this setting{budget}"
    if one.binding_limit:
        values = {
            "target_pdr": f" ({100 * reply.target_pdr:g}%)",
            "margin_db": f" ({reply.least_margin_db:g} dB)",
        }
        yield f"Bound by     {one.binding_limit}{values.get(one.binding_limit, '')}"
    if reply.HasField("unexplained_loss"):
        yield (
            f"Unexplained  {reply.unexplained_loss:.1%} of transmissions are lost; "
            f"{reply.incurable_loss:.1%} at any setting"
        )


def _print_evidence(reply: "pb.GetDeviceResponse") -> None:
    if reply.paths:
        show.say("")
        show.table(
            ["Gateway", ">SNR at full power", ">Fading", ">Other loss"],
            (
                [
                    p.gateway,
                    f"{p.snr_db:.1f} ± {p.snr_error_db:.1f} dB",
                    f"{reply.fading_db:.1f} dB",
                    f"{p.stray_loss:.1%}",
                ]
                for p in reply.paths
            ),
        )
    if reply.alternatives:
        show.say("")
        show.table(
            ["Best settings", ">Delivery", ">mJ a frame", ">Margin", ""],
            (
                [
                    show.setting(other.setting),
                    f"{other.predicted_pdr:.1%}",
                    f"{other.energy_mj:.1f}",
                    f"{other.margin_db:.1f} dB",
                    other.current * "in use",
                ]
                for other in reply.alternatives
            ),
        )
    if reply.commands:
        show.say("")
        show.table(
            ["Recent commands", ">Age", "State"],
            ([show.setting(c.setting), show.age(c.time), c.fate] for c in reversed(reply.commands)),
        )


@with_settings(*CONTROL)
def trial(settings: Settings, application: Application = None, as_json: Json = False) -> None:
    """Compare steered devices with their control group."""
    from ns_plugin.control.v1 import control_pb2 as pb

    reply = remote(settings).call("ListTrials", pb.ListTrialsRequest(application=application or ""))
    if as_json:
        show.print_json(reply)
        return
    if not reply.trials:
        show.say("No device has sent in a trial. To start one: cdlora mode centralized --all --percent 50")
    for number, found in enumerate(reply.trials):
        show.say(*[""] * bool(number))
        _print_trial(found)


def _print_trial(found: "pb.Trial") -> None:
    length = show.span(found.until.seconds - found.since.seconds)
    show.say(
        f"{found.mode} for {found.percent:g}% of {', '.join(found.applications)}",
        f"{length} from {found.since.ToDatetime():%Y-%m-%d %H:%M} UTC" + found.ended * ", ended",
        "",
    )
    show.table(
        ["Group", ">Devices", ">Frames", ">PDR", ">bit/mJ"],
        (
            [
                name,
                f"{group.devices:,}",
                f"{group.frames:,.0f}",
                show.figure(group, "pdr", ".1%"),
                show.figure(group, "ee_bits_per_mj", ".2f"),
            ]
            for name, group in (("steered", found.steered), ("control", found.control))
        ),
    )
    rows = []
    if found.HasField("pdr_difference"):
        rows.append(_difference("PDR", found.pdr_difference, 0, " points"))
    if found.HasField("ee_ratio"):
        rows.append(_difference("EE", found.ee_ratio, 1, "%"))
    show.say("")
    if rows:
        show.table(["", ">Steered against control", ">95% interval", ""], rows)
        show.say("", "Differences allow for how each device did before the trial.")
    show.warn(found.warnings)


def _difference(name: str, estimate: "pb.Estimate", even: float, unit: str) -> list[str]:
    value, low, high = (100 * (number - even) for number in (estimate.value, estimate.low, estimate.high))
    verdict = "better" if low > 0 else "worse" if high < 0 else "no clear difference"
    return [name, f"{value:+.1f}{unit}", f"{low:+.1f} to {high:+.1f}", verdict]
