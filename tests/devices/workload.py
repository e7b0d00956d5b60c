"""Prints every decision of some devices on a made-up link. It runs on CPython and MicroPython alike."""

from binascii import hexlify

from node_sdk import frames, regions
from node_sdk.config import GENERIC, SX1262, Config
from node_sdk.node import Node
from node_sdk.uplink import DELIVERED, UNKNOWN

UPLINKS = 640
OUTAGE = range(420, 480)
COMMANDS = {
    100: frames.Command(
        1, frames.HYBRID, channel_mask=0x3C, link=frames.LinkEstimate(-3.25, 2.625), target_pdr=0.9
    ),
    200: frames.Command(2, frames.CENTRALIZED, channel_mask=0xF0, survey_rounds=2, survey_dr=2),
    260: frames.Command(3, frames.DISTRIBUTED, nb_trans=2, target_pdr=0.995),
}


class Dice:
    """The two interpreters' `random` modules differ."""

    def __init__(self):
        self.state = 1

    def below(self, n):
        self.state = self.state * 48271 % 0x7FFFFFFF
        return self.state % n


def live(config, dice):
    node, margins = Node(config), []
    for n in range(UPLINKS):
        fcnt, control = 65300 + n, node.control_frame()
        size = len(control) if control else dice.below(60)
        settings = node.next_uplink(size, (0xFFF00000 + n * 20000) & 0xFFFFFFFF, control is not None)
        margin = (settings.power_dbm or 14) + 2.5 * ((settings.sf or 9) - 7) - 4 - dice.below(8)
        arrived = margin >= 0 and settings.channel != 3 and n not in OUTAGE
        margins = margins[-31:]
        margins.append(margin if arrived else None)
        if settings.link_check and arrived:
            node.report(fcnt, DELIVERED, margin)
        else:
            node.report(fcnt, UNKNOWN)
        if n in COMMANDS:
            node.handle_downlink(config.port, COMMANDS[n].encode())
        elif n % 32 == 31 and arrived:
            node.handle_downlink(config.port, frames.Feedback.of(fcnt, margins).encode())
        print(n, settings, node.status, node.save_due, hexlify(control or b"").decode())
        if n % 300 == 299:
            state, node = node.save(), Node(config)
            print("restored", node.restore(state), hexlify(state).decode())


for region, radio in ((regions.EU868, GENERIC), (regions.US915, SX1262)):
    for learner in (frames.BAYES, frames.CUCB):
        live(Config(region, radio=radio, mode=frames.DISTRIBUTED, learner=learner), Dice())
