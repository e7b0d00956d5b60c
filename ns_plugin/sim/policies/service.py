"""The service's own core, steering unmodified devices through the ADR plugin."""

from msgspec import structs

from ns_plugin.core import (
    Device,
    Downlink,
    Event,
    Join,
    Mac,
    Network,
    Options,
    Outcome,
    Reception,
    Setting,
    Uplink,
    step,
)
from ns_plugin.core.channel_mask import masks_for
from ns_plugin.core.radio import RADIATED
from ns_plugin.sim.fleet import ControlMessage, Fleet
from ns_plugin.sim.policies.base import SimulatedPolicy
from ns_plugin.world.device import Frame
from ns_plugin.world.gateways import Sent
from ns_plugin.world.server import Session, plugin_adr

_PLAIN = Mac()


class ServicePolicy(SimulatedPolicy):
    """The core hears of an uplink only after the server has answered it, so commands wait as real ones do."""

    core_policy: str

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self.options = self._options()
        self.network = Network()
        #: The channels that the server has on.
        self.enabled_hz = fleet.channels_hz
        self.states = [Device() for _ in fleet.devices]

    def _options(self) -> Options:
        fleet = self.fleet
        options = structs.replace(fleet.options, policy=self.core_policy, radio=fleet.scenario.radio)
        if not fleet.ideal:
            return options
        return structs.replace(
            options, radio=RADIATED.name, max_nb_trans=1, commands_per_100=100, gateway_duty=1
        )

    @staticmethod
    def adr(session: Session) -> Setting:
        return plugin_adr(session)

    def apply(self, index: int, event: Event) -> Outcome:
        """Tell the core, and write the device's variable as the service would."""
        outcome = step(self.states[index], event, self.fleet.region, self.options, self.network)
        if outcome.directive is not None or outcome.release:
            self.sessions[index].directive = outcome.directive
        return outcome

    def on_join(self, index: int, time: float) -> None:
        self.apply(index, Join(time))

    def on_uplink(
        self, index: int, time: float, frame: Frame, frequency_hz: int, receptions: tuple[Reception, ...]
    ) -> None:
        mac = (
            Mac(frame.answer, frame.adr_ack_req, frame.mac_size)
            if frame.mac_size or frame.adr_ack_req
            else _PLAIN
        )
        uplink = Uplink(
            time,
            frame.f_cnt,
            frame.dr,
            frequency_hz,
            receptions,
            frame.payload_size,
            frame.adr,
            confirmed=frame.confirmed,
            mac=mac,
            f_port=frame.f_port,
            data=frame.data,
        )
        self.apply(index, uplink)

    def on_downlink(
        self, index: int, time: float, sent: Sent, request: Setting | None, message: ControlMessage | None
    ) -> None:
        fleet = self.fleet
        masks = masks_for(self.enabled_hz, fleet.channels_hz, fleet.region) if request else ()
        self.apply(index, Downlink(time, sent.gateway, sent.airtime_s, request, masks=masks))

    def instant_request(self, index: int) -> Setting | None:
        session, command = self.sessions[index], self.states[index].command
        directive = session.directive
        if directive is None or directive.setting is None or directive.since != session.f_cnt or not command:
            return None
        # The core expects its command to wait for the next uplink. Here it goes now, and only now.
        command.start = session.f_cnt
        session.directive = structs.replace(directive, setting=None)
        return directive.setting


class BayesPolicy(ServicePolicy):
    core_policy = "bayes"


class CucbPolicy(ServicePolicy):
    core_policy = "cucb"


#: The names in the first release.
Service = ServicePolicy
Bayes = BayesPolicy
Cucb = CucbPolicy
