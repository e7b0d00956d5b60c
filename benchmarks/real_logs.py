"""Predicted against real delivery in the later half of a log: `python benchmarks/real_logs.py LOG...`.

Each log holds one EU868 device. Its power and repeats are not logged, so both are taken as unchanged.
"""

import sys
from pathlib import Path
from statistics import fmean

from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting, Uplink
from ns_plugin.core.machine import step
from ns_plugin.core.network import Network
from ns_plugin.core.options import Mode, Options
from ns_plugin.core.policies import bayes
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.state import Device
from ns_plugin.replay.log import open_log

#: A prediction is made this often, and judged on the frames up to the next.
BLOCK_FRAMES = 200


def check(path: Path) -> None:
    with open_log([path]) as log:
        uplinks = [event for _, event in log if isinstance(event, Uplink)]
    device, network, region, options = Device(), Network(), REGIONS["EU868"], Options(mode=Mode.OBSERVE)
    #: For each block of the later half: the delivery predicted, then the frames received and sent.
    blocks: list[list[float]] = []
    advice: list[Setting] = []
    for number, uplink in enumerate(uplinks):
        if number >= len(uplinks) // 2 and (not blocks or blocks[-1][2] >= BLOCK_FRAMES):
            arms = Arms(device, region, options, network)
            blocks.append([arms.delivery(Setting(uplink.dr, 0, 1)), 0, 0])
            advice.append(bayes.ranked(arms)[0][1])
        outcome = step(device, uplink, region, options, network)
        if blocks:
            blocks[-1][1] += outcome.received
            blocks[-1][2] += outcome.received + outcome.lost
    predicted, received, sent = zip(*blocks, strict=True)
    error = fmean([abs(guess - got / frames) for guess, got, frames in blocks], sent)
    slower = sum(setting.dr < uplinks[-1].dr for setting in advice)
    print(
        f"{path}: delivered {sum(received) / sum(sent):.1%} of {sum(sent):,.0f}; "
        f"predicted {predicted[0]:.1%} at the midpoint, {fmean(predicted, sent):.1%} block by block "
        f"(mean error {100 * error:.1f} points); told to slow down in {slower} of {len(advice)} blocks"
    )


if __name__ == "__main__":
    for name in sys.argv[1:]:
        check(Path(name))
