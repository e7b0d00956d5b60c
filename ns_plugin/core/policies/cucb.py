"""The paper's bandit over spreading factor and power, with each arm held for a run of frames."""

from functools import cache

from node_sdk import cucb
from ns_plugin.core import caasi
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting
from ns_plugin.core.state import Bandit

#: A change costs a downlink, so an arm is played this many times before the next choice.
RUN_FRAMES = 25


def credit(arms: Arms, setting: Setting, delivered: int, lost: int) -> None:
    bandit, region = _bandit(arms), arms.region
    arms.device.bandit = bandit
    power = _power_arm(arms, setting.power)
    powers_dbm = tuple(region.power_dbm(index) for index in range(region.max_power_index + 1))
    sf_bonuses, power_bonuses = _bonuses(region.sfs, powers_dbm, arms.ceiling_dbm)
    drs, powers = (
        cucb.Arms(bandit.dr_counts, bandit.dr_means),
        cucb.Arms(bandit.power_counts, bandit.power_means),
    )
    for reward in [0] * min(lost, 4 * RUN_FRAMES) + [1] * delivered:
        drs.update(setting.dr, reward + sf_bonuses[setting.dr])
        powers.update(power, reward + power_bonuses[power])
    bandit.run = delivered + lost + (bandit.run if bandit.run < RUN_FRAMES else 0)


def choose(arms: Arms) -> tuple[Setting | None, int]:
    bandit, session = _bandit(arms), arms.device.session
    held = session.certain and session.directive is not None and 0 < bandit.run < RUN_FRAMES
    if held and arms.may_command(session.setting):
        return session.setting, RUN_FRAMES - bandit.run
    plays = max(1, sum(bandit.dr_counts))
    sfs = caasi.usable_sfs(arms.device.link, arms.region.sfs)
    powers = {
        dr: [index for index in arms.powers if arms.may_command(Setting(dr, index, 1))] for dr in arms.drs
    }
    possible = [dr for dr in arms.drs if powers[dr]]
    if not possible:
        return None, RUN_FRAMES
    drs = [dr for dr in possible if arms.region.sfs[dr] in sfs]
    # Untried arms are played in the order given: start with the cheapest rate, at full power.
    dr = cucb.Arms(bandit.dr_counts, bandit.dr_means).best(plays, drs[::-1] or possible[:1])
    indices = {_power_arm(arms, index): index for index in powers[dr][::-1]}
    power = cucb.Arms(bandit.power_counts, bandit.power_means).best(plays, sorted(indices))
    return Setting(dr, indices[power], 1), RUN_FRAMES


def _bandit(arms: Arms) -> Bandit:
    """The device's, or a new one if it has none, or too few arms since an upgrade of ChirpStack."""
    bandit, drs, powers = arms.device.bandit, len(arms.region.sfs), arms.region.max_power_index + 1
    if bandit is not None and len(bandit.power_counts) >= powers:
        return bandit
    return Bandit([0] * drs, [0.0] * drs, [0] * powers, [0.0] * powers)


def _power_arm(arms: Arms, index: int) -> int:
    """Indices that ask for more than the radio can give are all the same arm."""
    first = int((arms.region.max_eirp_dbm - arms.ceiling_dbm) // 2)
    return min(max(index, first), arms.region.max_power_index)


@cache
def _bonuses(
    sfs: tuple[int, ...], powers_dbm: tuple[float, ...], ceiling_dbm: float
) -> tuple[list[float], list[float]]:
    emitted = [min(dbm, ceiling_dbm) for dbm in powers_dbm]
    distinct = sorted(set(emitted))
    by_power = dict(zip(distinct, cucb.power_bonuses(distinct), strict=True))
    return cucb.sf_bonuses(sfs), [by_power[dbm] for dbm in emitted]
