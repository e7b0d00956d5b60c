"""ChirpStack's version. It tells that to admin users only, but its API's schema, which anyone may ask
for, shows the oldest release that it can be."""

import grpc
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_reflection.v1alpha import reflection_pb2  # type: ignore[import-untyped]

from ns_plugin.chirpstack.client import TIMEOUT_S, Client
from ns_plugin.doctor.finding import Finding

#: ADR plugins see device variables from 4.6 on.
OLDEST_MINOR = 6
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


async def check_version(client: Client) -> Finding:
    fields = await _fields(client)
    if not fields:
        detail = "ChirpStack tells an API key no version, and this server does not show its API's schema"
        return Finding(
            "version", "unknown", detail, f"see that `chirpstack --version` is 4.{OLDEST_MINOR} or later"
        )
    minor = max((minor for minor, mark in MARKS.items() if mark in fields), default=None)
    if minor is None:
        detail = f"older than 4.{OLDEST_MINOR} by its API's schema, so the plugin cannot see our decisions"
        return Finding("version", "fail", detail, "upgrade ChirpStack")
    return Finding("version", "ok", f"4.{minor} or later, by its API's schema")


async def _fields(client: Client) -> set[str]:
    """The two versions of reflection differ only in name, and a ChirpStack serves one of them."""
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
