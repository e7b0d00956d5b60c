"""The paper's systems, in which each node picks its own channel, SF and power for every packet."""

from abc import ABC, abstractmethod
from itertools import product
from typing import NamedTuple, Protocol

from node_sdk.cucb import Cucb
from ns_plugin.core.events import Setting
from ns_plugin.sim.fleet import ControlMessage, Fleet
from ns_plugin.sim.policies.base import SimulatedPolicy
from ns_plugin.sim.policies.baselines import Choice, MixMab, RandomChoice, Ucb1
from ns_plugin.world.device import Frame


class NodeBandit(Protocol):
    def choose(self) -> Choice: ...

    def learn(self, choice: Choice, delivered: bool) -> None: ...


class Agent(NamedTuple):
    """A node's bandit, and the values that the three indices of its choices stand for."""

    bandit: NodeBandit
    channels_hz: tuple[int, ...]
    sfs: tuple[int, ...]
    powers_dbm: tuple[float, ...]


class OnDevice(SimulatedPolicy, ABC):
    """In the field, the only way to learn each packet's fate is to ask for an acknowledgement."""

    needs_feedback = True

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self._power_index = {dbm: index for index, dbm in enumerate(fleet.devices[0].powers_dbm)}
        self.sfs = tuple(sorted(fleet.region.sfs))
        self.powers_dbm = tuple(sorted(self._power_index))
        self.arms = list(
            product(range(len(fleet.channels_hz)), range(len(self.sfs)), range(len(self.powers_dbm)))
        )
        self.agents = [self.agent(index) for index in range(len(fleet.devices))]
        self._choices: dict[int, Choice] = {}
        self._free = fleet.ideal or fleet.scenario.free_acks
        for device in fleet.devices:
            device.adr = False

    @abstractmethod
    def agent(self, index: int) -> Agent: ...

    def with_all_arms(self, bandit: NodeBandit) -> Agent:
        return Agent(bandit, self.fleet.channels_hz, self.sfs, self.powers_dbm)

    def shuffled_arms(self) -> list[Choice]:
        """Each node has its own order, or all would try the same arm at the same time."""
        return [self.arms[i] for i in self.fleet.policy_rng.permutation(len(self.arms))]

    def before_frame(self, index: int, time: float, control: ControlMessage | None) -> bool:
        bandit, channels_hz, sfs, powers_dbm = self.agents[index]
        channel, sf, power = self._choices[index] = bandit.choose()
        device = self.fleet.devices[index]
        device.channels_hz = (channels_hz[channel],)
        device.setting = Setting(device.region.sfs.index(sfs[sf]), self._power_index[powers_dbm[power]], 1)
        return self.needs_feedback and not self._free

    def after_frame(self, index: int, frame: Frame, heard: bool, message: ControlMessage | None) -> None:
        delivered = self.sessions[index].f_cnt == frame.f_cnt if self._free else heard
        self.agents[index].bandit.learn(self._choices[index], delivered)


class Random(OnDevice):
    needs_feedback = False

    def agent(self, index: int) -> Agent:
        return self.with_all_arms(RandomChoice(self.arms, self.fleet.uniform))


class NaiveMab(OnDevice):
    def agent(self, index: int) -> Agent:
        return self.with_all_arms(Ucb1(self.shuffled_arms()))


class MixMabPolicy(OnDevice):
    def agent(self, index: int) -> Agent:
        horizon = self.fleet.scenario.uplinks / len(self.fleet.devices)
        return self.with_all_arms(MixMab(self.shuffled_arms(), horizon, self.fleet.uniform))


class DLoRa(OnDevice):
    def agent(self, index: int) -> Agent:
        return self.with_all_arms(Cucb(len(self.fleet.channels_hz), self.sfs, self.powers_dbm))


#: The name in the first release.
Bandit = NodeBandit
