"""Seeded mixes of link, region, traffic and faults, each played under cdlora and under stock ADR.

`python -m tests.core.mixes FIRST COUNT` plays many, and lists those in which cdlora does worse.
"""

import math
import random
import sys
from collections import Counter
from typing import NamedTuple

from ns_plugin.core.events import Setting
from ns_plugin.core.options import Options
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, SNR_FLOOR_DB, airtime_s
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.state import CommandState
from tests.core.rig import Rig

FRAMES = 1000
#: The regions that limit a device to 1% of the time.
LIMITED = {"EU868", "AS923"}
#: Each fault, and how to draw its size.
FAULTS = {
    "collisions": lambda r: r.uniform(0.03, 0.4),
    "backhaul_loss": lambda r: r.uniform(0.03, 0.4),
    "downlink_loss": lambda r: r.uniform(0.05, 0.4),
    "rssi_offset": lambda r: r.choice([-15, 15, 49]),
    "one_gateway_listed": lambda r: r.choice([0.3, 1.0]),
    "counter_skips": lambda r: r.choice([0.1, 0.3, 1.0]),
    "counter_period": lambda r: r.choice([5, 50]),
    "counter_stops_at": lambda r: r.choice([0, 100]),
    "own_dr": lambda r: r.randrange(4),
    "sends_once": lambda r: True,
    "keeps_full_power": lambda r: True,
    "confirmed": lambda r: True,
    "refused_powers": lambda r: frozenset(r.choice([{0}, {0, 1}, {5, 6, 7}])),
    "max_dbm": lambda r: r.choice([8, 10, 12]),
    "never_answers": lambda r: True,
    "joins_fast": lambda r: True,
    "rejoins_every": lambda r: r.choice([12, 48, 144, 400]),
    "moved_by_db": lambda r: r.uniform(-20, 20),
    "step_db": lambda r: r.uniform(-12, 12),
    "slow_fading_db": lambda r: r.uniform(1, 4),
    "covered_db": lambda r: r.uniform(8, 18),
    "channel_spread_db": lambda r: r.uniform(1, 4),
    "jammed_db": lambda r: r.uniform(10, 30),
    "outage_frames": lambda r: r.randint(5, 60),
    "large_payload": lambda r: r.choice([60, 120]),
    "snr_stuck": lambda r: True,
    "irregular": lambda r: True,
}
QUIRKS = ("refused_powers", "max_dbm", "never_answers")


class Mix(NamedTuple):
    seed: int
    region: str
    levels: tuple[float, ...]
    spread: float
    payload: int
    interval_s: float
    faults: dict


class MixResult(NamedTuple):
    pdr: float
    mj_per_frame: float
    #: Commands of ours whose setting needs more than the region's duty cycle.
    over_duty_cycle: int
    #: The share of the time that the device spent on the air.
    duty_cycle: float


def draw(seed):
    chance = random.Random(seed)
    region = REGIONS[chance.choice(["EU868"] * 5 + ["US915"] * 2 + ["AS923", "AU915", "CN470"])]
    best = chance.uniform(SNR_FLOOR_DB[region.sfs[0]] + 2, 20)
    levels = [best] + [best - chance.uniform(0, 12) for _ in range(chance.choice([0, 0, 0, 1, 1, 2, 7]))]
    names = chance.sample(sorted(FAULTS), chance.choice([0, 1, 1, 2, 2, 3]))
    return Mix(
        seed,
        region.name,
        tuple(round(level, 1) for level in levels),
        round(chance.uniform(1, 5), 1),
        chance.choice([5, 11] if region.name == "US915" else [5, 11, 20, 40]),
        chance.choice([60, 300, 600, 600, 900, 3600]),
        {name: FAULTS[name](chance) for name in names},
    )


