"""The baselines that know the links. They set each device directly, so they need no downlink."""

from ns_plugin.sim.fleet import ControlMessage, Fleet
from ns_plugin.sim.hindsight.modelled import LinkState, ModelPlanner, states_of_run
from ns_plugin.sim.hindsight.planner import Planner
from ns_plugin.sim.hindsight.recorded import RecordedPlanner
from ns_plugin.sim.policies.base import SimulatedPolicy
from ns_plugin.world.recorded_air import RecordedAir


class BestFixed(SimulatedPolicy):
    """One setting for each device, the best for the whole run.

    Without the job's `energy_price`, it spends the least that gives the fleet `target_pdr` on average.
    """

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self.planner: Planner
        if isinstance(fleet.air, RecordedAir):
            self.planner = RecordedPlanner(fleet, fleet.air.recording)
        else:
            self.planner = ModelPlanner(fleet, states_of_run(fleet))
        self.price = fleet.energy_price or self.planner.price_for(fleet.options.target_pdr)
        self._start()

    def _start(self) -> None:
        self.planner.plan(self.price)
        self._apply()

    def _apply(self) -> None:
        for device, setting in zip(self.fleet.devices, self.planner.settings(), strict=True):
            device.adr, device.setting, device.channels_hz = False, setting, self.fleet.channels_hz


class Oracle(BestFixed):
    """Knows each link's present mean on every channel, but not the next packet's fade.

    It chooses again whenever the links change, at the price of `BestFixed`. A recording has no such mean,
    so there it is the same as `BestFixed`.
    """

    def _start(self) -> None:
        self._known = LinkState(self.fleet.air)
        if isinstance(self.planner, ModelPlanner):
            self.planner.know([self._known])
        super()._start()

    def before_frame(self, index: int, time: float, control: ControlMessage | None) -> bool:
        air, known = self.fleet.air, self._known
        changed = air.loss_array_db is not known.loss_db or tuple(air.noise_dbm) != known.noise_dbm
        if changed and isinstance(self.planner, ModelPlanner):
            self._known = LinkState(air)
            self.planner.know([self._known])
            if self.fleet.scenario.drift_steps:  # A step of drift hardly moves the load.
                self.planner.choose(self.price, slice(0, None, 2))
                self.planner.choose(self.price, slice(1, None, 2))
            else:
                self.planner.settle(self.price)
            self._apply()
        return False
