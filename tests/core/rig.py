"""One device, ChirpStack's session for it, and the core, on a link that a test scripts."""

import random

from ns_plugin.core.events import Downlink, Join, Mac, Reception, Uplink
from ns_plugin.core.machine import step
from ns_plugin.core.network import Network
from ns_plugin.core.options import Options
from ns_plugin.core.radio import SNR_FLOOR_DB, airtime_s
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.state import Device
from ns_plugin.world.air import gateway_channels
from ns_plugin.world.device import EndDevice, Quirks
from ns_plugin.world.server import Session, plugin_adr

NOISE_DBM = -117.0


class Rig:
    """`levels` gives each gateway's mean SNR with the radio at full power; change it between calls."""

    def __init__(
        self,
        level=10.0,
        region="EU868",
        *,
        spread=1.5,
        payload=10,
        quirks=None,
        network=None,
        seed=1,
        **options,
    ):
        self.region, self.options = REGIONS[region], Options(**options)
        self.levels, self.spread, self.payload = {"gw": level}, spread, payload
        #: The share of transmissions lost whatever their strength, and what a gateway makes of an SNR.
        self.collisions, self.report = 0.0, lambda snr: min(snr, 12.0)
        self.interval_s, self.time = 600.0, 1e9 + seed
        self.random = random.Random(seed)
        self.channels = gateway_channels(self.region)
        self.mac = EndDevice(
            self.region, self.channels, quirks=Quirks(**quirks or {}), uniform=self.random.random
        )
        self.state, self.network = Device(), network or Network()
        #: Every LinkADRReq, the setting of every frame, whether each arrived, and what the core said.
        self.requests, self.used, self.arrived, self.outcomes = [], [], [], []
        self.service_up = True
        self.join()

    def join(self):
        self.mac.join()
        self.server = Session(self.region, plugin_adr, channels_hz=self.channels, mask_known=True)
        self.time += 1
        self.tell(Join(self.time))

    def tell(self, event):
        if self.service_up:
            outcome = step(self.state, event, self.region, self.options, self.network)
            self.outcomes.append(outcome)
            if outcome.directive is not None or outcome.release:
                self.server.directive = outcome.directive

    def total(self, name):
        return sum(getattr(outcome, name) for outcome in self.outcomes)

    def pdr(self, frames):
        return sum(self.arrived[-frames:]) / frames

    def send(self, frames=1):
        """Returns the LinkADRReq that these frames drew."""
        before = len(self.requests)
        for _ in range(frames):
            self.time += self.interval_s
            frame = self.mac.new_frame(self.payload)
            self.used.append(self.mac.setting)
            while self.mac.repeats_left:
                hz, sf, dbm, _ = self.mac.transmit()
                if (receptions := self._receive(hz, sf, dbm)) and not self.server.is_repeat(frame):
                    self._deliver(frame, hz, sf, receptions)
            self.arrived.append(self.server.f_cnt == frame.f_cnt)
        return self.requests[before:]

    def _receive(self, hz, sf, dbm):
        if hz not in self.channels or self.random.random() < self.collisions:
            return ()
        snrs = {
            gateway: self.random.gauss(level + dbm - self.mac.powers_dbm[0], self.spread)
            for gateway, level in self.levels.items()
        }
        return tuple(
            Reception(gateway, round(NOISE_DBM + max(snr, 0.0)), self.report(snr))
            for gateway, snr in snrs.items()
            if snr >= SNR_FLOOR_DB[sf]
        )

    def _deliver(self, frame, hz, sf, receptions):
        reply = self.server.uplink(frame, max(reception.snr for reception in receptions), self.time)
        mac = Mac(frame.answer, frame.adr_ack_req, frame.mac_size)
        self.tell(Uplink(self.time, frame.f_cnt, frame.dr, hz, receptions, self.payload, frame.adr, mac=mac))
        if reply is not None:
            airtime = airtime_s(sf, reply.size, crc=False)
            self.mac.hear(airtime, reply.request, reply.channels_hz)
            self.tell(Downlink(self.time + 1, receptions[0].gateway, airtime, reply.request))
            if reply.request is not None:
                self.requests.append(reply.request)
