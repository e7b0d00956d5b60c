"""Setting a mode: one tag in ChirpStack, and the plugin on the profiles that need it."""

import asyncio
import copy
from collections import Counter
from collections.abc import AsyncIterator
from typing import Any

from ns_plugin.chirpstack.client import TS004_TAG, Kind, has_ts004_v2
from ns_plugin.chirpstack.entries import Origin
from ns_plugin.chirpstack.plugin import PLUGIN_ID
from ns_plugin.chirpstack.tags import merge
from ns_plugin.control import inventory, journal
from ns_plugin.control.inventory import Member
from ns_plugin.control.names import parse_eui
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import Mode, trial
from ns_plugin.errors import InputError
from ns_plugin.service.rules import NO_PLUGIN, Rules, Ruling
from ns_plugin.service.runner import Context
from ns_plugin.store.codec import Record

INHERIT = "inherit"
#: The wait between tagging a profile `observe` by default and selecting the plugin on it. Without it, an
#: event from before the tag could be read after the plugin is selected, and its device be steered.
GUARD_S = 2.0
_TS004 = f"a write would zero their TS004 v2 session counters, so it needs the tag {TS004_TAG} = true"


def ruling_for(rules: Rules, dev_eui: str, application: Any, profile: Any, device: Any) -> Ruling:
    """What these records ask for from the device's next uplink on, were the service not paused."""
    tags, _ = trial.resolve(dev_eui, merge(record.tags for record in (application, profile, device)))
    uses_plugin = profile.adr_algorithm_id == PLUGIN_ID
    record = Record(origin=Origin(tags=tags), uses_plugin=uses_plugin, has_ts004_v2=has_ts004_v2(profile))
    return Rules(rules.defaults).of(record)


def tag_value(request: pb.SetModeRequest) -> str | None:
    mode = request.mode.strip().lower()
    if mode not in (*Mode, INHERIT):
        raise InputError(f"there is no mode {request.mode[:40]!r}: use {', '.join(Mode)} or {INHERIT}")
    if not request.HasField("percent"):
        return None if mode == INHERIT else mode
    if mode in (Mode.OBSERVE, INHERIT) or request.HasField("dev_eui"):
        raise InputError("--percent steers part of a profile or an application: leave it out here")
    if not 0.01 <= request.percent <= 100:
        raise InputError(f"--percent is {request.percent:g}: use 0.01 to 100, or the mode observe for none")
    percent = round(request.percent, 2)
    return mode if percent == 100 else trial.label(mode, percent)


