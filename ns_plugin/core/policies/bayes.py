"""The setting with the least cost in energy, lost frames and harm to others. See docs/judge/method.md."""

from collections.abc import Iterator
from math import inf

from ns_plugin.core.arms import Arms
from ns_plugin.core.commands import ACK_LIMIT
from ns_plugin.core.events import Setting
from ns_plugin.core.forecast import Forecast
from ns_plugin.core.link import Link

#: Energy counts to this power. At 1 far devices are starved; at 0 they spend without limit.
FAIRNESS = 0.7
#: The cost of a lost frame, per unit of the target's odds. It buys delivery wherever that is cheap.
LOSS_PRICE = 0.57
#: The further cost of each frame short of the target, and of the square of the shortfall.
SHORTFALL_PRICE, STARVATION_PRICE = 3.0, 45.0
#: A transmission that we destroy weighs as this much of a lost frame: it may be repeated, or heard elsewhere.
HARM_WEIGHT = 0.4
#: The least gain, as a share of energy, that is worth a change; and what a downlink of its own adds.
LEAST_GAIN, DOWNLINK_GAIN = 0.05, 0.3
#: Energy is known and losses are only predicted, so a change must pay even if they are off by this share.
DISTRUST = 0.15
#: From this many frames without a downlink, a command only stands in for the answer to ADRACKReq.
FREE_AFTER_FRAMES = ACK_LIMIT - 16
#: A command is as cheap this long after the last, for a device that gets downlinks all the time.
RESTED_FRAMES = 256
#: The longest wait between decisions while the link wanders by more than this, or ADRACKReq is unanswered.
RESTLESS_WAIT_FRAMES, RESTLESS_WANDER_DB2 = 12, 0.02


def credit(arms: Arms, setting: Setting, delivered: int, lost: int) -> None:
    """Nothing to add: the link estimate is kept under every policy."""


def choose(arms: Arms) -> tuple[Setting | None, int]:
    device, session, costs = arms.device, arms.device.session, Costs(arms)
    current, quiet = session.setting, session.f_cnt - session.heard_downlink_f_cnt
    wait = _wait(device.link, quiet)
    if not session.certain or not arms.allows(current):
        return min(costs.search(inf))[1], wait
    rested = (session.f_cnt - device.commands[-1].start) / RESTED_FRAMES if device.commands else 0.0
    gain = LEAST_GAIN + DOWNLINK_GAIN * max(0.0, 1 - max(quiet / FREE_AFTER_FRAMES, rested))
    bar = costs.of(current) - gain * FAIRNESS * costs.energy(current)
    cost, best = min(costs.search(bar), default=(bar, current))
    if best != current and cost > bar - DISTRUST * abs(costs.loss(best) - costs.loss(current)):
        best = current
    return best, wait


def _wait(link: Link, quiet: int) -> int:
    """A settled link is looked at once between two ADRACKReq, when a command is free."""
    wait = FREE_AFTER_FRAMES + 8 - quiet + (ACK_LIMIT if quiet >= FREE_AFTER_FRAMES else 0)
    if quiet > ACK_LIMIT or link.wander_db2 > RESTLESS_WANDER_DB2:
        wait = RESTLESS_WAIT_FRAMES
    return min(wait, 1 + link.frames // 3)


def ranked(arms: Arms) -> list[tuple[float, Setting]]:
    """Every setting that may be commanded, with its cost, best first."""
    costs = Costs(arms)
    settings = [
        Setting(dr, power, copies)
        for dr in arms.drs
        for power in arms.distinct_powers
        if arms.within_reach(dr, power)
        for copies in range(1, arms.options.max_nb_trans + 1)
    ]
    return sorted((costs.of(setting), setting) for setting in settings)


class Costs:
    """One device's cost per frame at each setting, in a unit that suits near and far devices alike."""

    def __init__(self, arms: Arms) -> None:
        self._arms, self._forecast = arms, Forecast(arms.device.link, arms.network)
        self._copy_mj = arms.transmitter.battery_mj(round(arms.device.payload_size))
        self._unit_mj = self._copy_mj[-1][0]
        self._allowed = 1 - arms.options.target_pdr
        self._price = LOSS_PRICE * arms.options.target_pdr / self._allowed

    def energy(self, setting: Setting) -> float:
        return self._energy(self._copy_mj[setting.dr][setting.power] * setting.nb_trans)

    def loss(self, setting: Setting) -> float:
        dr, power, nb_trans = setting
        arms = self._arms
        return self._loss(1 - self._forecast.delivery(arms.region.sfs[dr], arms.backoff_db(power), nb_trans))

    def harm(self, setting: Setting) -> float:
        dr, power, nb_trans = setting
        destroyed = nb_trans * self._forecast.harm(self._arms.region.sfs[dr], self._arms.backoff_db(power))
        return HARM_WEIGHT * self._price * destroyed

    def of(self, setting: Setting) -> float:
        return self.energy(setting) + self.loss(setting) + self.harm(setting)

    def search(self, bar: float) -> Iterator[tuple[float, Setting]]:
        """Ever better settings that cost less than `bar`. The last is the first of `ranked`."""
        arms, forecast, powers = self._arms, self._forecast, self._arms.distinct_powers
        repeats = [(copies, copies**FAIRNESS) for copies in range(1, arms.options.max_nb_trans + 1)]
        for dr in reversed(arms.drs):
            sf, copy_mj = arms.region.sfs[dr], self._copy_mj[dr]
            least_energy = self._energy(copy_mj[powers[-1]])
            if least_energy >= bar:
                return
            for power in powers:
                if not arms.within_reach(dr, power):
                    break
                backoff_db, energy, hopeless = arms.backoff_db(power), self._energy(copy_mj[power]), True
                worse, better = forecast.misses(sf, backoff_db)
                for copies, factor in repeats:
                    if least_energy * factor >= bar:
                        break
                    loss = self._loss((worse**copies + better**copies) / 2)
                    hopeless = hopeless and least_energy * factor + loss >= bar
                    if (cost := energy * factor + loss) < bar:
                        setting = Setting(dr, power, copies)
                        if (cost := cost + self.harm(setting)) < bar:
                            bar = cost
                            yield cost, setting
                if hopeless:  # Less power only loses more.
                    break

    def _energy(self, mj: float) -> float:
        return float((mj / self._unit_mj) ** FAIRNESS) / FAIRNESS

    def _loss(self, loss: float) -> float:
        short = loss - self._allowed
        return self._price * loss + (
            short * (SHORTFALL_PRICE + STARVATION_PRICE * short) if short > 0 else 0.0
        )
