"""`bayes`, with an operator who applies what `cdlora channels` advises."""

from ns_plugin.core import Arms, ChannelPlan, ChannelPlanner, Reception
from ns_plugin.core.state import STEERED
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.policies.service import BayesPolicy
from ns_plugin.world.device import Frame

#: How often the operator looks.
LOOK_S = 3600.0


class BayesWithChannelPlan(BayesPolicy):
    """The server sends the new mask in its next reply to each device. No channel is tried again."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        #: Each plan that was applied, with its time.
        self.plans: list[tuple[float, ChannelPlan]] = []
        self.next_look = 0.0
        #: How often the operator looked, and found a weak channel.
        self.looks = self.weak_looks = 0

    def on_uplink(
        self, index: int, time: float, frame: Frame, frequency_hz: int, receptions: tuple[Reception, ...]
    ) -> None:
        super().on_uplink(index, time, frame, frequency_hz, receptions)
        if time >= self.next_look and not self.fleet.ideal:
            self.next_look = time + LOOK_S
            self.looks += 1
            if any(gateway.arrivals.weak_hz for gateway in self.network.gateways.values()):
                self.weak_looks += 1
                self.apply_plan(time, self.advice())

    def advice(self) -> ChannelPlan:
        planner = ChannelPlanner(self.fleet.region)
        for index, state in enumerate(self.states):
            planner.add(
                f"{index:016x}",
                Arms(state, self.fleet.region, self.options, self.network),
                state.status in STEERED,
            )
        return planner.plan()

    def apply_plan(self, time: float, plan: ChannelPlan) -> None:
        kept = tuple(hz for hz in self.enabled_hz if hz not in plan.drop_hz)
        if kept != self.enabled_hz:
            self.plans.append((time, plan))
            self.enabled_hz = kept
            for session in self.sessions:
                session.change_mask(kept)
