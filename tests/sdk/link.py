"""A node on a link that a test scripts, with the least of a service: feedback, if asked for."""

import random
import statistics
from typing import NamedTuple

from node_sdk import frames, regions, uplink
from node_sdk.config import Config
from node_sdk.fixed import indices


class Sent(NamedTuple):
    settings: uplink.Settings
    channel: int
    arrived: bool
    control: frames.PlainRecord | None


def summary_of(fcnt, heard, changed=False):
    """`heard` holds the (channel, margin) of each uplink up to `fcnt`, or None for a lost one."""
    by_channel = {c: [each[1] for each in heard if each and each[0] == c][-63:] for c in range(8)}
    listed = sorted(filter(by_channel.get, by_channel), key=lambda c: -len(by_channel[c]))[:4]
    rows = {c: (len(by_channel[c]), statistics.fmean(by_channel[c])) for c in listed}
    errors = [margin - rows[c][1] for c in listed for margin in by_channel[c]]
    spread = (sum(error**2 for error in errors) / max(len(errors) - len(listed), 1)) ** 0.5
    return frames.Summary(fcnt, len(heard), heard.count(None), rows, spread, changed)


class Link:
    """`snr_db` is at full power, and `offsets_db` is added by channel. Change either between calls."""

    def __init__(self, make_node, snr_db=5.0, region=regions.EU868, *, feedback=False, size=20, **config):
        self.config = Config(region, **{"mode": frames.DISTRIBUTED} | config)
        self._make_node, self.node = make_node, make_node(self.config)
        self.snr_db, self.offsets_db, self.spread_db = snr_db, {}, 2.0
        self.feedback, self.size = feedback, size
        self.random, self.fcnt, self.margins = random.Random(1), 0, []
        #: What the stack's own ADR would use.
        self.stack_sf = 9
        self.flash, self.flash_writes = b"", 0

    def reboot(self):
        self.node = self._make_node(self.config)
        return self.node.restore(self.flash)

    def hand(self, frame):
        return self.node.handle_downlink(self.config.port, frame.encode())

    def command(self, *arguments, **fields):
        """Give a Command, and return the Answer."""
        self.hand(frames.Command(*arguments, **fields))
        return self.send()[0].control

    def send(self, uplinks=1):
        return [self._send() for _ in range(uplinks)]

    def _send(self):
        node, config = self.node, self.config
        control = node.control_frame()
        settings = node.next_uplink(len(control) if control else self.size, control=bool(control))
        channel, sf = self.random.choice(indices(settings.channel_mask)), settings.sf or self.stack_sf
        cut_db = 0 if settings.adr else config.dbm[0] - settings.power_dbm
        for copy in range(settings.nb_trans or 1):
            on = self.random.choice(indices(settings.repeat_mask)) if copy else channel
            margin = self.random.gauss(self.snr_db + self.offsets_db.get(on, 0), self.spread_db)
            margin += 7.5 + 2.5 * (sf - 7) - cut_db
            if margin >= 0:
                break
        arrived, dr = margin >= 0, config.region.dr0_sf - sf
        if arrived and settings.link_check:
            node.report(self.fcnt, uplink.DELIVERED, int(margin), dr=dr)
        else:  # The stack's ADR draws a downlink every 64 uplinks.
            heard = arrived and settings.adr and self.fcnt % 64 == 63
            node.report(self.fcnt, uplink.HEARD if heard else uplink.UNKNOWN, dr=dr)
        self.margins.append(margin if arrived else None)
        if self.feedback and arrived and len(self.margins) >= frames.WINDOW:
            self.hand(frames.Feedback.of(self.fcnt, self.margins))
            self.margins = []
        if self.fcnt % 8 == 0 and node.save_due:
            self.flash, self.flash_writes = node.save(), self.flash_writes + 1
        self.fcnt += 1
        return Sent(settings, channel, arrived, control and frames.decode_uplink(control))


def pdr(sent):
    return sum(frame.arrived for frame in sent) / len(sent)


def mean(sent, name):
    return sum(getattr(frame.settings, name) for frame in sent) / len(sent)


def channels(sent):
    return {frame.channel for frame in sent}
