"""The event loop for Class A devices, gateways and a server."""

import heapq

from ns_plugin.core import Reception
from ns_plugin.sim.fleet import ControlMessage, Fleet
from ns_plugin.sim.policies.base import SimulatedPolicy
from ns_plugin.world.air import Packet
from ns_plugin.world.device import Frame
from ns_plugin.world.gateways import Gateways, Sent
from ns_plugin.world.server import Reply

#: The wall-clock time at which every run starts, for the core and its leases.
EPOCH = 1_767_225_600.0
#: From the end of a transmission until RX2 has opened and closed.
WINDOWS_S = 2.2


class Engine:
    """Each device has one entry in the heap: the start of its next transmission, or its end."""

    def __init__(self, fleet: Fleet, policy: SimulatedPolicy) -> None:
        count = len(fleet.devices)
        self.fleet, self.policy = fleet, policy
        self._gateways = Gateways(fleet.air, fleet.region)
        self._heap = sorted((fleet.wait_s(), index) for index in range(count))
        self._packets: list[Packet | None] = [None] * count
        self._frames: dict[int, Frame] = {}
        #: Control frames that are waiting or on the air.
        self._controls: dict[int, ControlMessage] = {}
        self._pause_s = 0.0 if fleet.ideal else WINDOWS_S
        for index in range(count):
            policy.on_join(index, EPOCH)

    def advance(self, until: float) -> None:
        heap, packets, replace = self._heap, self._packets, heapq.heapreplace
        start, finish = self._start, self._finish
        while True:
            now, index = heap[0]
            if now >= until:
                return
            packet = packets[index]
            if packet is None:
                packet = packets[index] = start(index, now)
                replace(heap, (packet.end, index))
            else:
                packets[index] = None
                replace(heap, (finish(index, packet), index))

    def _start(self, index: int, now: float) -> Packet:
        fleet = self.fleet
        device = fleet.devices[index]
        repeat = device.repeats_left > 0
        if not repeat:
            control = self._controls.get(index)
            confirmed = self.policy.before_frame(index, EPOCH + now, control)
            if control is None:
                frame = device.new_frame(fleet.scenario.payload_bytes)
            else:
                frame = device.new_frame(len(control.data))
                frame.f_port, frame.data = control
            frame.confirmed = confirmed
            self._frames[index] = frame
        transmission = frequency_hz, sf, dbm, airtime = device.transmit()
        fleet.usage[transmission] += 1
        return fleet.air.send(index, now, frequency_hz, sf, dbm, airtime, repeat)

    def _finish(self, index: int, packet: Packet) -> float:
        """Settle a transmission that has ended, and return when the device next sends."""
        fleet, policy, frame = self.fleet, self.policy, self._frames[index]
        session = policy.sessions[index]
        ready, heard, message = packet.end + self._pause_s, False, None
        # The server drops a repeat of a frame that it has, so whether it arrives does not matter.
        if frame.f_cnt > session.f_cnt and (receptions := fleet.air.receive(packet)):
            snr = receptions[0].snr if len(receptions) == 1 else max([r.snr for r in receptions])
            queue = fleet.queues.get(index)
            waiting = queue[0] if queue else None
            reply = session.uplink(frame, snr, EPOCH + packet.end)
            policy.on_uplink(index, EPOCH + packet.end, frame, packet.frequency_hz, receptions)
            if fleet.ideal:
                heard, message = True, self._answer_freely(index, packet, receptions, reply)
            elif reply or waiting:
                sent = self._answer(index, packet, receptions, reply or Reply(), waiting)
                if sent and sent.heard:
                    ready, heard, message = max(ready, sent.start + sent.airtime_s), True, waiting
        if fleet.devices[index].repeats_left:
            return ready + 1 + 2 * fleet.uniform()
        if self._controls.pop(index, None) is None:
            fleet.sent[index] += 1
            fleet.delivered[index] += frame.f_cnt == session.f_cnt
        control = policy.after_frame(index, frame, heard, message)
        if control is None:
            return ready + fleet.wait_s()
        self._controls[index] = control
        return ready + 1 + 2 * fleet.uniform()

    def _answer(
        self,
        index: int,
        packet: Packet,
        receptions: tuple[Reception, ...],
        reply: Reply,
        message: ControlMessage | None,
    ) -> Sent | None:
        size = reply.size + (1 + len(message.data) if message else 0)
        sent = self._gateways.send(packet, receptions, size)
        if sent is not None:
            self._count(index, sent, reply, message)
            if sent.heard:
                self.fleet.devices[index].hear(sent.airtime_s, reply.request, reply.channels_hz)
        return sent

    def _answer_freely(
        self, index: int, packet: Packet, receptions: tuple[Reception, ...], reply: Reply | None
    ) -> ControlMessage | None:
        """The paper's feedback: what was decided on this very uplink arrives at once, at no cost."""
        queue = self.fleet.queues.get(index)
        message = queue[0] if queue else None
        request = reply.request if reply else None
        if instant := self.policy.instant_request(index):
            request = instant
            self.policy.sessions[index].expect(Reply(instant))
        if request or message:
            self._count(index, Sent(receptions[0].gateway, packet.end, 0.0, 1, True), Reply(request), message)
        self.fleet.devices[index].hear(0.0, request)
        return message

    def _count(self, index: int, sent: Sent, reply: Reply, message: ControlMessage | None) -> None:
        fleet = self.fleet
        fleet.downlinks += 1
        fleet.commands += reply.request is not None
        if message:
            fleet.queues[index].popleft()
        self.policy.on_downlink(index, EPOCH + sent.start, sent, reply.request, message)
