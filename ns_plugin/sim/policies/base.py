"""The hooks through which a simulated policy sees and steers a run. By default they do nothing."""

from ns_plugin.core import Reception, Setting
from ns_plugin.sim.fleet import ControlMessage, Fleet
from ns_plugin.world.device import Frame
from ns_plugin.world.gateways import Sent
from ns_plugin.world.server import Session, default_adr


class SimulatedPolicy:
    """One run's steering, on both sides of the air. Times are seconds since the epoch.

    A policy must not read `fleet.air` or the scenario's physics: it knows what its hooks are told.
    The baselines in `hindsight` are the exception.
    """

    #: The server's installation margin.
    margin_db = 10.0

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        known = not fleet.scenario.all_channels
        self.sessions = [
            Session(
                fleet.region,
                self.adr,
                margin_db=self.margin_db,
                channels_hz=fleet.channels_hz,
                mask_known=known,
            )
            for _ in fleet.devices
        ]

    # The server's side. To send a device a `ControlMessage`, append it to `fleet.queues[index]`.

    @staticmethod
    def adr(session: Session) -> Setting:
        """The server's ADR algorithm."""
        return default_adr(session)

    def on_join(self, index: int, time: float) -> None:
        """A session begins."""

    def on_uplink(
        self, index: int, time: float, frame: Frame, frequency_hz: int, receptions: tuple[Reception, ...]
    ) -> None:
        """The first copy of a frame to arrive. The server has already chosen its reply."""

    def on_downlink(
        self, index: int, time: float, sent: Sent, request: Setting | None, message: ControlMessage | None
    ) -> None:
        """A gateway has sent a downlink. A real server does not know `sent.heard`."""

    def instant_request(self, index: int) -> Setting | None:
        """In the paper's model only: a setting decided in `on_uplink`, which the device takes at once."""
        return None

    # The device's side.

    def before_frame(self, index: int, time: float, control: ControlMessage | None) -> bool:
        """Set `fleet.devices[index]`'s `setting` and `channels_hz`; return True for a confirmed frame.

        `control` is the control frame about to go, or None for an application frame.
        """
        return False

    def after_frame(
        self, index: int, frame: Frame, heard: bool, message: ControlMessage | None
    ) -> ControlMessage | None:
        """The last repeat is over; the device `heard` a downlink or not, perhaps with a `message`.

        Return a control frame to send at once. It costs airtime and energy, and counts in neither PDR
        nor delivered bits.
        """
        return None


#: The name in the first release.
Policy = SimulatedPolicy
