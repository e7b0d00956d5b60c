"""Seeded calls of every kind, sensible and not. `python -m tests.sdk.workload` rewrites the vectors."""

import random
from pathlib import Path

from node_sdk import frames, regions, uplink
from node_sdk.config import GENERIC, SX1261, SX1262, Config
from tests.sdk.console import PythonConsole, RemoteNode
from tests.sdk.link import summary_of

VECTORS = Path(__file__).parent / "vectors"
REGIONS = [value for value in vars(regions).values() if isinstance(value, regions.Region)]
RECORDED = {
    "bayes-eu868": Config(regions.EU868, mode=frames.DISTRIBUTED),
    "bayes-us915": Config(regions.US915, radio=SX1262),
    "cucb-as923": Config(regions.AS923, radio=SX1261, mode=frames.DISTRIBUTED, learner=frames.CUCB),
}


def any_config(dice):
    channels, controls = dice.choice((2, 3, 8, 8, 16)), dice.choice((15, 15, 15, 14, 11, 2))
    return Config(
        dice.choice(REGIONS),
        channels=channels,
        radio=dice.choice((GENERIC, SX1261, SX1262)),
        mode=dice.randrange(3),
        learner=dice.choice((frames.BAYES, frames.BAYES, frames.CUCB)),
        controls=controls,
        target_pdr=dice.choice((0.6, 0.9, 0.98, 0.998)),
        min_channels=dice.randint(1, min(channels, 4)),
        link_checks_per_100=dice.choice((0, 3, 3, 100)),
        standalone=dice.random() < 0.1,
    )


def any_command(dice, seq):
    def sometimes(value):
        return value if dice.random() < 0.15 else None

    bounds = sometimes(
        frames.LearnerBounds(dice.randrange(5), sometimes(dice.randrange(256)) or 0, dice.randrange(160))
    )
    link = dice.choice((None, frames.LinkEstimate(dice.uniform(-30, 30), dice.uniform(0, 12))))
    return frames.Command(
        (seq + dice.choice((1, 1, 1, 2, 0, -1))) % 256,
        dice.choice((0, 1, 1, 2, 2)),
        channel_mask=dice.choice((0, dice.randrange(1 << 16))),
        sf_mask=sometimes(dice.randrange(64)) or 0,
        dr=sometimes(dice.randrange(7)),
        power_index=sometimes(dice.randrange(9)),
        nb_trans=None if bounds else sometimes(dice.randint(1, 3)),
        learner=sometimes(dice.randint(1, 2)),
        target_pdr=sometimes(dice.uniform(0.5, 1)),
        link=None if bounds else link,
        bounds=bounds,
        survey_rounds=sometimes(dice.randint(1, 3)) or 0,
        survey_dr=sometimes(dice.randrange(6)),
    )


def live(config, dice, uplinks):
    """The transcript of one device's life."""
    console = PythonConsole()
    node, margins, heard = RemoteNode(config, console), [], []
    fcnt, now_ms, snr_db = dice.choice((0, 65500)), 0xFFF00000, dice.uniform(-15, 15)
    dropped, summaries = dice.choice((0, 0, 0.3)), dice.choice((0.1, 0.95))
    for _ in range(uplinks):
        control, now_ms = node.control_frame(), (now_ms + 2 * dice.randrange(20_000)) % (1 << 32)
        settings = node.next_uplink(
            len(control) if control else dice.choice((8, 11, 20, 60)), now_ms, bool(control)
        )
        sf = settings.sf or 9
        margin = dice.gauss(
            snr_db + 2.5 * sf - 24 + (settings.power_dbm or 14) + (settings.channel or 0) % 3, 3
        )
        margins.append(margin if margin >= 0 else None)
        heard.append((settings.channel or 0, margin) if margin >= 0 and dice.random() >= dropped else None)
        if settings.link_check or dice.random() < 0.05:
            outcome = uplink.DELIVERED if margin >= 0 else dice.choice((uplink.UNANSWERED, uplink.LOST))
        else:
            outcome = uplink.UNKNOWN
        told = int(margin) if margin >= 0 and settings.link_check else None
        node.report(
            fcnt, outcome, told, dice.choice((None, None, 1)), dice.choice((None, config.region.dr0_sf - sf))
        )
        event = dice.random()
        if event < 0.06 and dice.random() < summaries:
            window = heard[-dice.choice((6, 96, 96, 96)) :]
            node.handle_downlink(config.port, summary_of(fcnt, window, dice.random() < 0.3).encode())
            heard = heard if dice.random() < 0.1 else []
        elif event < 0.06 and margin >= 0:
            lag = dice.randrange(min(len(margins), 12))
            node.handle_downlink(
                config.port, frames.Feedback.of(fcnt - lag, margins[: len(margins) - lag]).encode()
            )
        elif 0.06 <= event < 0.08:
            node.handle_downlink(config.port, any_command(dice, node.status.seq).encode())
        elif 0.08 <= event < 0.09:
            noise = bytes([dice.choice((0x11, 0x12, 0x13, 0x14, 0x21))]) + dice.randbytes(
                dice.choice((0, 10, 10, 11))
            )
            node.handle_downlink(dice.choice((1, config.port)), noise)
        elif 0.09 <= event < 0.1:
            snr_db = dice.choice((-60, dice.uniform(-15, 15), dice.uniform(-15, 30)))
        elif 0.1 <= event < 0.103:
            node.set_channels(dice.randrange(1 << 16))
        elif 0.103 <= event < 0.106:
            state, node = node.save(), RemoteNode(config, console)
            node.restore(state)
        elif 0.106 <= event < 0.11:
            fcnt += dice.choice((1, 50, 5000))
        fcnt += 1
    node.save()
    return console.transcript


def read_vectors(name):
    return [tuple(line.split(" -> ")) for line in (VECTORS / f"{name}.txt").read_text().splitlines()]


if __name__ == "__main__":
    for name, config in RECORDED.items():
        transcript = live(config, random.Random(name), 200)
        (VECTORS / f"{name}.txt").write_text("".join(f"{line} -> {answer}\n" for line, answer in transcript))
