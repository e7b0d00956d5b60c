"""What each setting costs a device in energy, lost frames and harm to others. See docs/judge/method.md."""

from collections.abc import Iterator
from math import exp, inf

from ns_plugin.core import stock
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting
from ns_plugin.core.guard import DEFAULT_TARGET

#: Energy counts to this power. At 1 far devices are starved; at 0 they spend without limit.
FAIRNESS = 0.9
#: The cost of a lost frame, per unit of the target's odds. It buys delivery wherever that is cheap.
LOSS_PRICE = 0.9
#: A transmission that we destroy weighs as this much of a lost frame: it may be repeated, or heard elsewhere.
HARM_WEIGHT = 0.4
#: Frames lost in a deep fade count this many times: they come in a run, which hides whole events.
#: They count more once the device has been heard in several, so that their depth is known.
FADE_WEIGHT, RECURRING_FADE_WEIGHT = 1.5, 3.0
#: Any link may fade without warning: for this share of frames, by this many dB on average.
UNSEEN_FADE_SHARE, UNSEEN_FADE_DB = 0.015, 8.0
#: A device may lose this much more than under stock ADR, or else this share of what the target allows.
STOCK_SLACK, TARGET_SHARE = 0.02, 0.85
#: The cost of each further lost frame, in units of what stock ADR would spend.
BEHIND_STOCK_PRICE = 35.0
#: Energy beyond stock ADR's costs this many times more, unless it buys this much more delivery.
OVER_STOCK_PRICE, CLEAR_GAIN = 4.0, 0.025
#: Where stock ADR loses under this many times what the target allows, no gain in delivery is worth that.
SOUND_STOCK = 1.5
#: A little unexplained loss is often a weak interferer: each dB of back-off adds this share to it.
CAPTURE_PER_DB, MAX_CAPTURED_LOSS = 0.05, 0.05
#: The steps from the default target to any other. Each step keeps the margin in order.
TARGET_STEPS = (0.5, 0.7, 0.8, 0.9, 0.93, 0.95, DEFAULT_TARGET, 0.97, 0.98, 0.99, 0.995, 0.999)


