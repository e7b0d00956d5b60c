"""The parts of an event's JSON that we read, under the names that its protobuf has.

Protobuf's own JSON parser takes over twenty times as long. A value that is left out is zero.
"""

from typing import Annotated

from msgspec import Meta, Raw, Struct, field

_Uint32 = Annotated[int, Meta(ge=0, lt=1 << 32)]


class _Message(Struct, rename="camel"):
    pass


class DeviceInfo(_Message):
    tenant_id: str = ""
    dev_eui: str = ""
    device_name: str = ""
    application_id: str = ""
    application_name: str = ""
    device_profile_id: str = ""
    tags: dict[str, str] = {}


class RxInfo(_Message):
    gateway_id: str = ""
    rssi: int = 0
    snr: float = 0.0
    metadata: dict[str, str] = {}


class TxInfo(_Message):
    frequency: _Uint32 = 0
    #: Its one key names the modulation.
    modulation: dict[str, Raw] = {}


class JoinEvent(_Message):
    device_info: DeviceInfo = field(default_factory=DeviceInfo)
    dev_addr: str = ""
    region_config_id: str = ""


class UplinkEvent(JoinEvent):
    deduplication_id: str = ""
    adr: bool = False
    dr: _Uint32 = 0
    f_cnt: _Uint32 = 0
    f_port: _Uint32 = 0
    confirmed: bool = False
    data: bytes = b""
    rx_info: list[RxInfo] = []
    tx_info: TxInfo = field(default_factory=TxInfo)
    relay_rx_info: dict[str, Raw] | None = None
