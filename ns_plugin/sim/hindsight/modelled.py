"""The best settings on modelled links, allowing for collisions.

Traffic is taken as Poisson, and gateways as independent. A setting is charged for the frames of other
devices that it destroys, and devices choose in turns until the load is steady. That finds a local
optimum, so under heavy load the true frontier may lie a little higher.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ns_plugin.core.radio import SNR_FLOOR_DB
from ns_plugin.sim import weather
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.hindsight.planner import Planner
from ns_plugin.world.air import CAPTURE_DB, SENSITIVITY_DBM, Air, Floats

STEP_DB = 0.25
LEVELS_DBM = np.arange(-170, -50, STEP_DB)
#: The devices choose in turn, in groups, at most this many times each.
ROUNDS = 4
#: A busier network needs more groups, or each would crowd the rate that the last one left.
GROUPS_PER_UPLINK_A_SECOND, FEWEST_GROUPS, MOST_GROUPS = 4, 6, 60
#: How many moments of a changing run stand for the whole of it.
MOMENTS = 48

Indices = NDArray[np.intp]


def _bins(dbm: Floats) -> Indices:
    return np.asarray(np.clip(np.rint((dbm - LEVELS_DBM[0]) / STEP_DB), 0, len(LEVELS_DBM) - 1), np.intp)


def _normal_cdf(x: Floats, deviation: float) -> Floats:
    grid = np.linspace(-6, 6, 1201)
    chances = [(1 + math.erf(z / math.sqrt(2))) / 2 for z in grid]
    return np.asarray(np.interp(x / max(deviation, 1e-6), grid, chances, 0, 1))


@lru_cache(maxsize=2)
def _fading(deviation_db: float, rayleigh: bool) -> Floats:
    """[i, j]: the chance that a packet of mean level i arrives at level j."""
    edges = np.r_[-np.inf, LEVELS_DBM[1:] - STEP_DB / 2, np.inf] - LEVELS_DBM[:, None]
    chances = np.diff(_normal_cdf(edges, deviation_db))
    return chances @ np.diff(-np.expm1(-(10 ** (edges / 10)))) if rayleigh else chances


class LinkState:
    """The links at one moment, and the share of the run that it stands for."""

    def __init__(self, air: Air, share: float = 1.0) -> None:
        self.loss_db = air.loss_array_db
        self.noise_dbm = tuple(air.noise_dbm)
        self.share = share


def states_of_run(fleet: Fleet) -> list[LinkState]:
    """The links through the run, read from a second fleet whose links change in the same way."""
    twin = Fleet(fleet.scenario, fleet.seed, fleet.options)
    changes = sorted(weather.schedule(twin.scenario, twin.air, twin.weather_rng), key=lambda c: c[0])[::-1]
    states: list[LinkState] = []
    for moment in range(MOMENTS):
        changed = not states
        while changes and changes[-1][0] < (moment + 0.5) / MOMENTS * twin.scenario.hours * 3600:
            changes.pop()[1]()
            changed = True
        if changed:
            states.append(LinkState(twin.air, 0.0))
        states[-1].share += 1 / MOMENTS
    return states


class ModelPlanner(Planner):
    """Plans one setting a device for all of `states` together. Gateway outages are ignored."""

    def __init__(self, fleet: Fleet, states: Sequence[LinkState]) -> None:
        super().__init__(fleet)
        self._scenario = scenario = fleet.scenario
        self._fading = _fading(scenario.fading_db, scenario.rayleigh)
        self._floors_db = np.array([SNR_FLOOR_DB[sf] for sf in self.sfs])
        self._audible: dict[tuple[float, ...], Floats] = {}
        #: [victim's rate, rival's rate]: the seconds in which a rival's start overlaps, on one channel.
        self._overlap_s = (self.airtime_s[:, None] + self.airtime_s) / len(fleet.channels_hz)
        #: [victim's rate, rival's rate, victim's level]: the lowest level at which the rival destroys it.
        lead_db = np.where(np.eye(len(self.sfs)), CAPTURE_DB, self._floors_db[:, None])
        self._fatal = _bins(LEVELS_DBM - lead_db[:, :, None])
        #: The same by the rival's level: how many of the victim's levels it destroys.
        self._victims = _bins(LEVELS_DBM + lead_db[:, :, None]) + 1
        self.know(states)

    def know(self, states: Sequence[LinkState]) -> None:
        self._shares = np.array([state.share for state in states])
        self._noises = [state.noise_dbm for state in states]
        loss_db = np.array([state.loss_db for state in states])
        if not np.ptp(loss_db, axis=2).any() and all(len(set(noise)) == 1 for noise in self._noises):
            loss_db, self._noises = loss_db[:, :, :1], [noise[:1] for noise in self._noises]
        #: [state, device, channel, gateway, power]. One channel stands for all where they are alike.
        self._levels = _bins(np.array(self.powers_dbm) - loss_db[..., None])

    def plan(self, price: float) -> float:
        self.choice[:] = np.ravel_multi_index((len(self.sfs) - 1, 0, 0), self.energy_mj.shape)
        return self.settle(price)

    def settle(self, price: float) -> float:
        """Improve the present choice, and return the fleet's expected delivery."""
        needed = int(GROUPS_PER_UPLINK_A_SECOND * len(self.choice) / self._scenario.interval_s)
        groups = min(max(needed, FEWEST_GROUPS), MOST_GROUPS, len(self.choice))
        for _ in range(ROUNDS):
            before = self.choice.copy()
            for group in range(groups):
                self.choose(price, slice(group, None, groups))
            if (self.choice == before).all():
                break
        return self.delivery()

    def delivery(self) -> float:
        """What the fleet is expected to deliver with the present choice."""
        return self._load()[2]

    def choose(self, price: float, devices: slice = slice(None)) -> None:
        """Give these devices their best settings under the present load."""
        success, harm, _ = self._load()
        levels = self._levels[:, devices]
        state, _, channel, gateway, _ = np.ix_(*map(range, levels.shape))
        # These two have the axes (state, device, power, rate).
        miss = (1 - success[state, channel, gateway, levels]).prod(3).mean(2)
        harmed = harm[state, gateway, levels].sum(3).mean(2)
        cost = [np.tensordot(self._shares, miss**n + n * harmed, 1) for n in self.repeats]
        total = np.transpose(cost, (1, 3, 2, 0)) + price * self.energy_mj
        self.choice[devices] = total.reshape(len(total), self.energy_mj.size).argmin(1)

    def _load(self) -> tuple[Floats, Floats, float]:
        """What the present choice means for one more packet, by its mean level and rate.

        Returns its chance at a gateway [state, channel, gateway, level, rate], the frames of others that
        it destroys there [state, gateway, level, rate], and the fleet's delivery.
        """
        rate, power, repeats = np.unravel_index(self.choice, self.energy_mj.shape)
        copies = self.repeats[repeats][:, None, None]
        levels = np.take_along_axis(self._levels, power[None, :, None, None, None], 4)[..., 0]
        states, _, channels, gateways = levels.shape
        state, _, channel, gateway = np.ix_(*map(range, levels.shape))
        shape = (states, channels, gateways, len(self.sfs), len(LEVELS_DBM))
        cells = np.ravel_multi_index((state, channel, gateway, rate[:, None, None], levels), shape)

        def histogram(weights: Floats) -> Floats:
            """Of packets a second, by the level at which they arrive."""
            each = np.broadcast_to(weights / (channels * self._scenario.interval_s), cells.shape)
            sums = np.bincount(cells.ravel(), each.ravel(), math.prod(shape)).reshape(shape).sum(1)
            return np.asarray(np.tensordot(sums, self._fading, 1))

        rates = range(len(self.sfs))
        stronger = histogram(copies.astype(np.float64))[..., ::-1].cumsum(-1)[..., ::-1]
        hits = sum(stronger[:, :, r, self._fatal[:, r]] * self._overlap_s[:, r, None] for r in rates)
        audible = np.array([self._above_noise(noise) for noise in self._noises])
        decoded = audible[:, :, None] * np.exp(-hits)[:, None]
        success = np.clip(np.tensordot(decoded, self._fading.T, 1), 0, 1 - 1e-9)

        missed = 1 - success.ravel()[cells]
        by_all = missed.prod(3, keepdims=True)
        copy_lost = by_all.mean(2, keepdims=True)
        # A copy matters at a gateway if the other gateways miss it, and the frame's other copies are lost.
        at_stake = histogram(copies * copy_lost ** (copies - 1) * by_all / missed) * decoded.mean(1)
        weaker = np.concatenate([np.zeros((*at_stake.shape[:-1], 1)), at_stake.cumsum(-1)], -1)
        harm = sum(weaker[:, :, r, self._victims[r]] * self._overlap_s[r, :, None] for r in rates)
        delivery = 1 - self._shares @ (copy_lost**copies).mean((1, 2, 3))
        harm = np.tensordot(harm, self._fading.T, 1)
        return success.swapaxes(-1, -2), harm.swapaxes(-1, -2), float(delivery)

    def _above_noise(self, noise_dbm: tuple[float, ...]) -> Floats:
        """[channel, rate, level]: the chance that a packet alone on the air is decoded."""
        if noise_dbm not in self._audible:
            margin_db = LEVELS_DBM - np.array(noise_dbm)[:, None, None] - self._floors_db[:, None]
            chance = _normal_cdf(margin_db, self._scenario.noise_jitter_db)
            if self._scenario.model == "paper":
                chance *= np.array([SENSITIVITY_DBM[sf] for sf in self.sfs])[:, None] <= LEVELS_DBM
            self._audible[noise_dbm] = chance
        return self._audible[noise_dbm]