class Costs:
    """One device's cost per frame at each setting, in a unit that suits near and far devices alike."""

    def __init__(self, arms: Arms) -> None:
        self._arms, self._forecast = arms, arms.forecast()
        self._copy_mj = arms.transmitter.battery_mj(round(arms.device.payload_size))
        self._unit_mj = self._copy_mj[-1][0]
        self._most = max(3, arms.options.max_nb_trans)
        self._known: dict[tuple[int, int], list[float]] = {}
        self._level_db = self._forecast.level_db
        self._capture = CAPTURE_PER_DB * min(self._forecast.correction.unexplained_loss, MAX_CAPTURED_LOSS)
        self._stock = stock.StockAdr(1.0, self._unit_mj)
        if arms.device.link.paths:
            self._stock = stock.predict(arms, self._level_db, self._losses)
        self._stock_energy = self._energy(self._stock.battery_mj)
        self._needs_db = (-inf, inf)
        self._step_to_target(arms.options.target_pdr)

    def admits(self, dr: int, power: int) -> bool:
        """Whether the margin is no less than at a lower target, and no more than at a higher one."""
        low_db, high_db = self._needs_db
        return low_db <= self._arms.need_db(dr, power) <= high_db

    def energy(self, setting: Setting) -> float:
        return self._energy(self._copy_mj[setting.dr][setting.power] * setting.nb_trans)

    def loss(self, setting: Setting) -> float:
        return self._loss(self._frames_lost(setting))

    def harm(self, setting: Setting) -> float:
        dr, power, nb_trans = setting
        destroyed = nb_trans * self._forecast.harm(self._arms.region.sfs[dr], self._arms.backoff_db(power))
        return HARM_WEIGHT * self._price * destroyed

    def of(self, setting: Setting) -> float:
        energy = self.energy(setting)
        loss = self._frames_lost(setting)
        margin_db = max(0.0, self._level_db - self._arms.need_db(setting.dr, setting.power))
        unseen = UNSEEN_FADE_SHARE * exp(-margin_db / UNSEEN_FADE_DB)
        unseen += self._capture * self._arms.backoff_db(setting.power) / setting.nb_trans**2
        unseen *= self._price
        cost = energy + self._loss(loss) + self.harm(setting) + unseen
        if self._overspends(energy, loss):
            cost += OVER_STOCK_PRICE * (energy - self._stock_energy)
        return cost

    def energy_price(self, setting: Setting) -> float:
        """The cost of a further unit of `energy` at this setting."""
        return 1 + OVER_STOCK_PRICE * self._overspends(self.energy(setting), self._frames_lost(setting))

    def search(self, bar: float) -> Iterator[tuple[float, Setting]]:
        """Ever better settings that cost less than `bar`. The last is the first of `ranked`."""
        arms, powers = self._arms, self._arms.distinct_powers
        factors = [copies**FAIRNESS for copies in range(1, arms.options.max_nb_trans + 1)]
        for dr in reversed(arms.drs):
            copy_mj = self._copy_mj[dr]
            least_energy = self._energy(copy_mj[powers[-1]])
            if least_energy >= bar:
                return
            for power in powers:
                if not arms.within_reach(dr, power):
                    break
                energy, losses, ruled_out = self._energy(copy_mj[power]), self._losses(dr, power), True
                for copies, factor in enumerate(factors, 1):
                    if least_energy * factor >= bar:
                        break
                    loss = self._loss(losses[copies - 1])
                    ruled_out = ruled_out and least_energy * factor + loss >= bar
                    if energy * factor + loss < bar:
                        setting = Setting(dr, power, copies)
                        if (cost := self.of(setting)) < bar and self._is_open(setting):
                            bar = cost
                            yield cost, setting
                if ruled_out:  # Less power only loses more.
                    break

    def _overspends(self, energy: float, loss: float) -> bool:
        """Whether this is more energy than stock ADR spends, for too little gain."""
        stock_is_enough = self._stock.loss < max(loss + CLEAR_GAIN, SOUND_STOCK * self._allowed)
        return energy > self._stock_energy and stock_is_enough

    def _is_open(self, setting: Setting) -> bool:
        dr, power, copies = setting
        return copies <= self._arms.most_copies(dr, power) and self.admits(dr, power)

    def _step_to_target(self, target: float) -> None:
        """Cost alone may trade margin for a repeat as the target rises, so each step bounds the next."""
        is_higher = target > DEFAULT_TARGET
        if target != DEFAULT_TARGET:
            low, high = sorted((target, DEFAULT_TARGET))
            steps = [step for step in TARGET_STEPS if low <= step <= high and step != target]
            for step in steps if is_higher else reversed(steps):
                self._aim_at(step)
                if found := min(self.search(inf), default=None):
                    need_db = self._arms.need_db(found[1].dr, found[1].power)
                    self._needs_db = (-inf, need_db) if is_higher else (need_db, inf)
        self._aim_at(target)

    def _aim_at(self, target: float) -> None:
        self._allowed = 1 - target
        self._price = LOSS_PRICE * target / self._allowed
        self._tolerated = max(TARGET_SHARE * self._allowed, self._stock.loss + STOCK_SLACK)

    def _frames_lost(self, setting: Setting) -> float:
        dr, power, nb_trans = setting
        return self._losses(dr, power, nb_trans)[nb_trans - 1]

    def _losses(self, dr: int, power: int, copies: int = 3) -> list[float]:
        """The weighted share of frames lost, with one transmission and with up to `copies` or more."""
        losses = self._known.get((dr, power))
        if losses is None or len(losses) < copies:
            sf, backoff_db = self._arms.region.sfs[dr], self._arms.backoff_db(power)
            losses = self._forecast.losses(sf, backoff_db, max(copies, self._most))
            if faded := self._forecast.fade_loss(sf, backoff_db):
                weight = RECURRING_FADE_WEIGHT if self._arms.device.fades.is_recurring else FADE_WEIGHT
                faded = weight * faded / (1 + (weight - 1) * faded)
                losses = [loss + faded * (1 - loss) for loss in losses]
            self._known[dr, power] = losses
        return losses

    def _energy(self, mj: float) -> float:
        return float((mj / self._unit_mj) ** FAIRNESS) / FAIRNESS

    def _loss(self, loss: float) -> float:
        cost = self._price * loss
        if loss > self._tolerated:
            cost += BEHIND_STOCK_PRICE * self._stock_energy * (loss - self._tolerated)
        return cost