class Switch:
    """One request. It is worked out on copies first, so that a refusal comes before any write."""

    def __init__(self, context: Context, request: pb.SetModeRequest) -> None:
        self._context, self._client, self._request = context, context.client, request
        self._value = tag_value(request)
        self._report = pb.Report(dry_run=request.dry_run)
        self._kind: Kind = "application"
        self._targets: list[str] = []
        self._members: list[Member] = []
        #: Applications and profiles by id, as they will be.
        self._records: dict[str, Any] = {}

    async def run(self) -> AsyncIterator[pb.Progress]:
        async for progress in self._find_members():
            yield progress
        await self._load_records()
        to_select = await self._profiles_to_select()
        self._predict(to_select)
        dry_run = self._request.dry_run
        steps: list[tuple[Kind, str, Any]] = [
            *(("profile", key, journal.guard_profile) for key in to_select),
            *(("profile", key, journal.select_plugin) for key in to_select),
            *((self._kind, key, self._tag) for key in self._targets),
        ]
        for done, (kind, key, edit) in enumerate(steps):
            yield pb.Progress(step="Writing", done=done, total=len(steps))
            if to_select and not dry_run and done == len(to_select):
                await asyncio.sleep(GUARD_S)
            if to_select and not dry_run and done == 2 * len(to_select):
                await self._context.profiles.refresh()
            self._report.changes.extend(await inventory.change(self._client, kind, key, edit, dry_run))
        if self._steers and await self._context.store.paused():
            self._report.warnings.append("steering is paused: `cdlora resume` starts it")
        yield pb.Progress(report=self._report)

    @property
    def _steers(self) -> bool:
        return self._value not in (None, Mode.OBSERVE)

    def _tag(self, record: Any) -> None:
        journal.set_tag(record, trial.MODE_TAG, self._value)

    async def _find_members(self) -> AsyncIterator[pb.Progress]:
        client, request = self._client, self._request
        if request.HasField("dev_eui"):
            device = await inventory.fetch(client, "device", parse_eui(request.dev_eui))
            self._kind, self._targets = "device", [device.dev_eui]
            before = copy.deepcopy(device)
            self._tag(device)
            if device != before:
                await client.check_ts004(before)
            self._members = [
                Member(device.dev_eui, device.application_id, device.device_profile_id, dict(device.tags))
            ]
            return
        applications = await client.list_applications()
        if request.HasField("profile"):
            profile = inventory.find("profile", request.profile, await inventory.list_profiles(client))
            self._kind, self._targets = "profile", [profile.id]
        elif request.HasField("application") or request.all_applications:
            if not request.all_applications:
                applications = [inventory.find("application", request.application, applications)]
            self._targets = [application.id for application in applications]
        else:
            raise InputError("say whose mode to set: --device, --profile, --application or --all")
        for done, application in enumerate(applications):
            yield pb.Progress(step="Listing devices", done=done, total=len(applications))
            members = await inventory.list_members(client, application.id)
            self._members += [m for m in members if self._kind != "profile" or m.profile_id in self._targets]

    async def _load_records(self) -> None:
        wanted: dict[str, Kind] = {} if self._kind == "device" else dict.fromkeys(self._targets, self._kind)
        for member in self._members:
            wanted |= {member.application_id: "application", member.profile_id: "profile"}
        for key, kind in wanted.items():
            self._records[key] = record = await inventory.fetch(self._client, kind, key)
            if key in self._targets:
                if kind == "profile" and (obstacle := _why_not_editable(record)):
                    raise InputError(f"{obstacle}, or set the mode on an application")
                self._tag(record)

    def _is_reached(self, member: Member) -> bool:
        """Whether no closer tag overrides ours: a device's wins, then its profile's."""
        closer: dict[Kind, list[Any]] = {
            "device": [],
            "profile": [member],
            "application": [member, self._records[member.profile_id]],
        }
        keys = (key for record in closer[self._kind] for key in record.tags)
        return trial.MODE_TAG not in map(trial.tag_name, keys)

    async def _profiles_to_select(self) -> list[str]:
        if not self._steers:
            return []
        if PLUGIN_ID not in await self._client.adr_algorithms():
            raise InputError(
                "ChirpStack has no cdlora plugin: run `cdlora plugin --install DIR` and restart it"
            )
        used = {member.profile_id for member in self._members if self._is_reached(member)}
        used.update(self._targets if self._kind == "profile" else ())
        to_select, obstacles = [], []
        for profile in map(self._records.__getitem__, sorted(used)):
            if profile.adr_algorithm_id == PLUGIN_ID:
                continue
            if obstacle := _why_not_editable(profile) or _why_not_replaceable(profile):
                obstacles.append(obstacle)
            else:
                to_select.append(profile.id)
        if obstacles and len(obstacles) == len(used):
            raise InputError(obstacles[0])
        self._report.warnings.extend(obstacles)
        return to_select

    def _predict(self, to_select: list[str]) -> None:
        records, modes, problems = copy.deepcopy(self._records), Counter[str](), Counter[str]()
        for key in to_select:
            journal.guard_profile(records[key])
            journal.select_plugin(records[key])
        for member in self._members:
            application, profile = records[member.application_id], records[member.profile_id]
            ruling = ruling_for(self._context.rules, member.dev_eui, application, profile, member)
            modes[ruling.options.mode.value] += 1
            problems.update([_TS004] * ruling.options.protects_ts004)
            problems.update(problem for problem in ruling.problems if problem != NO_PLUGIN)
        report = self._report
        report.modes.update(modes)
        report.warnings.extend(f"{count} only observed: {text}" for text, count in problems.most_common(5))
        if kept := sum(not self._is_reached(member) for member in self._members):
            report.warnings.append(
                f"{kept} keep the mode of a device's or profile's tag: `cdlora mode inherit` removes one"
            )
        if any(Mode(mode).on_device for mode in modes):
            report.warnings.append("this mode needs the node SDK: a device without it stays centralized")


def _why_not_editable(profile: Any) -> str:
    # A global profile serves other tenants too, and Update would cut its link to the device repository.
    if profile.tenant_id and not profile.device_id and not profile.firmware_version:
        return ""
    return f"profile {profile.name!r} is from the shared device repository: give its devices one of your own"


def _why_not_replaceable(profile: Any) -> str:
    if profile.adr_algorithm_id == journal.STOCK_ALGORITHM:
        return ""
    return (
        f"profile {profile.name!r} uses the ADR algorithm {profile.adr_algorithm_id!r}, which its devices "
        "would lose: if you want that, select cdlora on it in ChirpStack"
    )
