"""What the core is told about a device. Times are seconds since the epoch."""

from typing import NamedTuple

from msgspec import Struct

#: A relay forwards other devices' frames on this FPort. Its events show no payload, whatever their size.
RELAY_PORT = 226


class Setting(NamedTuple):
    """The three things that a LinkADRReq sets. A higher power index is less power."""

    dr: int
    power: int
    nb_trans: int


class Answer(NamedTuple):
    """A LinkADRAns: which parts the device accepts. Unless it accepts all, it changes nothing."""

    power: bool = True
    dr: bool = True
    channels: bool = True


class Reception(Struct, frozen=True, gc=False):
    gateway: str
    rssi: float
    snr: float


class Mac(Struct, frozen=True):
    """What only the frame log tells about an uplink."""

    answer: Answer | None = None
    adr_ack_req: bool = False
    #: Bytes of MAC commands that the frame carried.
    size: int = 0
    #: It carried a TxParamSetupAns.
    tx_param_answer: bool = False
    #: It carried NewChannelAns, and each accepted its channel.
    new_channels_accepted: bool = False


class Uplink(Struct, frozen=True, gc=False):
    """A data frame, once, with every gateway that heard it."""

    time: float
    f_cnt: int
    dr: int
    frequency_hz: int
    receptions: tuple[Reception, ...]
    #: Length of the FRMPayload, or 0 on FPort 0.
    payload_size: int
    adr: bool = True
    dev_addr: str = ""
    confirmed: bool = False
    #: None when the frame log did not show this uplink.
    mac: Mac | None = None
    f_port: int = 1
    #: The payload itself. The core reads it only on the control port.
    data: bytes = b""
    #: Why this uplink is left to stock ADR (`fsk`, `lr_fhss`, `relayed`), or empty.
    unsupported: str = ""
    #: From a backlog: the link estimate uses it, but a command would come too late.
    late: bool = False
    #: The same for each delivery of one event, where the server gives events an id.
    event_id: str = ""


class Downlink(Struct, frozen=True):
    """A data frame that a gateway sent. The device may not have heard it."""

    time: float
    gateway: str
    airtime_s: float
    #: The LinkADRReq that it carried, whoever asked for it.
    request: Setting | None = None
    #: Whether the TxParamSetupReq that it carried limits the uplink's dwell time; None without one.
    dwell_limited: bool | None = None
    #: ChMaskCntl and ChMask of each LinkADRReq; index and frequency of each NewChannelReq. A channel that
    #: carries no 125 kHz LoRa has frequency 0.
    masks: tuple[tuple[int, int], ...] = ()
    new_channels: tuple[tuple[int, int], ...] = ()


class Join(Struct, frozen=True):
    time: float
    dev_addr: str = ""


class Blind(Struct, frozen=True):
    """Events before `time` may have been missed, so a gap that spans it is not radio loss."""

    time: float


Event = Uplink | Downlink | Join | Blind
