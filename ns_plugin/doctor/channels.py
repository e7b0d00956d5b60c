"""Checks of channels: the gateways' verdict, and region blocks that listen to the same gateways."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from ns_plugin.chirpstack.profiles import region_of
from ns_plugin.chirpstack.region_files import RegionTable, read_regions
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core.radio import megahertz
from ns_plugin.doctor.finding import Finding, from_line
from ns_plugin.doctor.records import some
from ns_plugin.errors import InputError

_TIE = "choose a region configuration on each; its devices move at their next join"


def check_channels(verdicts: Sequence[pb.WeakChannels]) -> Finding:
    if not verdicts:
        return Finding("channels", "ok", "no gateway has a weak channel")
    found = some(f"{megahertz(each.frequencies_hz)} at gateway {each.gateway}" for each in verdicts)
    return Finding("channels", "warn", f"little arrives on {found}", "see what `cdlora channels` advises")


def check_blocks(profiles: Sequence[Any], folder: Path | None) -> Iterator[Finding]:
    """Only ChirpStack's `folder` shows which blocks share their gateways."""
    if folder is None:
        yield from _suspect_from_profiles(profiles)
        return
    try:
        tables = [block.table for block in read_regions(folder)]
    except InputError as error:
        yield from_line("blocks", str(error))
        return
    twins = [pair for pair in combinations(tables, 2) if _listens_to(pair[0]) == _listens_to(pair[1])]
    findings = [finding for pair in twins for finding in _check_twins(*pair)]
    shared = {table.region.name for pair in twins for table in pair if table.region}
    if untied := [repr(p.name) for p in profiles if region_of(p) in shared and not p.region_config_id]:
        detail = f"{some(untied)} may join through either of two blocks, and so get either one's channels"
        findings.append(Finding("blocks", "fail", f"tied to no region configuration, {detail}", _TIE))
    enabled = {table.id for table in tables}
    if lost := [repr(p.name) for p in profiles if p.region_config_id and p.region_config_id not in enabled]:
        detail = f"the region configuration of {some(lost)} is not enabled in {folder}"
        findings.append(Finding("blocks", "warn", detail, "list it in enabled_regions, or choose another"))
    state = "are set apart as they must be" if twins else "each have gateways of their own"
    yield from findings or [Finding("blocks", "ok", f"the {len(tables)} enabled [[regions]] {state}")]


def _listens_to(table: RegionTable) -> tuple[str, str]:
    mqtt = table.gateway.backend.mqtt
    topic = mqtt.event_topic or f"{mqtt.topic_prefix}/gateway/+/event/+".removeprefix("/")
    return mqtt.server.rstrip("/").replace("//localhost", "//127.0.0.1"), topic


def _check_twins(one: RegionTable, other: RegionTable) -> Iterator[Finding]:
    first, second = one.gateway.backend.mqtt, other.gateway.backend.mqtt
    both = f"{one.id!r} and {other.id!r} listen to the same gateways"
    if first.share_name == second.share_name:
        detail = f"{both} with one share_name, {first.share_name!r}, so each gets only half of the uplinks"
        yield Finding("blocks", "fail", detail, "give each its own share_name, and restart ChirpStack")
    if first.client_id and first.client_id == second.client_id:
        detail = f"{both} with one client_id, so the broker disconnects each in turn"
        yield Finding("blocks", "fail", detail, "give each its own client_id, and restart ChirpStack")


def _suspect_from_profiles(profiles: Sequence[Any]) -> Iterator[Finding]:
    configurations = defaultdict(set)
    for profile in profiles:
        configurations[region_of(profile)].add(profile.region_config_id)
    for region, ids in sorted(configurations.items()):
        if len(ids) > 1:
            untied = [repr(p.name) for p in profiles if region_of(p) == region and not p.region_config_id]
            detail = f"profiles of {region} are tied to {some(map(repr, sorted(ids - {''})))}"
            detail += f", and {some(untied)} to none" if untied else ""
            fix = "if two [[regions]] share their gateways, check them with --chirpstack-dir /etc/chirpstack"
            yield Finding("blocks", "warn" if untied and len(ids) > 2 else "unknown", detail, fix)
