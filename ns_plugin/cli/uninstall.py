"""`cdlora uninstall`."""

import asyncio
import contextlib
from typing import TYPE_CHECKING

from ns_plugin.cli import show
from ns_plugin.cli.arguments import DryRun, Json, remote
from ns_plugin.cli.settings import CHIRPSTACK, CONTROL, STORE, with_settings
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings

if TYPE_CHECKING:
    from ns_plugin.control.v1 import control_pb2 as pb


@with_settings(*CHIRPSTACK, "discovery_s", *STORE, *CONTROL)
def uninstall(settings: Settings, dry_run: DryRun = False, as_json: Json = False) -> None:
    """Take everything that cdlora wrote back out of ChirpStack, and pause the service.

    It goes through the running service. With an API key, it works without the service or its state.
    """
    from ns_plugin.control.v1 import control_pb2 as pb

    if _service_can(settings):
        report = show.follow(remote(settings).stream("Uninstall", pb.UninstallRequest(dry_run=dry_run)))
    else:
        report = asyncio.run(_directly(settings, dry_run))
    if as_json:
        show.print_json(report)
        return
    show.changes(report)
    if dry_run:
        show.say("Nothing was changed.")
    else:
        show.say(
            "Every device is on ChirpStack's own ADR."
            if report.changes
            else "There was nothing to take out.",
            "You may now stop the service, and remove cdlora.js from adr_plugins in chirpstack.toml.",
        )
    show.warn(report.warnings)


def _service_can(settings: Settings) -> bool:
    """Whether a service answers that is well, and works for the ChirpStack and tenant that we are given."""
    from ns_plugin.chirpstack.client import parse_server
    from ns_plugin.control.v1 import control_pb2 as pb

    try:
        status = remote(settings).call("GetStatus", pb.GetStatusRequest(), timeout=10)
    except InputError as error:
        if settings.api_key is None:
            raise InputError(f"{error}; or do without it, with --server and --api-key") from None
        return False
    ours = (status.server, status.tenant_id) == (parse_server(settings.server)[0], settings.tenant_id)
    if settings.api_key is None and not {"server", "tenant_id"} & settings.model_fields_set:
        return True
    return ours and (settings.api_key is None or not status.fault)


async def _directly(settings: Settings, dry_run: bool) -> "pb.Report":
    import grpc

    from ns_plugin.control.uninstall import Uninstall
    from ns_plugin.service.connections import open_client, open_store

    async with contextlib.AsyncExitStack() as stack:
        client = await stack.enter_async_context(open_client(settings))
        await client.check()
        store = None
        with contextlib.suppress(InputError):
            store = await stack.enter_async_context(open_store(settings, create=False))
        job = Uninstall(client, store, settings.discovery_s, in_service=False, dry_run=dry_run)
        try:
            with show.progress_bar() as update:
                async for progress in job.run():
                    update(progress)
        except grpc.aio.AioRpcError as error:
            raise InputError(f"{client.explain(error)}; then run this again") from None
    return job.report
