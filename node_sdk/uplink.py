"""What the SDK says before an uplink, and what it is told afterwards."""

from node_sdk.frames import PlainRecord

UNKNOWN = 0  # Sent, and nothing heard. This is not a loss.
HEARD = 1  # A downlink came that this uplink did not ask for.
DELIVERED = 2  # It asked for an acknowledgement or a LinkCheck, and got one.
UNANSWERED = 3  # It asked, and nothing came: the uplink or the answer was lost.
LOST = 4  # Known to be lost. Only a simulator or a test bench can tell.


class UplinkSettings(PlainRecord):
    """How to send the next uplink. None leaves that setting as the stack has it."""

    def __init__(self, channel_mask: int, adr: bool) -> None:
        self.channel_mask = channel_mask
        self.adr = adr
        self.channel: int | None = None  # The mask's only bit, where the SDK picks one channel.
        self.dr: int | None = None
        self.sf: int | None = None
        self.power_index: int | None = None
        self.power_dbm: int | None = None
        self.nb_trans: int | None = None
        self.repeat_mask = channel_mask  # The channels for the transmissions after the first.
        self.link_check = False
        self.wait_ms = 0  # Until the duty cycle allows the uplink.


# The name in the first release.
Settings = UplinkSettings
