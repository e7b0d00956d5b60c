"""cdlora on Seeed's Wio-E5 (LoRa-E5), through its factory AT firmware."""

from binascii import hexlify, unhexlify

from node_sdk import frames
from node_sdk.adapters.at import Clock, Dialogue, ModemError, numbers
from node_sdk.fixed import indices, mask_of
from node_sdk.node import Node
from node_sdk.regions import SFS, RegionRules
from node_sdk.uplink import DELIVERED, HEARD, UNANSWERED, UNKNOWN, UplinkSettings

TYPE_CHECKING = False  # MicroPython has no `typing`.
if TYPE_CHECKING:
    from collections.abc import Callable

    from node_sdk.adapters.at import Port

BUSY, DUTY_CYCLE, NOT_JOINED, TOO_LONG = "busy", "duty cycle", "not joined", "too long"
_REFUSALS = (
    ("LoRaWAN modem is busy", BUSY),
    ("No free channel", BUSY),
    ("No band in", DUTY_CYCLE),
    ("Please join", NOT_JOINED),
    ("Length error", TOO_LONG),
    ("DR error", TOO_LONG),
)
_DEFAULT_CHANNELS = 0b11  # In every region with channels of its own choosing; NewChannelReq cannot name them.
_TIMEOUTS_PER_FRAME = 10  # A transmission and its two receive windows take many times a plain command's wait.


def controls(region: RegionRules) -> int:
    """Return what the adapter can set in a region, for `Config(controls=...)`.

    Where the rules demand two channels or more, the module cannot be held to one, and does not
    say which it used.
    """
    return frames.EVERYTHING & ~frames.CHANNELS if region.min_channels > 1 else frames.EVERYTHING


class NotSent(Exception):
    """The uplink was refused. `reason` is BUSY, DUTY_CYCLE (see `wait_ms`), NOT_JOINED or TOO_LONG."""

    def __init__(self, reason: str, wait_ms: int = 0) -> None:
        super().__init__(reason)
        self.reason = reason
        self.wait_ms = wait_ms


class Result(frames.PlainRecord):
    """What came back. `port` and `payload` are None unless a downlink was for the application."""

    def __init__(self) -> None:
        self.heard = False
        self.acknowledged = False
        self.margin_db: int | None = None
        self.port: int | None = None
        self.payload: bytes | None = None


