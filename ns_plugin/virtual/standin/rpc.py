"""Serves plain functions as ChirpStack's gRPC methods, behind an API key."""

from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

import grpc
from google.protobuf import descriptor_pool
from google.protobuf.message_factory import GetMessageClass

#: Takes the request. Returns the response's fields, None for an empty one, or an iterator for a stream.
Method = Callable[[Any], Any]


class Refusal(Exception):
    """Ends a call with a status code and its details."""

    def __init__(self, code: grpc.StatusCode, details: str = "") -> None:
        self.code, self.details = code, details


def service(name: str, methods: Mapping[str, Method], api_key: str) -> grpc.GenericRpcHandler:
    described = descriptor_pool.Default().FindServiceByName(name).methods_by_name
    handlers = {key: _handler(described[key], method, api_key) for key, method in methods.items()}
    return grpc.method_handlers_generic_handler(name, handlers)


def _handler(descriptor: Any, method: Method, api_key: str) -> Any:
    response_type = GetMessageClass(descriptor.output_type)

    async def call(request: Any, context: Any) -> Any:
        if dict(context.invocation_metadata()).get("authorization") != f"Bearer {api_key}":
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, "InvalidToken")
        try:
            return method(request)
        except Refusal as refusal:
            await context.abort(refusal.code, refusal.details)

    async def unary(request: Any, context: Any) -> Any:
        return response_type(**await call(request, context) or {})

    async def stream(request: Any, context: Any) -> AsyncIterator[Any]:
        items = await call(request, context)
        await context.send_initial_metadata(())
        async for item in items:
            yield item

    codecs = GetMessageClass(descriptor.input_type).FromString, response_type.SerializeToString
    if descriptor.server_streaming:
        return grpc.unary_stream_rpc_method_handler(stream, *codecs)
    return grpc.unary_unary_rpc_method_handler(unary, *codecs)
