"""ChirpStack's version.

It tells that to admin users only. But anyone may ask for its API's schema, which shows the oldest release
that it can be.
"""

from collections.abc import Mapping
from dataclasses import replace

import grpc
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_reflection.v1alpha import reflection_pb2  # type: ignore[import-untyped]

from ns_plugin.chirpstack.client import TIMEOUT_S, Client
from ns_plugin.core import REGIONS, Region

#: ADR plugins see device variables from 4.6 on.
OLDEST_MINOR = 6
#: Before 4.7 each log stream holds one of ChirpStack's 100 Redis connections, which uplinks need too.
OLDEST_MINOR_FOR_GRPC = 7
GRPC_REFUSED = (
    f"ChirpStack is older than 4.{OLDEST_MINOR_FOR_GRPC}, where the source grpc would use up its Redis "
    "connections and stop the network: use --source redis --chirpstack-redis-url URL, or upgrade ChirpStack"
)
#: Before 4.16, ChirpStack sends no higher power index than this in US915, which is 10 dBm.
OLDEST_MINOR_FOR_LOW_POWER, OLD_US915_POWER_INDEX = 16, 10
_OLD_REGIONS = REGIONS | {"US915": replace(REGIONS["US915"], max_power_index=OLD_US915_POWER_INDEX)}
#: Release 4.N -> a field that it added to the API.
MARKS = {
    6: "DeviceProfile.allow_roaming",
    7: "GetDeviceActivationResponse.join_server_context",
    8: "DeviceProfile.rx1_delay",
    10: "DeviceQueueItem.expires_at",
    12: "DeviceListItem.tags",
    13: "DeviceProfile.class_b_ping_slot_periodicity",
    15: "EnqueueDeviceQueueItemRequest.flush_queue",
    16: "DeviceProfile.firmware_version",
    19: "DeviceProfile.class_b_downlink_only",
}


def minor_of(fields: set[str]) -> int | None:
    """N of the oldest release 4.N that has these `schema_fields`: 0 if before 4.6, None if there are none."""
    return max((minor for minor, mark in MARKS.items() if mark in fields), default=0) if fields else None


def is_too_old_for_grpc(minor: int | None) -> bool:
    return minor is not None and minor < OLDEST_MINOR_FOR_GRPC


def regions_of(minor: int | None) -> Mapping[str, Region]:
    """The regional plans as that release has them. One that cannot be told is taken for the newest."""
    return _OLD_REGIONS if minor is not None and minor < OLDEST_MINOR_FOR_LOW_POWER else REGIONS


async def schema_fields(client: Client) -> set[str]:
    """Each `Message.field` of the device API, or none if the server does not tell.

    The two versions of reflection differ only in name, and a ChirpStack serves one of them.
    """
    requests = [
        reflection_pb2.ServerReflectionRequest(file_containing_symbol=symbol)
        for symbol in ("api.DeviceService", "api.DeviceProfileService")
    ]
    async with client.open_channel() as channel:
        for version in ("v1", "v1alpha"):
            method = channel.stream_stream(
                f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo",
                reflection_pb2.ServerReflectionRequest.SerializeToString,
                reflection_pb2.ServerReflectionResponse.FromString,
            )
            try:
                return {
                    f"{message.name}.{field.name}"
                    async for reply in method(iter(requests), timeout=TIMEOUT_S)
                    for raw in reply.file_descriptor_response.file_descriptor_proto
                    for message in FileDescriptorProto.FromString(raw).message_type
                    for field in message.field
                }
            except grpc.aio.AioRpcError:
                continue
    return set()