class WioE5:
    """Steers a module whose region, keys and join mode are already set. `at` sends it other commands."""

    def __init__(
        self, port: "Port", node: Node, *, timeout_ms: int = 3000, clock: "Callable[[], int] | None" = None
    ) -> None:
        config = node.config
        if config.controls & ~controls(config.region):
            raise ValueError(
                "a Wio-E5 cannot set channels here: use Config(controls=wio_e5.controls(region))"
            )
        self.node = node
        self.at = Dialogue(port, timeout_ms)
        self._frame_ms = timeout_ms * _TIMEOUTS_PER_FRAME
        self._clock = clock or Clock()
        self._counter_lead: int | None = None  # How far AT+LW=ULDL runs ahead of the next uplink's counter.
        self._allowed = 0  # The channels that the network allows; 0 until read from the module.
        self._enabled = 0
        self._own_retries: int | None = None  # The application's AT+RETRY, while ours is in its place.
        self.at.ask("AT", start="OK")

    def join(self) -> bool:
        """Make one attempt to join, and return whether there is a session. One that exists is kept."""
        self._open_channels()
        if self.at.ask("ADR") != "ON":  # What was learnt may not reach, and a join has no back-off.
            region = self.node.config.region
            self._set("DR", region.dr0_sf - SFS[indices(region.sfs_for(0))[-1]], "DR")
            self._set_full_power()
        joined = False
        for source, text in self.at.answers("JOIN", "", self._frame_ms):
            if source != "JOIN":
                continue
            if text.startswith(("Joined already", "Not in OTAA")):
                return True
            joined = joined or text.startswith("Network joined")
            if text == "Done" or _refusal(text):
                break
        if joined:
            self._allowed = 0
            self.node.joined()
        return joined

    def send(self, port: int, payload: bytes, confirmed: bool = False) -> Result:
        """Send the application's payload or a control frame, and wait for the receive windows.

        Raise NotSent if it cannot go now, and ModemError if the module does not answer.
        """
        node = self.node
        if not 1 <= port <= 223:
            raise ValueError(f"port must be from 1 to 223, not {port}")
        if not node.config.region.sfs_for(len(payload)):
            raise NotSent(TOO_LONG)
        if not self._allowed:
            self._open_channels()
        control = bool(payload) and port == node.config.port
        settings = node.next_uplink(len(payload), self._clock() & 0xFFFFFFFF, control)
        if settings.wait_ms:
            raise NotSent(DUTY_CYCLE, settings.wait_ms)
        self._apply(settings, confirmed)
        self._set("PORT", port)
        dr = numbers(self.at.ask("DR", start="DR"))[-1]  # "DR0 (ADR DR3)" while ADR is on.
        counter = numbers(self.at.ask("LW", "ULDL", "ULDL"))[0]
        result = self._transmit(payload, confirmed, counter)

        outcome = HEARD if result.heard else UNANSWERED if confirmed else UNKNOWN
        if result.acknowledged or result.margin_db is not None:
            outcome = DELIVERED
        node.report(counter - (self._counter_lead or 0), outcome, result.margin_db, dr=dr)
        if result.heard:
            if node.handle_downlink(result.port or 0, result.payload or b""):
                result.port = result.payload = None
            self._follow_network()
        return result

    def release(self) -> None:
        """Give the module its channels, its retries and its ADR back, as when the program ends."""
        if self._allowed:
            self._enable(self._allowed)
        self._give_back_retries()
        if self.at.ask("ADR") != "ON":  # The network does not know the power that we chose.
            self._set_full_power()
        self._set_adr(True)

    def _apply(self, settings: UplinkSettings, confirmed: bool) -> None:
        can = self.node.config.controls
        ours = self._allowed & (1 << self.node.config.channels) - 1
        narrowed = settings.channel is not None or settings.channel_mask != ours
        self._enable(settings.channel_mask if narrowed else self._allowed)
        if settings.dr is not None:  # The module keeps a second rate for use while ADR is on.
            self._set_adr(False)
            self._set("DR", settings.dr, "DR")
        if settings.power_dbm is not None and can & frames.POWER:
            self._set("POWER", settings.power_dbm)
        if settings.nb_trans is not None and can & frames.NB_TRANS:
            self._set("REPT", settings.nb_trans)
            if confirmed:  # Its retries slow down unseen, so an answer would flatter the rate that we chose.
                if self._own_retries is None:
                    self._own_retries = numbers(self.at.ask("RETRY"))[0]
                self._set("RETRY", settings.nb_trans - 1)
        if settings.adr:
            self._give_back_retries()
        self._set_adr(settings.adr)
        if settings.link_check:
            self.at.ask("LW", "LCR", "LCR")

    def _set(self, name: str, value: int, start: str = "") -> None:
        """Write only what differs: the network or a reset may have changed it, and a write may wear flash."""
        if numbers(self.at.ask(name, start=start))[0] != value:
            self.at.ask(name, str(value), start)

    def _set_full_power(self) -> None:
        if self.node.config.controls & frames.POWER:
            self._set("POWER", self.node.config.dbm[0])

    def _give_back_retries(self) -> None:
        if self._own_retries is not None:
            self._set("RETRY", self._own_retries)
            self._own_retries = None

    def _set_adr(self, on: bool) -> None:
        wanted = "ON" if on else "OFF"
        if self.at.ask("ADR") != wanted:
            self.at.ask("ADR", wanted)

    def _transmit(self, payload: bytes, confirmed: bool, counter: int) -> Result:
        if self._counter_lead is not None:
            return self._exchange(payload, confirmed, counter)
        # Feedback names frames by counter, and sources differ on whether the module shows the last
        # or the next. Its debug log has the frame itself, so look there once.
        answers = self.at.answers("LOG")  # Log lines begin as the answer does, but are longer.
        level = next(text for source, text in answers if source == "LOG" and text.isalpha())
        self.at.ask("LOG", "DEBUG")
        try:
            return self._exchange(payload, confirmed, counter)
        finally:
            self.at.ask("LOG", level, level)

    def _exchange(self, payload: bytes, confirmed: bool, counter: int) -> Result:
        name, result = "CMSGHEX" if confirmed else "MSGHEX", Result()
        argument = f'"{hexlify(payload).decode().upper()}"' if payload else ""
        for source, text in self.at.answers(name, argument, 15 * self._frame_ms):
            if source == "LOG" and self._counter_lead is None:
                self._counter_lead = _counter_lead(text, counter)
            elif source == name and text == "Done":
                break
            elif source == name:
                _read(text, result)
        self._counter_lead = self._counter_lead or 0
        return result

    def _steers_channels(self) -> bool:
        return bool(self.node.config.controls & frames.CHANNELS)

    def _open_channels(self) -> None:
        """Turn on every channel that the module has: a program that was cut off may have left just one."""
        if not self._steers_channels():
            return
        self._enabled = self._read_channels()
        for channel in indices(~self._enabled & (1 << self.node.config.channels) - 1):
            try:
                self.at.ask("CH", f"{channel},ON")
            except ModemError:
                continue  # It is not defined. A module that has gone silent fails the next command too.
        self._allowed = self._enabled = self._read_channels()
        self.node.set_channels(self._allowed)

    def _read_channels(self) -> int:
        """Read "2; 0,868100000,DR0,DR5; 1,868300000,DR0,DR5"."""
        entries = [numbers(entry) for entry in self.at.ask("CH").split(";")[1:] if entry.strip()]
        return mask_of([entry[0] for entry in entries if entry[0] < 16 and entry[1:2] != [0]])

    def _enable(self, wanted: int) -> None:
        if not self._steers_channels():
            return
        wanted = wanted & self._allowed or self._allowed
        for mask, word in ((wanted & ~self._enabled, "ON"), (self._enabled & ~wanted, "OFF")):
            for channel in indices(mask):
                self.at.ask("CH", f"{channel},{word}")
                self._enabled ^= 1 << channel

    def _follow_network(self) -> None:
        """Work out what a downlink did to the channels, of which the module has only our narrowed list."""
        if not self._steers_channels():
            return
        now = self._read_channels()
        added, dropped = now & ~self._enabled, self._enabled & ~now
        if added and (dropped or added & _DEFAULT_CHANNELS):  # LinkADRReq: a whole new mask.
            self._allowed = now
        else:  # NewChannelReq, or nothing.
            self._allowed = (self._allowed | added) & ~dropped
        self._enabled = now
        self.node.set_channels(self._allowed)


