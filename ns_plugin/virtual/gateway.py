"""The gateways: they turn packets on the air into ChirpStack's messages, and send its downlinks."""

import itertools
import random
from typing import Any, NamedTuple, Protocol

from chirpstack_api import gw

from ns_plugin.core.radio import airtime_s
from ns_plugin.world.air import Air, Packet


class Backhaul(Protocol):
    """The way to a network server: `MqttBackhaul` or `StandIn`."""

    async def exchange(self, *uplinks: Any) -> Any:
        """Take one packet, as a `gw.UplinkFrame` per gateway; return a `gw.DownlinkFrame` or None."""


class Outcome(NamedTuple):
    heard: bool
    #: The downlink that reached the device, or empty.
    downlink: bytes = b""
    airtime_s: float = 0.0


class Gateways:
    """All the gateways of an `Air`. `downlink_loss` is the share of downlinks lost on top of the air's."""

    def __init__(self, air: Air, backhaul: Backhaul, downlink_loss: float = 0.0, seed: int = 1) -> None:
        self.air = air
        self.backhaul = backhaul
        self.downlink_loss = downlink_loss
        self._random = random.Random(seed)
        self._ids = itertools.count(1)

    async def carry(self, packet: Packet, phy: bytes) -> Outcome:
        receptions = self.air.receive(packet)
        if not receptions:
            return Outcome(heard=False)
        uplink_id = next(self._ids)
        uplinks = [_uplink_frame(packet, phy, uplink_id, *reception) for reception in receptions]
        downlink = await self.backhaul.exchange(*uplinks)
        if downlink is None or self._random.random() < self.downlink_loss:
            return Outcome(heard=True)
        item, gateway = downlink.items[0], self.air.gateway_ids.index(downlink.gateway_id)
        sf, bandwidth_hz = (
            item.tx_info.modulation.lora.spreading_factor,
            item.tx_info.modulation.lora.bandwidth,
        )
        if not self.air.reaches_device(packet, gateway, sf, item.tx_info.power, bandwidth_hz):
            return Outcome(heard=True)
        return Outcome(True, item.phy_payload, airtime_s(sf, len(item.phy_payload), bandwidth_hz, crc=False))


def _uplink_frame(
    packet: Packet, phy: bytes, uplink_id: int, gateway_id: str, rssi: float, snr: float
) -> Any:
    lora = {"bandwidth": 125_000, "spreading_factor": packet.sf, "code_rate": gw.CR_4_5}
    frame = gw.UplinkFrame(
        phy_payload=phy,
        tx_info={"frequency": packet.frequency_hz, "modulation": {"lora": lora}},
        rx_info=gw.UplinkRxInfo(
            gateway_id=gateway_id,
            uplink_id=uplink_id,
            rssi=round(rssi),
            snr=snr,
            channel=packet.channel,
            context=uplink_id.to_bytes(4),
            crc_status=gw.CRC_OK,
        ),
    )
    frame.rx_info.gw_time.FromMilliseconds(int(packet.end * 1000))
    return frame
