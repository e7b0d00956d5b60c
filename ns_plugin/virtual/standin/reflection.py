"""gRPC reflection, with just those fields of the API by which a release is recognised."""

from collections.abc import AsyncIterator
from typing import Any

import grpc
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_reflection.v1alpha import reflection_pb2  # type: ignore[import-untyped]

from ns_plugin.chirpstack.version import MARKS


def reflection(minor: int) -> grpc.GenericRpcHandler:
    schema = FileDescriptorProto(name="api/device.proto")
    for mark in ("Device.dev_eui", *(mark for added, mark in MARKS.items() if added <= minor)):
        message, _, field = mark.partition(".")
        schema.message_type.add(name=message).field.add(name=field)
    reply = reflection_pb2.ServerReflectionResponse()
    reply.file_descriptor_response.file_descriptor_proto.append(schema.SerializeToString())

    async def answer(requests: AsyncIterator[bytes], _: Any) -> AsyncIterator[bytes]:
        async for _ in requests:
            yield reply.SerializeToString()

    handlers: dict[str, Any] = {"ServerReflectionInfo": grpc.stream_stream_rpc_method_handler(answer)}
    return grpc.method_handlers_generic_handler("grpc.reflection.v1alpha.ServerReflection", handlers)
