"""The channel plans on which the virtual network runs: ChirpStack's stock `eu868` and `us915_0`."""

from dataclasses import dataclass

from ns_plugin.core import REGIONS, Region
from ns_plugin.world.air import gateway_channels


@dataclass(frozen=True)
class Plan:
    region: Region
    #: ChirpStack's name for the region configuration, which is also its MQTT topic prefix.
    config_id: str

    @property
    def channels_hz(self) -> tuple[int, ...]:
        """The channels that the gateways hear, by channel index."""
        return gateway_channels(self.region)

    @property
    def extra_channels_hz(self) -> tuple[int, ...]:
        """The channels that a device has to be told about."""
        return tuple(hz for hz in self.channels_hz if hz not in self.region.default_channels_hz)

    def rx1(self, uplink_hz: int) -> tuple[int, int]:
        """Frequency and bandwidth of the first receive window, which keeps the uplink's spreading factor."""
        if self.region.fixed_plan:
            return 923_300_000 + 600_000 * (self.channels_hz.index(uplink_hz) % 8), 500_000
        return uplink_hz, 125_000


EU868 = Plan(REGIONS["EU868"], "eu868")
US915 = Plan(REGIONS["US915"], "us915_0")
PLANS = {plan.region.name: plan for plan in (EU868, US915)}
