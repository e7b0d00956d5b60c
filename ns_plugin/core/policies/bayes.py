"""The cheapest setting that the link estimate expects to reach the target delivery."""

import math

from ns_plugin.core.arms import Arms
from ns_plugin.core.commands import ACK_LIMIT
from ns_plugin.core.events import Setting

#: Each point of delivery short of the target weighs as much as this many percent more energy.
SHORTFALL_WEIGHT = 12.0
#: A frame that we destroy weighs as much as this many of our own transmissions.
COLLISION_WEIGHT = 4.0
#: The saving that pays for a downlink of our own, and for one that was about to be sent anyway.
DEAR_CHANGE, CHEAP_CHANGE = 0.35, 0.05
MAX_WAIT_FRAMES = 16


def credit(arms: Arms, setting: Setting, delivered: int, lost: int) -> None:
    """Nothing to add: the link estimate is kept under every policy."""


def choose(arms: Arms) -> tuple[Setting | None, int]:
    device, session = arms.device, arms.device.session
    wait = min(MAX_WAIT_FRAMES, 1 + device.link.frames // 3)
    best_cost, best = ranked(arms)[0]
    if not session.certain:
        return best, wait
    # Any downlink puts off the one that ADRACKReq would draw, so a change gets cheaper with time.
    quiet = session.f_cnt - session.downlink_f_cnt
    price = CHEAP_CHANGE if quiet >= ACK_LIMIT - MAX_WAIT_FRAMES - 2 else DEAR_CHANGE
    current = session.setting
    stay = _cost(arms, arms.energy_mj(current) * _crowding(arms, current.dr), arms.delivery(current))
    return (best if stay - best_cost > price or not arms.allows(current) else current), wait


def ranked(arms: Arms) -> list[tuple[float, Setting]]:
    """The settings worth considering with their costs, best first."""
    link, found = arms.device.link, []
    for dr in arms.drs:
        crowding, last_need = _crowding(arms, dr), None
        for power in arms.powers:
            need_db = arms.need_db(dr, power)
            if need_db == last_need:
                continue
            if not arms.within_reach(dr, power):
                break
            last_need, miss = need_db, 1 - link.delivery(need_db)
            energy = arms.energy_mj(Setting(dr, power, 1)) * crowding
            for copies in range(1, arms.options.max_nb_trans + 1):
                delivery = 1 - miss**copies
                found.append((_cost(arms, copies * energy, delivery), Setting(dr, power, copies)))
                if delivery >= arms.options.target_pdr:
                    break
    return sorted(found)


def _crowding(arms: Arms, dr: int) -> float:
    gateway = arms.network.gateways.get(arms.device.link.paths[0].gateway)
    return (
        1 + COLLISION_WEIGHT * gateway.collision(arms.region.sfs[dr], arms.airtime_s(dr)) if gateway else 1.0
    )


def _cost(arms: Arms, energy_mj: float, delivery: float) -> float:
    """Logarithmic in energy, so that a far device's frames are worth as much as a near one's."""
    return math.log(energy_mj / max(delivery, 1e-6)) + SHORTFALL_WEIGHT * max(
        0.0, arms.options.target_pdr - delivery
    )
