"""Arguments that commands share, and their completion in the shell."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ns_plugin.cli.settings import CONTROL
from ns_plugin.core import Mode
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings, load_settings

if TYPE_CHECKING:
    from ns_plugin.control.remote import Remote

COMPLETION_S = 2.0
#: For calls that read no device, and so are answered at once.
STATUS_S = 15.0


def remote(settings: Settings) -> "Remote":
    from ns_plugin.control.remote import Remote

    return Remote(settings)


def find_device(settings: Settings, text: str) -> str:
    """The DevEUI that `text` spells, or that of the one device heard so far that has this name."""
    from ns_plugin.control.names import is_called, is_eui, parse_eui
    from ns_plugin.control.remote import Unreachable
    from ns_plugin.control.v1 import control_pb2 as pb

    if is_eui(text) or not text.strip():
        return parse_eui(text)
    no_eui = f"{text[:60]!r} is not a DevEUI of 16 hex digits"
    request = pb.ListDevicesRequest(
        filter=pb.DeviceFilter(search=text), order=pb.ListDevicesRequest.ORDER_EUI, page_size=5000
    )
    found: list[pb.Device] = []
    while True:
        try:
            page = remote(settings).call("ListDevices", request)
        except Unreachable as error:
            raise Unreachable(f"{no_eui}, and names need the service. {error}") from None
        found += [device for device in page.devices if is_called(text, "", device.name)]
        request.page_token = page.next_page_token
        if not page.next_page_token:
            break
    found = [device for device in found if device.name == text] or found
    if not found:
        raise InputError(f"{no_eui}, nor the name of a device that was heard: `cdlora devices` lists those")
    if len(found) > 1:
        some = ", ".join(f"{device.dev_eui} in {device.application!r}" for device in found[:5])
        raise InputError(
            f"{len(found)} devices are called {text[:60]!r}: give the DevEUI of one, such as {some}"
        )
    return found[0].dev_eui


def _known_devices(context: typer.Context, search: str = "") -> list[Any]:
    """The devices to complete to; none, and no error, if the service is down."""
    from ns_plugin.control.v1 import control_pb2 as pb

    config = context.params.get("config") or os.environ.get("CDLORA_CONFIG")
    flags = {name: context.params.get(name) for name in (*CONTROL, "control_token_file")}
    request = pb.ListDevicesRequest(filter=pb.DeviceFilter(search=search), page_size=500)
    try:
        service = remote(load_settings(Path(config) if config else None, flags, CONTROL))
        return list(service.call("ListDevices", request, COMPLETION_S).devices)
    except InputError:
        return []


def complete_eui(context: typer.Context, incomplete: str) -> list[str]:
    return sorted(device.dev_eui for device in _known_devices(context, incomplete))


def _complete_application(context: typer.Context) -> list[str]:
    """A shell may run what it completes to, so a name that would need quoting is offered as its id."""
    return sorted(
        {
            device.application
            if device.application.replace("-", "").replace("_", "").isalnum()
            else device.application_id
            for device in _known_devices(context)
        }
    )


def words(*choices: str) -> Callable[[], list[str]]:
    return lambda: list(map(str, choices))


complete_mode = words(*Mode)

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show what would change, and change nothing.")]
Application = Annotated[
    str | None,
    typer.Option(
        "--application", "-a", help="An application's name or id.", autocompletion=_complete_application
    ),
]
Profile = Annotated[str | None, typer.Option("--profile", "-p", help="A device profile's name or id.")]
