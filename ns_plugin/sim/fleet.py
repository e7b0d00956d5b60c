"""The parts of one run that an engine moves and a policy acts on."""

from collections import defaultdict, deque
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ns_plugin.core import Options, Setting
from ns_plugin.core.radio import RADIOS, Radio, airtime_s, milliwatts
from ns_plugin.sim.scenario import Scenario
from ns_plugin.world.air import Air, stream
from ns_plugin.world.device import EndDevice, Frame
from ns_plugin.world.recorded_air import RecordedAir


class ControlMessage(NamedTuple):
    """An application-layer control frame, in either direction."""

    f_port: int
    data: bytes


@lru_cache(maxsize=1024)
def paper_cost(radio: Radio, sf: int, dbm: float, payload_size: int) -> tuple[float, float, float]:
    """Airtime, radiated energy and battery energy when only the payload is on the air."""
    airtime = airtime_s(sf, payload_size, optimise=False)
    return airtime, milliwatts(dbm) * airtime, radio.transmit_mj(dbm, airtime)


class PaperDevice(EndDevice):
    """The paper's node: no header, no repeats, no back-off, and an answer that cannot be lost."""

    def new_frame(self, payload_size: int, extra_mac_size: int = 0) -> Frame:
        self._unanswered = 0
        frame = super().new_frame(payload_size)
        self._answer, self.repeats_left = frame.answer, 1
        self._cost = paper_cost(self.radio, self._sf, self._dbm, payload_size)
        return frame

    def hear(self, airtime: float, request: Setting | None = None, channels_hz: object = None) -> None:
        self._answer = None
        super().hear(airtime, request)


def _air(scenario: Scenario, seed: int) -> Air:
    if scenario.model != "recorded":
        return Air(scenario, scenario.devices, scenario.channels_hz, seed)
    return RecordedAir(
        scenario.recorded, scenario.devices, scenario.channels_hz, scenario.plan.sfs, seed, physics=scenario
    )


class Fleet:
    """The air, the devices on it, and the counts so far. Devices are known by their index."""

    def __init__(self, scenario: Scenario, seed: int, options: Options, energy_price: float = 0.0) -> None:
        self.scenario = scenario
        self.seed = seed
        self.options = options
        self.energy_price = energy_price
        self.region = scenario.plan
        self.channels_hz = scenario.channels_hz
        #: The paper's model: feedback is free and instant, and energy is what is radiated.
        self.ideal = scenario.model == "paper"
        self.air = _air(scenario, seed)
        traffic, chance, self.weather_rng, self.policy_rng = np.random.default_rng([seed, 1]).spawn(4)
        self.wait_s = stream(lambda n: traffic.exponential(scenario.interval_s, n))
        self.uniform = stream(chance.random)
        kind = PaperDevice if self.ideal else EndDevice
        first = () if scenario.all_channels and self.region.fixed_plan else self.channels_hz
        radio = RADIOS.get(scenario.radio)
        self.devices = [
            kind(self.region, first, radio=radio, uniform=self.uniform) for _ in range(scenario.devices)
        ]
        if isinstance(self.air, RecordedAir):
            self.air.limit_powers(self.devices)
        #: The server's queue for each device. A message leaves with the reply to a later uplink.
        self.queues: defaultdict[int, deque[ControlMessage]] = defaultdict(deque)
        #: Application frames by device, counted when the last repeat ends.
        self.sent = [0] * scenario.devices
        self.delivered = [0] * scenario.devices
        self.downlinks = 0
        self.commands = 0
        #: Transmissions by (frequency, SF, dBm, airtime), since the last `Period` ended.
        self.usage: defaultdict[tuple[int, int, float, float], int] = defaultdict(int)

    def energy_mj(self) -> tuple[float, float]:
        """Radiated and battery energy so far."""
        return sum(d.radiated_mj for d in self.devices), sum(d.battery_mj for d in self.devices)


#: The name in the first release.
Message = ControlMessage
