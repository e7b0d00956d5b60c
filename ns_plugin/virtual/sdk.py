"""Firmware that runs the node SDK on a virtual device."""

from collections.abc import Callable

from node_sdk import uplink
from node_sdk.config import Config
from node_sdk.node import Node
from ns_plugin.core.options import Mode
from ns_plugin.virtual.device import Firmware, Message, VirtualDevice
from ns_plugin.virtual.frames import DataFrame
from ns_plugin.world.firmware import sdk_config, steer

CHANNELS = 8


class SdkFirmware(Firmware):
    """Sends `message`, and in its place any control frame that waits.

    `mode` is the firmware's own, until the service says otherwise. `make_node` may give any object
    with the methods of `Node`.
    """

    node: Node

    def __init__(
        self,
        message: Message | None = None,
        mode: Mode = Mode.CENTRALIZED,
        make_node: Callable[[Config], Node] = Node,
    ) -> None:
        super().__init__(message)
        self._mode, self._make_node = mode, make_node
        self._channels_hz: list[int] = []
        #: The downlinks that the SDK passed on to the application.
        self.received: list[DataFrame] = []

    def joined(self, device: VirtualDevice) -> None:
        if not self._channels_hz:
            self.node = self._make_node(sdk_config(device.mac.region, device.mac.radio, CHANNELS, self._mode))
        self._channels_hz = list(device.mac.channels_hz[:CHANNELS])
        self.node.set_channels((1 << len(self._channels_hz)) - 1)
        self.node.joined()

    def next_message(self, device: VirtualDevice) -> Message:
        control = self.node.control_frame()
        message = self.message if control is None else Message(control, self.node.config.port, control=True)
        settings = self.node.next_uplink(len(message.data), control=message.control)
        steer(device.mac, settings, self._channels_hz)
        return message._replace(link_check=settings.link_check)

    def sent(self, device: VirtualDevice, downlink: DataFrame | None) -> None:
        confirmed, margin_db = device.message.confirmed, device.link_margin_db
        if downlink is None:
            outcome = uplink.UNANSWERED if confirmed else uplink.UNKNOWN
        else:
            outcome = uplink.DELIVERED if margin_db is not None or downlink.ack else uplink.HEARD
        self.node.report(device.mac.f_cnt - 1, outcome, margin_db, dr=device.sent_dr)
        if (
            downlink is not None
            and downlink.f_port
            and not self.node.handle_downlink(downlink.f_port, downlink.payload)
        ):
            self.received.append(downlink)
