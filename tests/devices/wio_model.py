"""A model of the Wio-E5's AT firmware, behind a pseudo-terminal.

Its wording follows Seeed's wiki, the terminal transcripts in CampusIoT/tutorial, and what public
drivers such as disk91/Disk91_LoRaE5 parse. It was not compared with a module.
"""

import os
import select
import threading
import tty
from dataclasses import dataclass, field

EU868_HZ = [868_100_000, 868_300_000, 868_500_000, *range(867_100_000, 868_000_000, 200_000)]


@dataclass
class Uplink:
    fcnt: int
    port: int
    payload: bytes
    channel: int
    sf: int
    dbm: int
    adr: bool
    tries: int
    link_check: bool


@dataclass
class Downlink:
    port: int | None = None
    payload: bytes = b""
    #: Changes that MAC commands make to the module's attributes.
    mac: dict = field(default_factory=dict)


class Module:
    def __init__(self, band="EU868"):
        self.band = band
        self.defined = dict(enumerate(EU868_HZ[:3]))
        if band == "US915":
            self.defined = {channel: 902_300_000 + 200_000 * channel for channel in range(8, 16)}
        self.enabled = set(self.defined)
        self.dr = self.adr_dr = 0
        self.power, self.port, self.rept, self.retry = 14, 8, 1, 3
        self.adr, self.log = "ON", "QUIET"
        self.joined = self.link_check = False
        self.fcnt = 1
        self.shows_last_fcnt = False
        self.margin = lambda uplink: 10
        self.refusals = []  # Lines that answer the next sends.
        self.noise = b""  # Printed before every answer.
        self.mute = False
        self.downlinks, self.sent, self.writes = [], [], []

    def __enter__(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path = os.ttyname(self._slave)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._stop.set()
        self._thread.join()
        os.close(self._master)
        os.close(self._slave)

    def _serve(self):
        pending = b""
        while not self._stop.is_set():
            if select.select([self._master], [], [], 0.02)[0]:
                *lines, pending = (pending + os.read(self._master, 1024)).split(b"\r\n")
                for line in lines:
                    answer = "".join(f"{text}\r\n" for text in self._answer(line.decode()))
                    if not self.mute:
                        os.write(self._master, self.noise + answer.encode())

    def _answer(self, line):
        if line == "AT":
            return ["+AT: OK"]
        name, _, argument = line.removeprefix("AT+").partition("=")
        if name in ("MSGHEX", "CMSGHEX"):
            return self._send(name, bytes.fromhex(argument.strip('"')))
        if argument and name != "LW":
            self.writes.append(line)
        if name in ("POWER", "PORT", "REPT", "RETRY", "ADR", "LOG"):
            if argument:
                setattr(self, name.lower(), int(argument) if argument.isdigit() else argument)
            return [f"+{name}: {getattr(self, name.lower())}"]
        handler = {"DR": self._dr, "CH": self._ch, "LW": self._lw, "JOIN": self._join}.get(name)
        return [f"+{name}: {text}" for text in handler(argument)] if handler else ["+AT: ERROR(-10)"]

    def _sf(self, dr):
        return (10 if self.band == "US915" else 12) - dr

    def _dr(self, argument):
        if argument:
            if not self._sf(int(argument)) >= 7:
                return ["ERROR(-1)"]
            self.dr = self.adr_dr = int(argument)
        head = f"DR{self.dr} (ADR DR{self.adr_dr})" if self.adr == "ON" else f"DR{self.dr}"
        rates = [self.adr_dr, self.dr] if self.adr == "ON" else [self.dr]
        return [head, *(f"{self.band} DR{dr}  SF{self._sf(dr)} BW125K " for dr in rates)]

    def _ch(self, argument):
        if not argument:
            entries = (f"{channel},{self.defined[channel]},DR0,DR5" for channel in sorted(self.enabled))
            return ["; ".join([str(len(self.enabled)), *entries]) + ";"]
        channel, word = argument.split(",")
        enabled = self.enabled | {int(channel)} if word == "ON" else self.enabled - {int(channel)}
        if int(channel) not in self.defined or not enabled:
            return ["ERROR(-1)"]
        self.enabled = enabled
        return [f"CH{channel} {word.lower()}"]

    def _lw(self, argument):
        if argument == "ULDL":
            return [f"ULDL, {self.fcnt - self.shows_last_fcnt}, 0"]
        self.link_check = argument == "LCR"
        return ["LCR" if self.link_check else "ERROR(-1)"]

    def _join(self, argument):
        if self.joined:
            return ["Joined already"]
        if self.margin(None) < 0:
            return ["Start", "NORMAL", "Join failed", "Done"]
        self.joined, self.fcnt = True, 1
        if self.band == "EU868":
            self.defined = dict(enumerate(EU868_HZ))
            self.enabled = set(self.defined)
        return ["Start", "NORMAL", "Network joined", "NetID 000000 DevAddr 00:00:00:01", "Done"]

    def _send(self, name, payload):
        if not self.joined or self.refusals:
            return [f"+{name}: {self.refusals.pop(0) if self.joined else 'Please join network first'}"]
        confirmed, adr = name == "CMSGHEX", self.adr == "ON"
        channel = sorted(self.enabled)[self.fcnt % len(self.enabled)]
        sf, tries = self._sf(self.adr_dr if adr else self.dr), max(self.retry, 1) if confirmed else self.rept
        uplink = Uplink(self.fcnt, self.port, payload, channel, sf, self.power, adr, tries, self.link_check)
        self.sent.append(uplink)
        self.fcnt, self.link_check = self.fcnt + 1, False
        lines = [f"+{name}: Start", *[f"+{name}: Wait ACK"] * confirmed]
        if self.log == "DEBUG":
            frame = "400100000080" + (uplink.fcnt & 0xFFFF).to_bytes(2, "little").hex() + "01" + "A5" * 8
            lines.append("+LOG: DEBUG   988474 LW      MACCMD, TX, 0307")
            lines.append(f"+LOG: DEBUG   988474 LORA    TX, {self.defined[channel]}, SF{sf}, 125KHz, 8, 12")
            lines.append(f"+LOG: DEBUG   988475 LORA    TX, {frame.upper()} ")
        return [*lines, *(f"+{name}: {text}" for text in [*self._receive(uplink, confirmed), "Done"])]

    def _receive(self, uplink, confirmed):
        margin = self.margin(uplink)
        if margin < 0 or not (confirmed or uplink.link_check or self.downlinks):
            return
        downlink = self.downlinks.pop(0) if self.downlinks else Downlink()
        vars(self).update(downlink.mac)
        if self.downlinks:
            yield "FPENDING"
        if confirmed:
            yield "ACK Received"
        if uplink.link_check:
            yield f"Link {int(margin)}, 1"
        if downlink.port:
            yield f'PORT: {downlink.port}; RX: "{downlink.payload.hex().upper()}"'
        yield "RXWIN1, RSSI -72, SNR 6.0"
