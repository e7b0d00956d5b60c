"""Tenants, applications, profiles, gateways and devices, and the API methods that keep them."""

import uuid
from collections import defaultdict
from hashlib import sha256
from typing import Any

from chirpstack_api import api, integration
from google.protobuf.timestamp_pb2 import Timestamp
from grpc import StatusCode

from ns_plugin.virtual.standin.config import ServerConfig
from ns_plugin.virtual.standin.rpc import Method, Refusal


class Table:
    """One kind of object. ChirpStack's services for them differ only in the names of their fields."""

    def __init__(self, field: str, list_item: Any, key: str = "id", parent: str = "") -> None:
        self.rows: dict[str, Any] = {}
        self._times: dict[str, dict[str, Timestamp]] = defaultdict(dict)
        self._field, self._list_item, self._key, self._parent = field, list_item, key, parent

    def __getitem__(self, key: str) -> Any:
        if key not in self.rows:
            raise Refusal(StatusCode.NOT_FOUND, f"Object does not exist (id: {key})")
        return self.rows[key]

    def stamp(self, key: str, *fields: str) -> None:
        now = Timestamp()
        now.GetCurrentTime()
        self._times[key].update(dict.fromkeys(fields, now))

    def methods(self) -> dict[str, Method]:
        return {name.title(): getattr(self, name) for name in ("create", "get", "update", "delete", "list")}

    def create(self, request: Any) -> dict[str, str]:
        row = getattr(request, self._field)
        made = {"id": str(uuid.uuid4())} if self._key == "id" else {}
        row.MergeFrom(type(row)(**made))
        key = getattr(row, self._key)
        if key in self.rows:
            raise Refusal(StatusCode.ALREADY_EXISTS, f"Object already exists (id: {key})")
        self.rows[key] = row
        self.stamp(key, "created_at", "updated_at")
        return made

    def get(self, request: Any) -> dict[str, Any]:
        key = getattr(request, self._key)
        return {self._field: self[key], **self._times[key]}

    def update(self, request: Any) -> None:
        row = getattr(request, self._field)
        self[getattr(row, self._key)].CopyFrom(row)
        self.stamp(getattr(row, self._key), "updated_at")

    def delete(self, request: Any) -> None:
        key = getattr(self[getattr(request, self._key)], self._key)
        del self.rows[key], self._times[key]

    def list(self, request: Any, order_by: str = "name") -> dict[str, Any]:
        filters = {name: getattr(request, name, "") for name in (self._parent, "device_profile_id")}
        rows = [
            row
            for row in self.rows.values()
            if all(getattr(row, name) == value for name, value in filters.items() if value)
        ]
        if len(rows) > request.limit:  # PostgreSQL's order among equals depends on the page asked for.
            rows.sort(key=lambda row: sha256(f"{request.offset} {getattr(row, self._key)}".encode()).digest())
        rows.sort(key=lambda row: getattr(row, order_by))
        page = rows[request.offset : request.offset + request.limit]
        return {"total_count": len(rows), "result": [self._listed(row) for row in page]}

    def _listed(self, row: Any) -> Any:
        shown = self._list_item.DESCRIPTOR.fields_by_name
        fields = {field.name: value for field, value in row.ListFields() if field.name in shown}
        return self._list_item(**fields, **self._times[getattr(row, self._key)])


class Registry:
    def __init__(self, algorithms: dict[str, str], config: ServerConfig | None = None) -> None:
        self._config = config or ServerConfig()
        self.tenants = Table("tenant", api.TenantListItem)
        self.applications = Table("application", api.ApplicationListItem, parent="tenant_id")
        self.profiles = Table("device_profile", api.DeviceProfileListItem, parent="tenant_id")
        self.gateways = Table("gateway", api.GatewayListItem, "gateway_id", "tenant_id")
        self.devices = Table("device", api.DeviceListItem, "dev_eui", "application_id")
        #: By DevEUI.
        self.app_keys: dict[str, bytes] = {}
        self.queues: dict[str, list[Any]] = defaultdict(list)
        self.ts004_session_counts: dict[str, int] = {}
        self._algorithms = algorithms

    def services(self) -> dict[str, dict[str, Method]]:
        device_methods: dict[str, Method] = {
            "List": self._list_devices,
            "Update": self._update_device,
            "CreateKeys": self._create_keys,
            "Enqueue": self._enqueue,
            "GetQueue": self._get_queue,
            "FlushQueue": lambda request: self._queue(request.dev_eui).clear(),
        }
        return {
            "api.TenantService": self.tenants.methods(),
            "api.ApplicationService": self.applications.methods(),
            "api.DeviceProfileService": self.profiles.methods()
            | {"ListAdrAlgorithms": self._list_algorithms},
            "api.GatewayService": self.gateways.methods(),
            "api.DeviceService": self.devices.methods() | device_methods,
        }

    def device_info(self, dev_eui: str) -> Any:
        """The part of every event that says whose it is."""
        device = self.devices[dev_eui]
        application, profile = (
            self.applications[device.application_id],
            self.profiles[device.device_profile_id],
        )
        return integration.DeviceInfo(
            tenant_id=application.tenant_id,
            tenant_name=self.tenants[application.tenant_id].name,
            application_id=application.id,
            application_name=application.name,
            device_profile_id=profile.id,
            device_profile_name=profile.name,
            device_name=device.name,
            dev_eui=dev_eui,
            tags={**application.tags, **profile.tags, **device.tags},
        )

    def _list_algorithms(self, _: Any) -> dict[str, Any]:
        result = [{"id": key, "name": name} for key, name in self._algorithms.items()]
        return {"total_count": len(result), "result": result}

    def _list_devices(self, request: Any) -> dict[str, Any]:
        is_old = self._config.is_before(12)  # which neither sorts as asked nor lists tags
        by_eui = request.order_by == request.DEV_EUI and not is_old
        listing = self.devices.list(request, "dev_eui" if by_eui else "name")
        for item in listing["result"]:
            item.device_profile_name = self.profiles[item.device_profile_id].name
            if is_old:
                item.tags.clear()
        return listing

    def _update_device(self, request: Any) -> None:
        self.devices.update(request)
        self.ts004_session_counts[request.device.dev_eui] = 0

    def _create_keys(self, request: Any) -> None:
        keys = request.device_keys
        self.app_keys[self.devices[keys.dev_eui].dev_eui] = bytes.fromhex(keys.nwk_key)

    def _queue(self, dev_eui: str) -> list[Any]:
        return self.queues[self.devices[dev_eui].dev_eui]

    def _enqueue(self, request: Any) -> dict[str, str]:
        item, queue = request.queue_item, self._queue(request.queue_item.dev_eui)
        if not 1 <= item.f_port <= 255:
            raise Refusal(StatusCode.INVALID_ARGUMENT, "Validation error: FPort must be between 1 - 255")
        if request.flush_queue:
            queue.clear()
        item.id = str(uuid.uuid4())
        queue.append(item)
        return {"id": item.id}

    def _get_queue(self, request: Any) -> dict[str, Any]:
        queue = self._queue(request.dev_eui)
        return {"total_count": len(queue), "result": [] if request.count_only else queue}
