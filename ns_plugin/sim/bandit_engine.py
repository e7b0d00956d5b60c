"""The event loop for the paper's own case: bandits on devices, one gateway, free feedback.

Its experiments take 36 million packets a run, so this loop leaves out the MAC layer that they do
not use. `Engine` gives the same figures, more slowly.
"""

import heapq

from ns_plugin.sim.fleet import Fleet, paper_cost
from ns_plugin.sim.policies.baselines import Choice
from ns_plugin.sim.policies.on_device import OnDevice
from ns_plugin.world.air import Packet

Transmission = tuple[int, int, float, float]


class BanditEngine:
    """One event per packet: a node learns the fate of its last packet just before it sends the next."""

    def __init__(self, fleet: Fleet, policy: OnDevice) -> None:
        self._fleet = fleet
        self._bandits = [agent.bandit for agent in policy.agents]
        self._heap = sorted((fleet.wait_s(), index) for index in range(len(fleet.devices)))
        self._last: list[tuple[Choice, Packet, float, float] | None] = [None] * len(fleet.devices)
        arms = {agent[1:] for agent in policy.agents}
        tables = {key: self._table(*key) for key in arms}
        self._tables = [tables[agent[1:]] for agent in policy.agents]

    def _table(
        self, channels_hz: tuple[int, ...], sfs: tuple[int, ...], powers_dbm: tuple[float, ...]
    ) -> dict[Choice, tuple[Transmission, float, float]]:
        """What each choice puts on the air, and its radiated and battery energy."""
        radio, size = self._fleet.devices[0].radio, self._fleet.scenario.payload_bytes
        table = {}
        for s, sf in enumerate(sfs):
            for p, dbm in enumerate(powers_dbm):
                airtime, radiated, battery = paper_cost(radio, sf, dbm, size)
                for c, frequency_hz in enumerate(channels_hz):
                    table[c, s, p] = (frequency_hz, sf, dbm, airtime), radiated, battery
        return table

    def advance(self, until: float) -> None:
        fleet, heap, bandits, tables, last = self._fleet, self._heap, self._bandits, self._tables, self._last
        send, snr, wait_s, replace = fleet.air.send, fleet.air.snr, fleet.wait_s, heapq.heapreplace
        devices, sent, delivered, usage = fleet.devices, fleet.sent, fleet.delivered, fleet.usage
        while True:
            now, index = heap[0]
            if now >= until:
                return
            bandit = bandits[index]
            if previous := last[index]:
                choice, packet, radiated, battery = previous
                arrived = snr(packet, 0) is not None
                bandit.learn(choice, arrived)
                sent[index] += 1
                delivered[index] += arrived
                device = devices[index]
                device.radiated_mj += radiated
                device.battery_mj += battery
            choice = bandit.choose()
            transmission, radiated, battery = tables[index][choice]
            frequency_hz, sf, dbm, airtime = transmission
            usage[transmission] += 1
            last[index] = choice, send(index, now, frequency_hz, sf, dbm, airtime), radiated, battery
            replace(heap, (now + airtime + wait_s(), index))
