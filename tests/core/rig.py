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
from ns_plugin.world.server import ServerSession, default_adr, plugin_adr

NOISE_DBM = -117.0
#: LoRaWAN 1.0.2 sends a confirmed frame up to this many times.
CONFIRMED_TRIES = 8


class Rig:
    """`levels` gives each gateway's mean SNR with the radio at full power; change it between calls.

    With `stock`, ChirpStack's default algorithm steers and the core is told nothing.
    """

    #: The share of transmissions that are lost whatever their strength, and of frames with all their copies.
    collisions = backhaul_loss = 0.0
    downlink_loss = rssi_offset = 0.0
    #: The chance that an uplink lists only one of the gateways that heard it.
    one_gateway_listed = 0.0
    #: Firmware: the chance that it uses up a counter before a frame, and the counter that it stops at or
    #: starts again at. The last two need ChirpStack's counter check off.
    counter_skips, counter_stops_at, counter_period = 0.0, None, None
    #: Firmware: the rate that it keeps whatever it answers, and whether it ignores NbTrans or the power.
    own_dr, sends_once, keeps_full_power = None, False, False
    #: Its uplinks are confirmed. Without an ACK it tries again, one rate slower at every second try.
    confirmed = False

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
        stock=False,
        **options,
    ):
        self.region, self.options = REGIONS[region], Options(**options)
        self.levels, self.spread, self.payload = {"gw": level}, spread, payload
        #: Frequency -> dB by which that channel is weaker.
        self.channel_loss_db = {}
        #: What a gateway makes of an SNR.
        self.report = lambda snr: min(snr, 12.0)
        self.interval_s, self.time = 600.0, 1e9 + seed
        self.random = random.Random(seed)
        self.channels = gateway_channels(self.region)
        self.mac = EndDevice(
            self.region, self.channels, quirks=Quirks(**quirks or {}), uniform=self.random.random
        )
        self.state, self.network = Device(), network or Network()
        #: Every LinkADRReq, the setting of every frame, whether each arrived, and what the core said.
        self.requests, self.used, self.arrived, self.outcomes = [], [], [], []
        self.stock, self.service_up, self.server = stock, not stock, None
        self.join()

    def join(self):
        self.mac.join()
        variable = self.server.directive if self.server else None
        algorithm = default_adr if self.stock else plugin_adr
        self.server = ServerSession(self.region, algorithm, channels_hz=self.channels, mask_known=True)
        self.server.directive = variable  # A device's variables outlive its sessions.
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
            self._apply_firmware()
            frame = self.mac.new_frame(self.payload)
            frame.confirmed = self.confirmed
            self.used.append(self.mac.setting)
            self._arrived, self._dropped = False, self._happens(self.backhaul_loss)
            if self.confirmed:
                self._send_until_acknowledged(frame)
            else:
                self._send_copies(frame)
            self.arrived.append(self._arrived)
        return self.requests[before:]

    def _happens(self, chance):
        return chance > 0 and self.random.random() < chance

    def _apply_firmware(self):
        mac = self.mac
        mac.f_cnt += self._happens(self.counter_skips)
        if self.counter_period:
            mac.f_cnt %= self.counter_period
        if self.counter_stops_at is not None:
            mac.f_cnt = min(mac.f_cnt, self.counter_stops_at)
        if self.own_dr is not None:
            mac.setting = mac.setting._replace(dr=self.own_dr)
        if self.keeps_full_power:
            mac.setting = mac.setting._replace(power=0)

    def _send_copies(self, frame):
        if self.sends_once:
            self.mac.repeats_left = 1
        while self.mac.repeats_left > 0:
            self._transmit(frame)

    def _send_until_acknowledged(self, frame):
        mac = self.mac
        for attempt in range(CONFIRMED_TRIES):
            if attempt and attempt % 2 == 0 and mac.setting.dr:
                mac.setting = mac.setting._replace(dr=mac.setting.dr - 1)
                mac.f_cnt = frame.f_cnt
                frame.dr = mac.new_frame(self.payload, frame.mac_size).dr
            if self._transmit(frame):
                return

    def _transmit(self, frame):
        """True if the device heard a reply. Only the first copy to arrive is answered."""
        hz, sf, dbm, _ = self.mac.transmit()
        receptions = self._receive(hz, sf, dbm)
        if not receptions or self._arrived or self._dropped:
            return False
        self._arrived = True
        if self._happens(self.one_gateway_listed):
            receptions = (self.random.choice(receptions),)
        return self._deliver(frame, hz, sf, receptions)

    def _receive(self, hz, sf, dbm):
        if hz not in self.channels or self.random.random() < self.collisions:
            return ()
        gain_db = dbm - self.mac.powers_dbm[0] - self.channel_loss_db.get(hz, 0)
        snrs = {name: self.random.gauss(level + gain_db, self.spread) for name, level in self.levels.items()}
        return tuple(
            Reception(gateway, round(NOISE_DBM + max(snr, 0.0) + self.rssi_offset), self.report(snr))
            for gateway, snr in snrs.items()
            if snr >= SNR_FLOOR_DB[sf]
        )

    def _deliver(self, frame, hz, sf, receptions):
        if self.counter_period or self.counter_stops_at is not None:
            self._skip_counter_check(frame)
        reply = self.server.uplink(frame, max(reception.snr for reception in receptions), self.time)
        mac = Mac(frame.answer, frame.adr_ack_req, frame.mac_size)
        self.tell(
            Uplink(
                self.time,
                frame.f_cnt,
                frame.dr,
                hz,
                receptions,
                self.payload,
                frame.adr,
                confirmed=frame.confirmed,
                mac=mac,
            )
        )
        if reply is None:
            return False
        airtime = airtime_s(sf, reply.size, self.region.rx1_bandwidth_hz, crc=False)
        self.tell(Downlink(self.time + 1, receptions[0].gateway, airtime, reply.request))
        if reply.request is not None:
            self.requests.append(reply.request)
        if self._happens(self.downlink_loss):
            return False
        self.mac.hear(airtime, reply.request, reply.channels_hz)
        return True

    def _skip_counter_check(self, frame):
        """Any counter passes, and one equal to the last adds nothing to the ADR history."""
        server = self.server
        if server.f_cnts and server.f_cnts[-1] == frame.f_cnt:
            for history in (server.f_cnts, server.snrs, server.powers):
                history.pop()
        server.f_cnt = -1
