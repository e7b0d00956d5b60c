"""Commands that tell a running service what to do: `mode`, `caasi`, `reset`, `pause` and `resume`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from ns_plugin.cli import show
from ns_plugin.cli.arguments import Application, DryRun, Json, Profile, complete_eui, remote, words
from ns_plugin.cli.settings import CONTROL, with_settings
from ns_plugin.core.options import Mode
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings

if TYPE_CHECKING:
    from ns_plugin.control.v1 import control_pb2 as pb


@with_settings(*CONTROL)
def mode(
    settings: Settings,
    mode: Annotated[
        str,
        typer.Argument(
            help=f"{', '.join(Mode)}, or inherit to remove the tag.", autocompletion=words(*Mode, "inherit")
        ),
    ],
    device: Annotated[
        str | None, typer.Option("--device", "-d", help="A DevEUI.", autocompletion=complete_eui)
    ] = None,
    profile: Profile = None,
    application: Application = None,
    everything: Annotated[bool, typer.Option("--all", help="Every application.")] = False,
    percent: Annotated[
        str | None, typer.Option(help="Only this many in a hundred; the rest are a control group.")
    ] = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Set the mode of a device, a profile, an application, or a percentage of one.

    It writes the tag cdlora.mode, and selects the plugin on the profiles that need it.
    """
    from ns_plugin.control.v1 import control_pb2 as pb

    given = {
        "dev_eui": device,
        "profile": profile,
        "application": application,
        "all_applications": everything or None,
    }
    target: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if len(target) != 1:
        raise InputError("say whose mode to set: give one of --device, --profile, --application and --all")
    share = None if percent is None else _percent(percent)
    request = pb.SetModeRequest(mode=mode, percent=share, dry_run=dry_run, **target)
    report = show.follow(remote(settings).stream("SetMode", request))
    if as_json:
        show.print_json(report)
        return
    show.changes(report)
    modes = ", ".join(f"{number:,} {name}" for name, number in sorted(report.modes.items())) or "none"
    show.say(f"Devices from their next uplink on: {modes}.")
    if dry_run or not report.changes:
        show.say("Nothing was changed.")
    show.warn(report.warnings)


def _percent(text: str) -> float:
    try:
        return float(text.strip().removesuffix("%").replace(",", "."))
    except ValueError:
        raise InputError(f"--percent is {text!r}: give a number, such as 20") from None


@with_settings(*CONTROL)
def caasi(
    settings: Settings,
    gateways: Annotated[list[str] | None, typer.Argument(help="Only the cells of these gateways.")] = None,
    run: Annotated[bool, typer.Option("--run", help="Allocate the channels again.")] = False,
    survey: Annotated[
        bool, typer.Option("--survey", help="The same, and have SDK devices try every channel.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show each gateway's channels and their allocation, or run it again."""
    from ns_plugin.control.v1 import control_pb2 as pb

    if run or survey:
        reply = remote(settings).call("RunCaasi", pb.RunCaasiRequest(gateways=gateways, survey=survey))
    else:
        reply = remote(settings).call("GetCaasi", pb.GetCaasiRequest(gateways=gateways))
    if as_json:
        show.print_json(reply)
    elif run or survey:
        show.say(
            f"Allocating {show.count(reply.devices, 'surveyed device')} in {show.count(reply.cells, 'cell')}."
        )
    elif not reply.cells:
        show.say("No device has been heard yet.")
    else:
        for number, cell in enumerate(reply.cells):
            show.say(*[""] * bool(number))
            _print_cell(cell)


def _print_cell(cell: "pb.Cell") -> None:
    show.say(
        f"Gateway {cell.gateway} ({cell.region}): {show.count(cell.devices)}, {cell.assigned:,} assigned, "
        f"{cell.sdk:,} with the SDK"
    )
    show.table(
        [">MHz", ">Frames", ">SNR dB", ">Assigned", ""],
        (
            [
                f"{channel.frequency_hz / 1e6:.7g}",
                f"{channel.frames:,.0f}",
                show.figure(channel, "snr_db", ".1f"),
                f"{channel.devices:,}",
                channel.weak * "weak",
            ]
            for channel in cell.channels
        ),
    )


@with_settings(*CONTROL)
def reset(
    settings: Settings,
    euis: Annotated[
        list[str] | None, typer.Argument(metavar="[EUI]...", help="DevEUIs.", autocompletion=complete_eui)
    ] = None,
    application: Application = None,
    profile: Profile = None,
    everything: Annotated[bool, typer.Option("--all", help="Every device.")] = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Forget what was learnt about devices, as after moving them."""
    from ns_plugin.control.v1 import control_pb2 as pb

    # An unset shell variable must not turn into "all".
    if any(name is not None and not name.strip() for name in (application, profile)):
        raise InputError("--application or --profile is empty: give a name or an id")
    if euis and all(len(part) < 16 for part in euis):  # one DevEUI, pasted with spaces
        euis = [" ".join(euis)]
    request = pb.ResetLearningRequest(dev_euis=euis, dry_run=dry_run)
    if application or profile or everything:
        request.filter.CopyFrom(pb.DeviceFilter(application=application or "", profile=profile or ""))
    reply = remote(settings).call("ResetLearning", request)
    if as_json:
        show.print_json(reply)
    else:
        show.say(f"{'Would reset' if dry_run else 'Resetting'} {show.count(reply.devices)}.")


@with_settings(*CONTROL)
def pause(settings: Settings, as_json: Json = False) -> None:
    """Stop all steering. Each device returns to stock ADR at its next uplink."""
    from ns_plugin.control.v1 import control_pb2 as pb

    reply = remote(settings).call("Pause", pb.PauseRequest())
    if as_json:
        show.print_json(reply)
    else:
        show.say("Paused: each device returns to stock ADR at its next uplink. `cdlora resume` undoes this.")


@with_settings(*CONTROL)
def resume(settings: Settings, as_json: Json = False) -> None:
    """Steer again after a pause."""
    from ns_plugin.control.v1 import control_pb2 as pb

    reply = remote(settings).call("Resume", pb.ResumeRequest())
    if as_json:
        show.print_json(reply)
    else:
        show.say("Resumed: each device has the mode of its tags from its next uplink on.")
