"""Checks of what ChirpStack holds: the key's rights, the plugin, profiles, regions and tags."""

import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import grpc
from chirpstack_api import api

from ns_plugin.chirpstack.client import DENIED, Client
from ns_plugin.chirpstack.plugin import PLUGIN_ID, PLUGIN_NAME
from ns_plugin.chirpstack.profiles import region_of
from ns_plugin.chirpstack.tags import merge
from ns_plugin.control.inventory import Member
from ns_plugin.core import REGIONS, Options, apply_tags, trial
from ns_plugin.doctor.finding import Finding, from_line

INSTALL = "run `cdlora plugin --install /etc/chirpstack`, and restart ChirpStack"
_SHOWN = 5


async def check_rights(client: Client, members: Sequence[Member]) -> Finding:
    """ChirpStack checks rights first, so ask it to create a device that it must refuse for other reasons."""
    if not members:
        return Finding(
            "rights", "unknown", "the key sees no device to try them on", "check --tenant-id, or add a device"
        )
    taken = api.Device(
        dev_eui=members[0].dev_eui,
        application_id=members[0].application_id,
        device_profile_id=str(uuid.UUID(int=0)),
    )
    try:
        await client.call(client.devices.Create, api.CreateDeviceRequest(device=taken))
    except grpc.aio.AioRpcError as error:
        if error.code() in DENIED[:2]:
            detail = "the key is read-only: cdlora can observe, but not steer"
            return Finding("rights", "fail", detail, "create a key that is not read-only, under API Keys")
        if error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
            raise
    return Finding("rights", "ok", f"the key may read and change {len(members)} devices")


def check_plugin(algorithms: Mapping[str, str]) -> Finding:
    name = algorithms.get(PLUGIN_ID)
    if name is None:
        return Finding("plugin", "fail", "ChirpStack has not loaded it, so nothing can be steered", INSTALL)
    if name != PLUGIN_NAME:
        return Finding(
            "plugin", "fail", f"ChirpStack has {name!r}, and this cdlora needs {PLUGIN_NAME!r}", INSTALL
        )
    return Finding("plugin", "ok", f"{name} is loaded")


def check_profiles(profiles: Sequence[Any], members: Sequence[Member], loaded: bool) -> Finding:
    devices = Counter(member.profile_id for member in members)
    ours = [profile for profile in profiles if profile.adr_algorithm_id == PLUGIN_ID]
    names = some(f"{profile.name!r} ({devices[profile.id]} devices)" for profile in ours)
    if ours and not loaded:
        detail = f"{names} select a plugin that is not loaded, and so have NO ADR at all"
        return Finding("profiles", "fail", detail, f"{INSTALL}; or run `cdlora uninstall`")
    if not ours:
        detail = f"none of {len(profiles)} selects the plugin, so every device is only observed"
        return Finding(
            "profiles", "warn", detail, "when you are ready: `cdlora mode centralized --all --percent 20`"
        )
    return Finding("profiles", "ok", f"{len(ours)} of {len(profiles)} select the plugin: {names}")


def check_regions(profiles: Sequence[Any], members: Sequence[Member]) -> Finding:
    used = {member.profile_id for member in members}
    regions = [(profile.name, region_of(profile)) for profile in profiles if profile.id in used]
    if foreign := [f"{name!r} ({region})" for name, region in regions if region not in REGIONS]:
        detail = f"cdlora has no tables for the region of {some(foreign)}, whose devices stay on stock ADR"
        return Finding(
            "region", "warn", detail, "if that is not their region, correct it on the device profile"
        )
    if not regions:
        return Finding("region", "unknown", "no profile has a device yet")
    return Finding("region", "ok", ", ".join(sorted({region for _, region in regions})))


def check_tags(tagged: Iterable[tuple[str, Mapping[str, str]]]) -> Iterator[Finding]:
    """`tagged` is each record's description, and its own tags."""
    places: dict[str, list[str]] = {}
    for place, tags in tagged:
        ours, _ = trial.resolve("", merge([tags]))
        for problem in apply_tags(Options(), dict(ours))[1] if ours else ():
            places.setdefault(problem, []).append(place)
    for problem, where in list(places.items())[:_SHOWN]:
        finding = from_line("tags", problem)
        yield Finding(
            "tags", "warn", f"{finding.detail} on {some(where)}, so devices are only observed", finding.fix
        )
    if not places:
        yield Finding("tags", "ok", "every cdlora.* tag is understood")


def some(names: Iterable[str]) -> str:
    listed = list(names)
    return ", ".join(listed[:_SHOWN]) + (f" and {len(listed) - _SHOWN} more" if len(listed) > _SHOWN else "")
