"""What each device profile says: the region, and whether our plugin is its ADR algorithm."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import grpc
from chirpstack_api import common

from ns_plugin.chirpstack.client import Client
from ns_plugin.chirpstack.plugin import PLUGIN_ID


class Profile(NamedTuple):
    region: str
    uses_plugin: bool


def region_of(profile: Any) -> str:
    """A newer ChirpStack may have a region that our copy of its API has no name for."""
    return str(common.Region.Name(profile.region)) if profile.region in common.Region.values() else "unknown"


class Profiles:
    """A cache, so that uplinks of known profiles never wait for ChirpStack."""

    def __init__(self, client: Client) -> None:
        self._client = client
        #: None for a profile that is deleted, or belongs to a tenant that is not ours.
        self.known: dict[str, Profile | None] = {}

    async def load(self, profile_ids: Iterable[str]) -> None:
        for profile_id in profile_ids:
            if profile_id not in self.known:
                self.known[profile_id] = await self._fetch(profile_id)

    async def refresh(self) -> None:
        for profile_id in list(self.known):
            self.known[profile_id] = await self._fetch(profile_id)

    async def _fetch(self, profile_id: str) -> Profile | None:
        client = self._client
        try:
            profile = await client.get("profile", profile_id)
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.INVALID_ARGUMENT or await client.is_gone(error):
                return None
            raise
        if client.tenant_id and profile.tenant_id not in ("", client.tenant_id):
            return None
        return Profile(region_of(profile), profile.adr_algorithm_id == PLUGIN_ID)
