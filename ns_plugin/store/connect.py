"""A Redis or Valkey client from a URL: one server, a cluster, or a master behind Sentinel."""

import contextlib
import re
from collections.abc import AsyncIterator
from typing import Any
from urllib.parse import urlsplit, urlunsplit

import redis.asyncio as aioredis
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, RedisClusterException, RedisError, ResponseError

from ns_plugin.errors import InputError

#: Everything that a call to Redis raises when the server, and not our code, is at fault.
REDIS_ERRORS = (RedisError, RedisClusterException, OSError)
_FORMS = "redis://host:port/0, rediss:// for TLS, redis+cluster://host:port or redis+sentinel://host:port,host:port/master"
_TIMEOUT_S = 5.0


@contextlib.asynccontextmanager
async def connect(url: str, setting: str) -> AsyncIterator[Any]:
    """A client that has answered once. `setting` names the URL in errors, which never show it whole."""
    async with contextlib.AsyncExitStack() as stack:
        try:
            place = _place(url.strip(), setting)
            client = _client(url.strip(), stack)
        except (ValueError, TypeError, RedisClusterException):
            raise InputError(f"{setting} is not a Redis URL: use {_FORMS}") from None
        stack.push_async_callback(client.aclose)
        try:
            await client.ping()
        except AuthenticationError:
            raise InputError(f"Redis at {place} refuses the password: correct it in {setting}") from None
        except ResponseError:
            raise InputError(
                f"Redis at {place} answers with an error: check the database number and user in {setting}"
            ) from None
        except TypeError:
            raise InputError(f"{setting} has an option that is not known: check the part after '?'") from None
        except REDIS_ERRORS as error:
            cause = type(error).__name__
            raise InputError(
                f"cannot reach Redis at {place} ({cause}): check {setting}, and that it is running"
            ) from None
        yield client


def _place(url: str, setting: str) -> str:
    """The URL without its secrets. One that redis-py would take for another server or database is refused."""
    parts = urlsplit(url)
    if parts.scheme == "unix":
        return parts.path
    if "#" in url or "@" in parts.path + parts.query:
        raise InputError(f"{setting} has @, /, ? or # in a password: percent-encode it, as %40 for @")
    master = "(/[^/]+)?" * parts.scheme.endswith("+sentinel")
    if not re.fullmatch(master + r"/*\d*/*", parts.path):
        raise ValueError("the database is not a number")
    return parts.netloc.rpartition("@")[2] + parts.path


def _client(url: str, stack: contextlib.AsyncExitStack) -> Any:
    parts = urlsplit(url)
    scheme, _, layout = parts.scheme.replace("valkey", "redis").partition("+")
    # A write that timed out may have been applied, so it is never sent again behind our back.
    options: dict[str, Any] = {
        "socket_timeout": _TIMEOUT_S,
        "socket_connect_timeout": _TIMEOUT_S,
        "retry": Retry(NoBackoff(), 0),
        "protocol": 2,
    }
    plain = scheme + url[len(parts.scheme) :]
    if not layout:
        return aioredis.Redis.from_url(plain, **options)
    if layout == "cluster":
        return aioredis.RedisCluster.from_url(plain, **options)
    if layout != "sentinel":
        raise ValueError(layout)
    credentials, at, hosts = parts.netloc.rpartition("@")
    master, _, database = parts.path.strip("/").partition("/")
    given: dict[str, Any] = dict(
        parse_url(urlunsplit((scheme, f"{credentials}{at}master", database, parts.query, "")))
    )
    if not master:
        raise ValueError("no master name")
    del given["host"]
    if given.pop("connection_class", None):
        given["ssl"] = True
    own = options | {key: value for key, value in given.items() if key.startswith("ssl")}
    own["password"] = given.pop("sentinel_password", None)
    addresses = [urlsplit(f"//{host}") for host in hosts.split(",")]
    sentinel = aioredis.Sentinel(
        [(a.hostname or "", a.port or 26379) for a in addresses], sentinel_kwargs=own
    )
    for node in sentinel.sentinels:
        stack.push_async_callback(node.aclose)
    return sentinel.master_for(master, **options, **given)
