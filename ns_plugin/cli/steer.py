"""Commands that tell a running service what to do: `mode`, `caasi`, `reset`, `pause` and `resume`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from ns_plugin.cli import show
from ns_plugin.cli.arguments import (
    STATUS_S,
    Application,
    DryRun,
    Json,
    Profile,
    complete_eui,
    find_device,
    remote,
    words,
)
from ns_plugin.cli.settings import CONTROL, STORE, with_settings
from ns_plugin.cli.stored import on_store
from ns_plugin.core import Mode
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings

if TYPE_CHECKING:
    from ns_plugin.control.v1 import control_pb2 as pb
    from ns_plugin.store.store import Store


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
        str | None, typer.Option("--device", "-d", help="A DevEUI, or a name.", autocompletion=complete_eui)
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
    if device is not None:
        target["dev_eui"] = find_device(settings, device)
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
        list[str] | None,
        typer.Argument(metavar="[EUI]...", help="DevEUIs, or names.", autocompletion=complete_eui),
    ] = None,
    application: Application = None,
    profile: Profile = None,
    everything: Annotated[bool, typer.Option("--all", help="Every device.")] = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Forget what was learnt about devices, as after moving them."""
    from ns_plugin.control.names import is_eui
    from ns_plugin.control.v1 import control_pb2 as pb

    # An unset shell variable must not turn into "all".
    if any(name is not None and not name.strip() for name in (application, profile)):
        raise InputError("--application or --profile is empty: give a name or an id")
    if euis and is_eui(" ".join(euis)):  # one DevEUI, pasted with spaces
        euis = [" ".join(euis)]
    request = pb.ResetLearningRequest(
        dev_euis=[find_device(settings, text) for text in euis or ()], dry_run=dry_run
    )
    if application or profile or everything:
        request.filter.CopyFrom(pb.DeviceFilter(application=application or "", profile=profile or ""))
    reply = remote(settings).call("ResetLearning", request)
    if as_json:
        show.print_json(reply)
    else:
        show.say(f"{'Would reset' if dry_run else 'Resetting'} {show.count(reply.devices)}.")


@with_settings(*CONTROL, *STORE)
def pause(settings: Settings, as_json: Json = False) -> None:
    """Stop all steering. Each device returns to stock ADR at its next uplink.

    If the service is down, this marks its state, so that it starts paused.
    """
    from ns_plugin.control.v1 import control_pb2 as pb

    reached = _set_paused(settings, "Pause", pb.PauseRequest())
    if as_json:
        show.print_json(pb.PauseResponse(paused=True))
    elif reached:
        show.say("Paused: each device returns to stock ADR at its next uplink. `cdlora resume` undoes this.")
    else:
        show.say(
            "Paused in the stored state, as no service answers. `cdlora resume` undoes this.",
            "Until the service runs, each device keeps its setting to the end of its lease. "
            "`cdlora uninstall` frees them at once.",
        )


@with_settings(*CONTROL, *STORE)
def resume(settings: Settings, as_json: Json = False) -> None:
    """Steer again after a pause."""
    from ns_plugin.control.v1 import control_pb2 as pb

    reached = _set_paused(settings, "Resume", pb.ResumeRequest())
    if as_json:
        show.print_json(pb.ResumeResponse(paused=False))
    elif reached:
        show.say("Resumed: each device has the mode of its tags from its next uplink on.")
    else:
        show.say("Resumed in the stored state, as no service answers. Steering begins when it runs.")


def _set_paused(settings: Settings, method: str, request: Any) -> bool:
    """Through the service, or else in its state. Returns whether the service answered."""
    from ns_plugin.control.remote import Unreachable
    from ns_plugin.service.connections import NoState

    async def mark(store: "Store") -> None:
        if not await store.is_labelled():  # A pause in the wrong place would stop nothing.
            raise NoState(f"under the key prefix {settings.key_prefix!r}")
        await store.set_paused(method == "Pause")

    try:
        remote(settings).call(method, request, timeout=STATUS_S)
    except Unreachable as unreachable:
        try:
            on_store(settings, mark)
        except InputError as error:
            raise InputError(f"{unreachable}. Nor could its state be changed, as {error}") from None
        return False
    return True
