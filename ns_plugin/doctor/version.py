"""Whether ChirpStack is new enough, for the plugin and for the source."""

from ns_plugin.chirpstack.client import Client
from ns_plugin.chirpstack.version import (
    GRPC_REFUSED,
    MARKS,
    OLDEST_MINOR,
    OLDEST_MINOR_FOR_GRPC,
    is_too_old_for_grpc,
    minor_of,
)
from ns_plugin.chirpstack.version import schema_fields as _fields
from ns_plugin.doctor.finding import Finding, from_line

__all__ = ["MARKS", "OLDEST_MINOR", "check_version"]


async def check_version(client: Client, source: str = "redis") -> Finding:
    minor = minor_of(await _fields(client))
    if minor is None:
        detail = "ChirpStack tells an API key no version, and this server does not show its API's schema"
        oldest = OLDEST_MINOR_FOR_GRPC if source == "grpc" else OLDEST_MINOR
        return Finding(
            "version", "unknown", detail, f"see that `chirpstack --version` is 4.{oldest} or later"
        )
    if minor < OLDEST_MINOR:
        detail = f"older than 4.{OLDEST_MINOR} by its API's schema, so the plugin cannot see our decisions"
        return Finding("version", "fail", detail, "upgrade ChirpStack")
    if source == "grpc" and is_too_old_for_grpc(minor):
        return from_line("version", GRPC_REFUSED)
    return Finding("version", "ok", f"4.{minor} or later, by its API's schema")
