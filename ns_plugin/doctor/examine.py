"""The checks in order. Those that depend on one that failed are left out."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

import grpc

from ns_plugin import __version__
from ns_plugin.chirpstack.client import DENIED, Client
from ns_plugin.chirpstack.plugin import PLUGIN_ID
from ns_plugin.control import inventory
from ns_plugin.control.remote import Remote, Unreachable
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.doctor import records
from ns_plugin.doctor.channels import check_blocks, check_channels
from ns_plugin.doctor.finding import Finding, from_line
from ns_plugin.doctor.state import check_state
from ns_plugin.doctor.streams import check_streams
from ns_plugin.doctor.version import check_version
from ns_plugin.errors import InputError
from ns_plugin.service.connections import open_client
from ns_plugin.service.settings import Settings

SERVICE_S = 5.0


async def examine(settings: Settings, folder: Path | None = None) -> AsyncIterator[Finding]:
    """`folder` is that of chirpstack.toml."""
    try:
        async with open_client(settings) as client:
            try:
                async for finding in _examine_chirpstack(client, settings, folder):
                    yield finding
            except grpc.aio.AioRpcError as error:
                yield from_line("key" if error.code() in DENIED else "connection", client.explain(error))
    except InputError as error:
        yield from_line("key" if "API key" in str(error) else "connection", str(error))
    yield await check_state(settings)
    yield (service := await asyncio.to_thread(_check_service, settings))
    if service.result != "unknown":
        with contextlib.suppress(InputError):  # the check of the service has told of it
            request = pb.GetStatusRequest(count_devices=True)
            status = await asyncio.to_thread(Remote(settings).call, "GetStatus", request, SERVICE_S)
            if status.statuses or status.weak_channels:
                yield check_channels(status.weak_channels)


async def _examine_chirpstack(
    client: Client, settings: Settings, folder: Path | None
) -> AsyncIterator[Finding]:
    try:
        await client.adr_algorithms()
    except grpc.aio.AioRpcError as error:
        if error.code() not in DENIED:
            raise
    yield Finding("connection", "ok", f"ChirpStack answers at {client.address}")
    algorithms = await client.check()
    yield Finding(
        "key", "ok", f"valid for tenant {client.tenant_id}" if client.tenant_id else "valid for all tenants"
    )
    applications = [await client.get("application", item.id) for item in await client.list_applications()]
    members = [member for item in applications for member in await inventory.list_members(client, item.id)]
    profiles = [await client.get("profile", key) for key in await inventory.profile_ids(client, members)]
    yield await records.check_rights(client, members)
    yield await check_version(client, settings.source)
    yield records.check_plugin(algorithms)
    yield records.check_profiles(profiles, members, loaded=PLUGIN_ID in algorithms)
    yield records.check_regions(profiles, members)
    for finding in check_blocks(profiles, folder):
        yield finding
    for finding in records.check_tags(
        [(f"application {item.name!r}", item.tags) for item in applications]
        + [(f"profile {item.name!r}", item.tags) for item in profiles]
        + [(f"device {member.dev_eui}", member.tags) for member in members]
    ):
        yield finding
    yield await check_streams(client, settings, members)


def _check_service(settings: Settings) -> Finding:
    try:
        remote = Remote(settings)
        status = remote.call("GetStatus", pb.GetStatusRequest(), SERVICE_S)
    except InputError as error:
        finding = from_line("service", str(error))
        finding.result = "warn" if isinstance(error, Unreachable) else "unknown"
        return finding
    if status.fault:
        finding = from_line("service", status.fault)
        return Finding("service", "fail", f"not ready: {finding.detail}", finding.fix or "see its log")
    if status.paused:
        return Finding("service", "warn", "steering is paused", "run `cdlora resume`")
    if status.version != __version__:
        return Finding(
            "service", "warn", f"it is cdlora {status.version}, and this is {__version__}", "restart it"
        )
    return Finding("service", "ok", f"ready at {remote.address}")
