"""The core's test rig, with the node SDK as the device's firmware and ChirpStack's queue between them."""

from msgspec import structs

from node_sdk import frames, uplink
from node_sdk.node import Node
from ns_plugin.core.events import Downlink, Mac, Uplink
from ns_plugin.core.options import Mode
from ns_plugin.core.radio import SNR_FLOOR_DB, airtime_s
from ns_plugin.core.sdk.standing import standing
from ns_plugin.core.state import Device
from ns_plugin.store.codec import Codec
from ns_plugin.world.firmware import sdk_config, steer
from ns_plugin.world.server import Reply
from tests.core.rig import Rig

DEVICES = Codec(Device)


class SdkRig(Rig):
    """`offsets_db` is by frequency. The state goes through the store's codec between calls to `send`."""

    def __init__(self, level=5.0, region="EU868", *, firmware=Mode.CENTRALIZED, controls=15, **options):
        self.node, self.queue = None, []
        super().__init__(level, region, **options)
        self.config = sdk_config(self.region, self.mac.radio, 8, firmware)
        self.config.controls = controls
        self.node = Node(self.config)
        self.offsets_db, self.downlink_loss = {}, 0.0
        #: The share of frames that the backhaul drops, with all their repeats.
        self.backhaul_loss = 0.0
        #: Every transmission's frequency, every control frame that was queued, and the downlinks sent.
        self.frequencies, self.queued, self.downlinks = [], [], 0
        self.application_bits = 0
        #: Frame counter -> the frequency of the copy that arrived.
        self.arrived_on = {}

    def join(self):
        super().join()
        self.queue.clear()
        if self.node:
            self.node.joined()

    def tag(self, **changes):
        self.options = structs.replace(self.options, **changes)

    @property
    def standing(self):
        return standing(self.state, self.options)

    @property
    def commands(self):
        return [frame for frame in self.queued if isinstance(frame, frames.Command)]

    def tell(self, event):
        super().tell(event)
        if self.service_up and (enqueue := self.outcomes[-1].enqueue):
            assert not self.queue, "two of our frames would wait"
            self.queue.append(enqueue)
            self.queued.append(frames.decode_downlink(enqueue[1]))

    def send(self, frames=1):
        """Returns the frequencies that these frames used."""
        self.state, before = DEVICES.decode(DEVICES.encode(self.state)), len(self.frequencies)
        for _ in range(frames):
            self._send()
        return self.frequencies[before:]

    def _send(self):
        self.time += self.interval_s
        control = self.node and self.node.control_frame()
        size = len(control) if control else self.payload
        if self.node:
            settings = self.node.next_uplink(size, control=bool(control))
            steer(self.mac, settings, self.channels)
            self.mac.link_check = settings.link_check
        frame = self.mac.new_frame(size)
        if control:
            frame.f_port, frame.data = self.config.port, control
        self.used.append(self.mac.setting)
        heard, dropped = None, self.backhaul_loss and self.random.random() < self.backhaul_loss
        while self.mac.repeats_left:
            hz, sf, dbm, _ = self.mac.transmit()
            self.frequencies.append(hz)
            receptions = self._receive(hz, sf, dbm + self.offsets_db.get(hz, 0))
            if receptions and not dropped and not self.server.is_repeat(frame):
                heard = self._deliver(frame, hz, sf, receptions)
        self.arrived.append(self.server.f_cnt == frame.f_cnt)
        self.application_bits += 8 * size * (self.arrived[-1] and not control)
        if self.node:
            outcome, margin_db, message = heard or (uplink.UNKNOWN, None, None)
            self.node.report(frame.f_cnt, outcome, margin_db, dr=frame.dr)
            if message:
                self.node.handle_downlink(*message)

    def _deliver(self, frame, hz, sf, receptions):
        """What the device hears in reply, as (outcome, margin, message), or None."""
        snr = max(reception.snr for reception in receptions)
        reply = self.server.uplink(frame, snr, self.time)
        self.arrived_on[frame.f_cnt] = hz
        message = self.queue.pop(0) if self.queue else None
        event = Uplink(self.time, frame.f_cnt, frame.dr, hz, receptions, frame.payload_size, frame.adr)
        mac = Mac(frame.answer, frame.adr_ack_req, frame.mac_size)
        self.tell(structs.replace(event, mac=mac, f_port=frame.f_port, data=frame.data))
        if reply is None and message is None:
            return None
        reply = reply or Reply()
        airtime = airtime_s(sf, reply.size + 12 * bool(message), crc=False)
        self.tell(Downlink(self.time + 1, receptions[0].gateway, airtime, reply.request))
        self.downlinks += 1
        self.requests += [reply.request] if reply.request else []
        if self.random.random() < self.downlink_loss:
            return None
        self.mac.hear(airtime, reply.request, reply.channels_hz)
        if frame.link_check:
            return uplink.DELIVERED, int(snr - SNR_FLOOR_DB[sf]), message
        return uplink.HEARD, None, message