def _refusal(text: str) -> "NotSent | None":
    for start, reason in _REFUSALS:
        if text.startswith(start):
            return NotSent(reason, numbers(text)[0] if reason == DUTY_CYCLE else 0)
    return None


def _read(text: str, result: Result) -> None:
    """Add one line of the module's account of an uplink to `result`."""
    refusal = _refusal(text)
    if refusal:
        raise refusal
    if text.startswith("ACK Received"):
        result.acknowledged = True
    elif text.startswith("Link "):
        result.margin_db = numbers(text)[0]
    elif text.startswith("PORT:"):  # PORT: 8; RX: "12AB"
        try:
            result.payload = unhexlify(text.split('"')[1].replace(" ", ""))
            result.port = numbers(text)[0]
        except (IndexError, ValueError):
            raise ModemError("a downlink was garbled on the serial line") from None
    elif not text.startswith("RXWIN"):
        return
    result.heard = True


def _counter_lead(log_line: str, counter: int) -> "int | None":
    """Compare `counter` with the one in "DEBUG 988475 LORA TX, 802CAC00FC820200..."."""
    frame = log_line.partition("TX, ")[2]
    if "LORA" not in log_line or "," in frame or len(frame) < 24:
        return None
    for lead in (0, -1, 1):
        fcnt = (counter - lead) & 0xFFFF
        if frame[12:16].upper() == f"{fcnt & 0xFF:02X}{fcnt >> 8:02X}":
            return lead
    return None
