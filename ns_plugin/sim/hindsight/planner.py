"""The settings that a baseline chooses among, and the search for the price that meets a delivery."""

from abc import ABC, abstractmethod

import numpy as np

from ns_plugin.core import Setting
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, airtime_s
from ns_plugin.sim.fleet import Fleet, paper_cost
from ns_plugin.world.air import Floats

#: Prices of energy, from "deliver at any cost" to "the cheapest setting for all".
PRICES = tuple(1e-5 * 1.5**step for step in range(25))


class Planner(ABC):
    """Holds a setting for each device. Arrays over settings have the axes (data rate, power, repeats)."""

    def __init__(self, fleet: Fleet) -> None:
        device, payload = fleet.devices[0], fleet.scenario.payload_bytes
        self.sfs = fleet.region.sfs
        self._power_index = {dbm: index for index, dbm in enumerate(device.powers_dbm)}
        self.powers_dbm = tuple(self._power_index)
        self.repeats = np.arange(1, 2 if fleet.ideal else fleet.options.max_nb_trans + 1)
        if fleet.ideal:
            costs = [[paper_cost(device.radio, sf, p, payload) for p in self.powers_dbm] for sf in self.sfs]
            self.airtime_s, copy_mj = np.array(costs)[:, 0, 0], np.array(costs)[:, :, 1]
        else:
            self.airtime_s = np.array([airtime_s(sf, FRAME_OVERHEAD_BYTES + payload) for sf in self.sfs])
            copy_mj = np.array(
                [[device.radio.transmit_mj(p, t) for p in self.powers_dbm] for t in self.airtime_s]
            )
        self.energy_mj: Floats = copy_mj[:, :, None] * self.repeats
        #: Each device's setting, as an index into the flattened axes.
        self.choice = np.zeros(len(fleet.devices), np.intp)

    @abstractmethod
    def plan(self, price: float) -> float:
        """Choose every device's setting at this price, and return the fleet's expected delivery."""

    def price_for(self, delivery: float) -> float:
        """The highest price at which the fleet is expected to deliver this much, or else the lowest price."""
        low, high = PRICES[0], PRICES[-1]
        for _ in range(8):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self.plan(middle) >= delivery else (low, middle)
        return low

    def settings(self) -> list[Setting]:
        indices = list(self._power_index.values())
        chosen = np.transpose(np.unravel_index(self.choice, self.energy_mj.shape)).tolist()
        return [Setting(dr, indices[power], repeats + 1) for dr, power, repeats in chosen]
