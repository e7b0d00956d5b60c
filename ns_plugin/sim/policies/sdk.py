"""Devices that run the node SDK, served by the service's own core. Every control frame is paid for."""

from msgspec import structs

from node_sdk import uplink
from node_sdk.node import Node
from ns_plugin.core.events import Event, Reception
from ns_plugin.core.options import Mode, Options
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.radio import SNR_FLOOR_DB, radio_named
from ns_plugin.sim.fleet import ControlMessage, Fleet
from ns_plugin.sim.policies.service import ServicePolicy
from ns_plugin.world.device import Frame
from ns_plugin.world.firmware import sdk_config, steer


class SdkPolicy(ServicePolicy):
    """The firmware starts in `mode`, and the operator's tag asks for the same.

    A device is told only what a real one is, even in the paper's model, whose feedback is free.
    """

    core_policy = "bayes"
    mode: Mode

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        radio = radio_named(self.options.radio, fleet.region)
        config = sdk_config(fleet.region, radio, len(fleet.channels_hz), self.mode, self.options.target_pdr)
        self.nodes = [Node(config) for _ in fleet.devices]
        #: The margin that a LinkCheckAns would carry, for each device whose question has arrived.
        self._margins_db: dict[int, int] = {}

    def _options(self) -> Options:
        return structs.replace(super()._options(), mode=self.mode)

    def apply(self, index: int, event: Event) -> Outcome:
        outcome = super().apply(index, event)
        if outcome.enqueue is not None and not self.fleet.queues[index]:
            self.fleet.queues[index].append(ControlMessage(*outcome.enqueue))
        return outcome

    def on_uplink(
        self, index: int, time: float, frame: Frame, frequency_hz: int, receptions: tuple[Reception, ...]
    ) -> None:
        if frame.link_check:
            floor_db = SNR_FLOOR_DB[self.fleet.region.sfs[frame.dr]]
            self._margins_db[index] = max(int(max(r.snr for r in receptions) - floor_db), 0)
        super().on_uplink(index, time, frame, frequency_hz, receptions)

    def before_frame(self, index: int, time: float, control: ControlMessage | None) -> bool:
        fleet = self.fleet
        size = fleet.scenario.payload_bytes if control is None else len(control.data)
        settings = self.nodes[index].next_uplink(size, control=control is not None)
        steer(fleet.devices[index], settings, fleet.channels_hz)
        fleet.devices[index].link_check = settings.link_check
        return False

    def after_frame(
        self, index: int, frame: Frame, heard: bool, message: ControlMessage | None
    ) -> ControlMessage | None:
        node, margin_db = self.nodes[index], self._margins_db.pop(index, None)
        if heard and margin_db is not None:
            node.report(frame.f_cnt, uplink.DELIVERED, margin_db, dr=frame.dr)
        else:
            downlink = message is not None or (heard and (not self.fleet.ideal or frame.adr))
            node.report(frame.f_cnt, uplink.HEARD if downlink else uplink.UNKNOWN, dr=frame.dr)
        if message is not None:
            node.handle_downlink(*message)
        payload = node.control_frame()
        return None if payload is None else ControlMessage(node.config.port, payload)


class BayesHybrid(SdkPolicy):
    mode = Mode.HYBRID


class BayesDistributed(SdkPolicy):
    mode = Mode.DISTRIBUTED


#: The name in the first release.
Sdk = SdkPolicy
