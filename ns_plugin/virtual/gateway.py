"""The gateways: they turn packets on the air into ChirpStack's messages, and send its downlinks."""

import asyncio
import itertools
import random
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from chirpstack_api import gw

from ns_plugin.core import Reception
from ns_plugin.core.radio import airtime_s
from ns_plugin.world.air import Air, Packet


class Backhaul(Protocol):
    """The way to a network server: `MqttBackhaul` or `StandIn`."""

    async def exchange(self, *uplinks: Any) -> Any:
        """Take one packet, as a `gw.UplinkFrame` per gateway; return a `gw.DownlinkFrame` or None."""


class PacketOutcome(NamedTuple):
    heard: bool
    #: The downlink that reached the device, or empty.
    downlink: bytes = b""
    airtime_s: float = 0.0


class VirtualGateways:
    """All the gateways of an `Air`. `downlink_loss` is the share of downlinks lost on top of the air's."""

    def __init__(self, air: Air, backhaul: Backhaul, downlink_loss: float = 0.0, seed: int = 1) -> None:
        self.air = air
        self.backhaul = backhaul
        self.downlink_loss = downlink_loss
        self._random = random.Random(seed)
        self._ids = itertools.count(1)

    async def carry(self, packets: Sequence[Packet], frames: Sequence[bytes]) -> list[PacketOutcome]:
        """Send the packets. Random draws follow their order, not the answers', so a seed fixes the run."""
        uplinks = list(map(self._receive, packets, frames))
        downlinks = await asyncio.gather(*map(self._exchange, uplinks))
        return [
            self._transmit(packet, downlink) if downlink else PacketOutcome(heard=bool(heard))
            for packet, heard, downlink in zip(packets, uplinks, downlinks, strict=True)
        ]

    def _receive(self, packet: Packet, phy: bytes) -> list[Any]:
        uplink_id = next(self._ids)
        return [_uplink_frame(packet, phy, uplink_id, reception) for reception in self.air.receive(packet)]

    async def _exchange(self, uplinks: list[Any]) -> Any:
        return await self.backhaul.exchange(*uplinks) if uplinks else None

    def _transmit(self, packet: Packet, downlink: Any) -> PacketOutcome:
        if self._random.random() < self.downlink_loss:
            return PacketOutcome(heard=True)
        item, gateway = downlink.items[0], self.air.gateway_ids.index(downlink.gateway_id)
        lora = item.tx_info.modulation.lora
        sf, bandwidth_hz = lora.spreading_factor, lora.bandwidth
        if not self.air.reaches_device(packet, gateway, sf, item.tx_info.power, bandwidth_hz):
            return PacketOutcome(heard=True)
        return PacketOutcome(
            True, item.phy_payload, airtime_s(sf, len(item.phy_payload), bandwidth_hz, crc=False)
        )


def _uplink_frame(packet: Packet, phy: bytes, uplink_id: int, reception: Reception) -> Any:
    lora = {"bandwidth": 125_000, "spreading_factor": packet.sf, "code_rate": gw.CR_4_5}
    frame = gw.UplinkFrame(
        phy_payload=phy,
        tx_info={"frequency": packet.frequency_hz, "modulation": {"lora": lora}},
        rx_info=gw.UplinkRxInfo(
            gateway_id=reception.gateway,
            uplink_id=uplink_id,
            rssi=round(reception.rssi),
            snr=reception.snr,
            channel=packet.channel,
            context=uplink_id.to_bytes(4),
            crc_status=gw.CRC_OK,
        ),
    )
    frame.rx_info.gw_time.FromMilliseconds(int(packet.end * 1000))
    return frame


#: The names in the first release.
Gateways = VirtualGateways
Outcome = PacketOutcome
