"""The paper's systems that begin with CAASI (its Algorithm 3)."""

from itertools import count
from typing import NamedTuple

from node_sdk.cucb import Cucb, sf_bonuses
from ns_plugin.core import allocate
from ns_plugin.core.caasi import MIN_PDR, Survey
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, airtime_s, milliwatts
from ns_plugin.sim.fleet import ControlMessage, Fleet
from ns_plugin.sim.policies.base import SimulatedPolicy
from ns_plugin.sim.policies.on_device import Agent, OnDevice

#: Packets per SF in the pruning test. The paper gives no number.
TRIALS = 10
#: The level of a node that the survey never heard, which makes it the weakest.
UNHEARD_DBM = -200.0


class Allocation(NamedTuple):
    channel_hz: int
    sfs: tuple[int, ...]


class _Tdma:
    """Collision-free test packets before the run begins. Their energy is charged; their time is not."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._slots = count(-(10**12), 60)

    def probe(self, index: int, frequency_hz: int, sf: int) -> float | None:
        """The best RSSI of one packet at full power, or None if it is lost."""
        fleet = self._fleet
        device = fleet.devices[index]
        size = fleet.scenario.payload_bytes + (0 if fleet.ideal else FRAME_OVERHEAD_BYTES)
        dbm, airtime = device.powers_dbm[0], airtime_s(sf, size, optimise=not fleet.ideal)
        device.radiated_mj += milliwatts(dbm) * airtime
        device.battery_mj += device.radio.transmit_mj(dbm, airtime)
        packet = fleet.air.send(index, next(self._slots), frequency_hz, sf, dbm, airtime)
        return max((reception.rssi for reception in fleet.air.receive(packet)), default=None)

    def survey(self, index: int) -> Survey:
        survey = Survey()
        for frequency_hz in self._fleet.channels_hz:
            if (rssi := self.probe(index, frequency_hz, max(self._fleet.region.sfs))) is not None:
                survey.record(frequency_hz, rssi)
        if not survey.channels:
            survey.record(0, UNHEARD_DBM)
        return survey

    def prune(self, index: int, frequency_hz: int) -> tuple[int, ...]:
        sfs = sorted(self._fleet.region.sfs)
        arrived = {
            sf: sum(self.probe(index, frequency_hz, sf) is not None for _ in range(TRIALS)) for sf in sfs
        }
        return tuple(sf for sf in sfs if arrived[sf] >= MIN_PDR * TRIALS) or (sfs[-1],)


def initialise(fleet: Fleet, prune: bool = True) -> list[Allocation]:
    """Survey every node on every channel, give each one channel, and drop the SFs that fail on it."""
    tdma = _Tdma(fleet)
    surveys = [tdma.survey(index) for index in range(len(fleet.devices))]
    channels = [group[0] for group in allocate(surveys, fleet.channels_hz, 1, "paper")]
    return [Allocation(hz, tdma.prune(index, hz) if prune else ()) for index, hz in enumerate(channels)]


class CdLoRa(OnDevice):
    def __init__(self, fleet: Fleet) -> None:
        self._allocations = initialise(fleet)
        super().__init__(fleet)

    def agent(self, index: int) -> Agent:
        channel_hz, sfs = self._allocations[index]
        bandit = Cucb(1, sfs, self.powers_dbm)
        # The paper's reward is a share of the rates of all SFs, pruned or not.
        bonuses = dict(zip(self.sfs, sf_bonuses(self.sfs), strict=True))
        bandit.sf_bonus = [bonuses[sf] for sf in sfs]
        return Agent(bandit, (channel_hz,), sfs, self.powers_dbm)


class CaasiAdr(SimulatedPolicy):
    """CAASI's channel, and ChirpStack's default algorithm for the rest."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self._channels_hz = [(allocation.channel_hz,) for allocation in initialise(fleet, prune=False)]

    def before_frame(self, index: int, time: float, control: ControlMessage | None) -> bool:
        self.fleet.devices[index].channels_hz = self._channels_hz[index]
        return False
