"""What an operator does in ChirpStack's web interface, done through its API."""

from collections.abc import Mapping
from typing import Any, Self

import grpc
from chirpstack_api import api, common

from ns_plugin.chirpstack.plugin import PLUGIN_ID
from ns_plugin.virtual.plans import Plan


class _Signed:
    """A gRPC stub whose every call carries the API key."""

    def __init__(self, stub: Any, api_key: str) -> None:
        self._stub = stub
        self._metadata = (("authorization", f"Bearer {api_key}"),)

    def __getattr__(self, method: str) -> Any:
        return lambda request: getattr(self._stub, method)(request, metadata=self._metadata)


class Console:
    """An API client for the real server and the stand-in alike. Use it with `async with`."""

    def __init__(self, server: str, api_key: str) -> None:
        self._channel = channel = grpc.aio.insecure_channel(server, [("grpc.enable_http_proxy", 0)])
        self.tenants = _Signed(api.TenantServiceStub(channel), api_key)
        self.applications = _Signed(api.ApplicationServiceStub(channel), api_key)
        self.profiles = _Signed(api.DeviceProfileServiceStub(channel), api_key)
        self.gateways = _Signed(api.GatewayServiceStub(channel), api_key)
        self.devices = _Signed(api.DeviceServiceStub(channel), api_key)
        self.internal = _Signed(api.InternalServiceStub(channel), api_key)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._channel.close()

    async def add_tenant(self, name: str = "Virtual network") -> str:
        tenant = api.Tenant(name=name, can_have_gateways=True)
        return str((await self.tenants.Create(api.CreateTenantRequest(tenant=tenant))).id)

    async def add_application(self, tenant_id: str, name: str, tags: Mapping[str, str] | None = None) -> str:
        application = api.Application(tenant_id=tenant_id, name=name, tags=tags)
        return str((await self.applications.Create(api.CreateApplicationRequest(application=application))).id)

    async def add_profile(self, tenant_id: str, plan: Plan, algorithm: str = PLUGIN_ID, **fields: Any) -> str:
        profile = api.DeviceProfile(
            tenant_id=tenant_id,
            name=f"{plan.region.name} {algorithm}",
            region=common.Region.Value(plan.region.name),
            mac_version=common.LORAWAN_1_0_4,
            reg_params_revision=common.RP002_1_0_3,
            adr_algorithm_id=algorithm,
            supports_otaa=True,
            uplink_interval=3600,
            **fields,
        )
        return str((await self.profiles.Create(api.CreateDeviceProfileRequest(device_profile=profile))).id)

    async def add_gateway(self, tenant_id: str, gateway_id: str) -> None:
        gateway = api.Gateway(tenant_id=tenant_id, gateway_id=gateway_id, name=gateway_id, stats_interval=30)
        gateway.downlink_priority = 1
        await self.gateways.Create(api.CreateGatewayRequest(gateway=gateway))

    async def add_device(
        self, application_id: str, profile_id: str, dev_eui: str, app_key: bytes, **fields: Any
    ) -> None:
        fields = {"name": dev_eui, "application_id": application_id, "device_profile_id": profile_id} | fields
        await self.devices.Create(api.CreateDeviceRequest(device=api.Device(dev_eui=dev_eui, **fields)))
        # ChirpStack keeps the AppKey of LoRaWAN 1.0 in the field named after 1.1's NwkKey.
        keys = api.DeviceKeys(dev_eui=dev_eui, nwk_key=app_key.hex())
        await self.devices.CreateKeys(api.CreateDeviceKeysRequest(device_keys=keys))

    async def device(self, dev_eui: str) -> Any:
        return (await self.devices.Get(api.GetDeviceRequest(dev_eui=dev_eui))).device

    async def edit_device(self, dev_eui: str, **changes: Mapping[str, str]) -> None:
        """Add to a device's `tags` or `variables`."""
        device = await self.device(dev_eui)
        for field, values in changes.items():
            getattr(device, field).update(values)
        await self.devices.Update(api.UpdateDeviceRequest(device=device))

    async def enqueue(self, dev_eui: str, f_port: int, data: bytes, **fields: Any) -> None:
        item = api.DeviceQueueItem(dev_eui=dev_eui, f_port=f_port, data=data, **fields)
        await self.devices.Enqueue(api.EnqueueDeviceQueueItemRequest(queue_item=item))

    async def queue(self, dev_eui: str) -> list[Any]:
        return list((await self.devices.GetQueue(api.GetDeviceQueueItemsRequest(dev_eui=dev_eui))).result)
