"""The control API from another thread of the service's own process, as the console calls it."""

import asyncio
import concurrent.futures
import contextlib
from typing import Any, Self

import grpc

from ns_plugin.chirpstack.client import Client
from ns_plugin.control.remote import TIMEOUT_S
from ns_plugin.control.server import status_of
from ns_plugin.control.servicer import Control


class CallFailed(Exception):
    """The status and the message that a caller over gRPC would have had."""

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


class LocalClient:
    """Make it on the service's event loop, and use it with `with`, whose end cancels the calls under way."""

    def __init__(self, servicer: Control, chirpstack: Client) -> None:
        self._servicer, self._chirpstack = servicer, chirpstack
        self._loop = asyncio.get_running_loop()
        self._calls: set[concurrent.futures.Future[Any]] = set()
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        for call in self._calls.copy():
            call.cancel()

    def call(self, method: str, request: Any, timeout: float = TIMEOUT_S) -> Any:
        """The reply, or of a stream the last message. Each failure is a `CallFailed`."""
        stopping = CallFailed(grpc.StatusCode.CANCELLED, "the service is stopping")
        if self._closed:
            raise stopping
        call = asyncio.run_coroutine_threadsafe(self._answer(method, request), self._loop)
        self._calls.add(call)
        try:
            return call.result(timeout)
        except concurrent.futures.CancelledError:
            raise stopping from None
        except TimeoutError:
            call.cancel()
            raise CallFailed(
                grpc.StatusCode.DEADLINE_EXCEEDED, "the service did not answer in time: see its log"
            ) from None
        finally:
            self._calls.discard(call)

    async def _answer(self, method: str, request: Any) -> Any:
        try:
            answer = getattr(self._servicer, method)(request, None)
            if asyncio.iscoroutine(answer):
                return await answer
            async with contextlib.aclosing(answer):
                return [message async for message in answer][-1]
        except Exception as error:
            raise CallFailed(*status_of(error, self._chirpstack)) from None
