"""From settings to open connections, for the service and for the commands that work beside it."""

import contextlib
import os
from collections.abc import AsyncIterator

from ns_plugin.chirpstack.client import Client, parse_server
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings, is_loopback
from ns_plugin.store.connect import REDIS_ERRORS, connect
from ns_plugin.store.embedded import embedded_server
from ns_plugin.store.store import Store


class NoState(InputError):
    def __init__(self, place: str) -> None:
        super().__init__(
            f"there is no state {place} for this user: check --redis-url, --key-prefix or --data-dir"
        )


def open_client(settings: Settings) -> Client:
    if settings.api_key is None:
        raise InputError(
            "no API key: create one in ChirpStack under API Keys, and set CDLORA_API_KEY or --api-key"
        )
    host = parse_server(settings.server)[0].rpartition(":")[0].strip("[]")
    return Client(
        settings.server,
        settings.api_key.get_secret_value(),
        tenant_id=settings.tenant_id,
        ca_cert=settings.ca_cert,
        tls_cert=settings.tls_cert,
        tls_key=settings.tls_key,
        use_proxy=not is_loopback(host),
    )


@contextlib.asynccontextmanager
async def open_store(
    settings: Settings, *, exclusive: bool = False, create: bool = True
) -> AsyncIterator[Store]:
    """`exclusive` refuses an embedded server that another cdlora is running.

    Without `create`, opening writes nothing, and a folder that has no state raises `NoState`.
    """
    store: Store | None = None

    def give_up(error: InputError) -> None:
        if store is not None:
            store.failure = error

    async with contextlib.AsyncExitStack() as stack:
        if settings.redis_url is not None:
            url = settings.redis_url.get_secret_value()
        elif create or os.path.exists(settings.state_folder() / "lock"):
            server = embedded_server(settings.state_folder(), exclusive=exclusive, on_failure=give_up)
            url = stack.enter_context(server)
        else:
            raise NoState(f"in {settings.state_folder()}")
        redis = await stack.enter_async_context(connect(url, "--redis-url"))
        try:
            store = await Store.open(redis, settings.key_prefix, settings.shards, label=create)
        except (*REDIS_ERRORS, ValueError) as error:
            raise InputError(
                f"cannot keep state in this Redis ({error}): check --redis-url and --key-prefix"
            ) from None
        yield store
