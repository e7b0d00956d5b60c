"""Changes to ChirpStack's records that tests make as an operator would, on the stand-in or the real one."""

import json

from chirpstack_api import api

from ns_plugin.virtual.console import Console
from ns_plugin.virtual.standin import StandIn

TS004_V2 = {"app_layer_params": api.AppLayerParams(ts004_version=api.TS004_V200, ts004_f_port=201)}


async def edit(server, kind, key, **fields):
    """Merge `fields` into a device, a profile or an application."""
    name = {"device": "Device", "profile": "DeviceProfile", "application": "Application"}[kind]
    field, id_field = "device_profile" if kind == "profile" else kind, "dev_eui" if kind == "device" else "id"
    async with Console(server.server, server.api_key) as console:
        service = getattr(console, kind + "s")
        record = getattr(await service.Get(getattr(api, f"Get{name}Request")(**{id_field: key})), field)
        record.MergeFrom(type(record)(**fields))
        await service.Update(getattr(api, f"Update{name}Request")(**{field: record}))


def _device(server, dev_eui):
    server.needs(12)
    return f"dev_eui = '\\x{dev_eui}'" if server.has_postgres else f"dev_eui = x'{dev_eui}'"


def set_ts004_count(server, dev_eui, count):
    """As after `count` firmware updates."""
    if isinstance(server, StandIn):
        server.ts004_session_counts[dev_eui] = count
    else:
        value = json.dumps({"ts004_session_cnt": [count, 0, 0, 0]})
        server.sql(f"update device set app_layer_params = '{value}' where {_device(server, dev_eui)}")


def ts004_count(server, dev_eui):
    if isinstance(server, StandIn):
        return server.ts004_session_counts[dev_eui]
    stored = server.sql(f"select app_layer_params from device where {_device(server, dev_eui)}")
    return json.loads(stored)["ts004_session_cnt"][0]


async def add_global_profile(server, console, tenant_id, plan):
    """A profile of no tenant's, as the device repository has. Only an import makes one on a real server."""
    if isinstance(server, StandIn):
        return await console.add_profile("", plan)
    server.needs(16)
    profile_id = await console.add_profile(tenant_id, plan)
    server.sql(f"update device_profile set tenant_id = null where id = '{profile_id}'")
    return profile_id