def build(mix, stock):
    faults, ground = mix.faults, random.Random(mix.seed + 1)
    quirks = {name: faults[name] for name in QUIRKS if name in faults}
    rig = Rig(0, mix.region, spread=mix.spread, quirks=quirks, seed=mix.seed, stock=stock)
    vars(rig).update({name: size for name, size in faults.items() if hasattr(Rig, name)})
    rig.channel_loss_db = {hz: ground.gauss(0, faults.get("channel_spread_db", 0)) for hz in rig.channels}
    for hz in ground.sample(rig.channels, max(1, len(rig.channels) // 4)):
        rig.channel_loss_db[hz] += faults.get("jammed_db", 0)
    if "snr_stuck" in faults:
        rig.report = lambda _: 0.0
    if "joins_fast" in faults:
        rig.mac.setting = Setting(rig.region.max_dr, 0, 1)
    return rig


def script(mix, rig):
    """Changes the world before each frame, in the same way for either algorithm."""
    faults, story = mix.faults, random.Random(mix.seed + 2)
    moved_at, step_at, outage_at, large_at = (story.randrange(100, FRAMES - 200) for _ in range(4))
    stay = story.choice([5, 30, 150])
    slow_db, covered = 0.0, False
    for frame in range(FRAMES):
        slow_db = 0.97 * slow_db + math.sqrt(1 - 0.97**2) * story.gauss(0, faults.get("slow_fading_db", 0))
        covered ^= story.random() < (2 if covered else 1) / stay
        gain_db = slow_db - covered * faults.get("covered_db", 0)
        gain_db += (frame >= moved_at) * faults.get("moved_by_db", 0)
        gain_db += (frame >= step_at) * faults.get("step_db", 0)
        gain_db -= 100 * (0 <= frame - outage_at < faults.get("outage_frames", 0))
        rig.levels = {f"gw{number}": level + gain_db for number, level in enumerate(mix.levels)}
        rig.interval_s = mix.interval_s * (0.05 + story.expovariate(1 / 0.95) if "irregular" in faults else 1)
        rig.payload = mix.payload
        if frame == large_at and "large_payload" in faults:
            rig.payload = min(faults["large_payload"], rig.region.payload_limits[rig.mac.setting.dr])
        moved = frame == moved_at and "moved_by_db" in faults
        if moved or (frame + 1) % faults.get("rejoins_every", math.inf) == 0:
            rig.join()
        yield


def play(mix, stock):
    rig, airtime = build(mix, stock), 0.0
    for _ in script(mix, rig):
        sent = rig.mac.transmissions
        rig.send()
        airtime += (rig.mac.transmissions - sent) * _airtime_s(mix, rig.used[-1].dr)
    commanded = [
        each.directive.setting for each in rig.outcomes if each.command_states[-1:] == (CommandState.WANTED,)
    ]
    over = sum(copies * _airtime_s(mix, dr) > 0.01 * mix.interval_s for dr, _, copies in commanded)
    duty_cycle = airtime / (FRAMES * mix.interval_s)
    return MixResult(rig.pdr(FRAMES), rig.mac.battery_mj / FRAMES, over * (mix.region in LIMITED), duty_cycle)


def _airtime_s(mix, dr):
    return airtime_s(REGIONS[mix.region].sfs[dr], mix.payload + FRAME_OVERHEAD_BYTES)


def shortcomings(ours, stock):
    """The ways in which cdlora did worse than stock ADR."""
    found = []
    if ours.pdr < min(stock.pdr - 0.03, Options().target_pdr):
        found.append("delivery")
    if ours.mj_per_frame > 1.1 * stock.mj_per_frame and ours.pdr < stock.pdr + 0.02:
        found.append("energy")
    if ours.over_duty_cycle:
        found.append("duty cycle")
    return found


def main(first, count):
    kinds, drawn, failed, ratios, gains = Counter(), Counter(), Counter(), [], []
    for seed in range(first, first + count):
        mix = draw(seed)
        ours, stock = play(mix, stock=False), play(mix, stock=True)
        found = shortcomings(ours, stock)
        if found == ["delivery"] and mix.region in LIMITED and stock.duty_cycle > 0.01:
            found = ["delivery, where stock ADR breaks the duty cycle"]
        kinds[" and ".join(found) or "pass"] += 1
        drawn.update(list(mix.faults) or ["none"])
        ratios.append(math.log(ours.mj_per_frame / stock.mj_per_frame))
        gains.append(ours.pdr - stock.pdr)
        if found:
            failed.update(list(mix.faults) or ["none"])
            faults = {name: round(v, 2) if isinstance(v, float) else v for name, v in mix.faults.items()}
            print(*mix[:-1], faults, f"PDR {ours.pdr:.3f} ({stock.pdr:.3f}),", end=" ")
            print(f"energy {ours.mj_per_frame / stock.mj_per_frame:.2f}:", *found)
    print(*(f"{kind}: {number} ({number / count:.1%})" for kind, number in kinds.most_common()), sep="\n")
    print("By fault:", ", ".join(f"{name} {number}/{drawn[name]}" for name, number in failed.most_common()))
    print(f"Energy {math.exp(sum(ratios) / count):.2f} times stock's in the geometric mean;", end=" ")
    print(f"delivery {100 * sum(gains) / count:+.1f} points in the mean")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
