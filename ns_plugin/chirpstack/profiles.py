"""What events leave out, read from ChirpStack's device profiles and kept."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import grpc
from chirpstack_api import common
from msgspec import structs

from ns_plugin.chirpstack import tags
from ns_plugin.chirpstack.client import Client, has_ts004_v2
from ns_plugin.chirpstack.entries import Entry
from ns_plugin.chirpstack.plugin import PLUGIN_ID
from ns_plugin.core import trial

MAX_RANKINGS = 100_000


class Profile(NamedTuple):
    region: str
    uses_plugin: bool
    has_ts004_v2: bool = False


def region_of(profile: Any) -> str:
    """A newer ChirpStack may have a region that our copy of its API has no name for."""
    return str(common.Region.Name(profile.region)) if profile.region in common.Region.values() else "unknown"


class Profiles:
    """A cache, so that uplinks of known profiles never wait for ChirpStack."""

    def __init__(self, client: Client) -> None:
        self._client = client
        #: None for a profile that is deleted, or belongs to a tenant that is not ours.
        self.known: dict[str, Profile | None] = {}
        self._rankings: dict[tuple[str, str, trial.Tags], trial.Tags] = {}

    async def load(self, profile_ids: Iterable[str]) -> None:
        for profile_id in profile_ids:
            if profile_id not in self.known:
                self.known[profile_id] = await self._fetch(profile_id)

    async def refresh(self) -> None:
        for profile_id in list(self.known):
            self.known[profile_id] = await self._fetch(profile_id)

    async def rank_tags(self, entry: Entry) -> Entry:
        """Settle its `rival_tags`. An event does not say whose each tag is, so the records are read."""
        if entry.origin is None:
            return entry
        key = entry.dev_eui, entry.origin.profile_id, entry.rival_tags
        if key not in self._rankings:
            try:
                profile = await self._client.get("profile", entry.origin.profile_id)
                device = await self._client.get("device", entry.dev_eui)
            except grpc.aio.AioRpcError as error:
                if await self._client.is_gone(error):
                    return entry
                raise
            if len(self._rankings) >= MAX_RANKINGS:
                self._rankings.clear()
            # Only what the event shows, as the records may have changed since.
            closer = (dict(record.tags.items() & set(entry.rival_tags)) for record in (profile, device))
            self._rankings[key] = tags.merge([dict(entry.rival_tags), *closer])
        resolved, in_trial = trial.resolve(entry.dev_eui, self._rankings[key])
        return structs.replace(entry, origin=structs.replace(entry.origin, tags=resolved, trial=in_trial))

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
        return Profile(region_of(profile), profile.adr_algorithm_id == PLUGIN_ID, has_ts004_v2(profile))
