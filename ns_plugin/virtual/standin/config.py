"""What differs between one ChirpStack and another."""

from dataclasses import replace
from typing import NamedTuple

from ns_plugin.virtual.plans import Plan
from ns_plugin.world.server import MAX_REFUSALS

#: Before 4.7, each log stream holds one of this many Redis connections.
POOLED_CONNECTIONS = 100


class ServerConfig(NamedTuple):
    #: N of release 4.N, which reflection then shows. None is the newest, with reflection off.
    minor: int | None = None
    #: The settings of these names in chirpstack.toml and the region's file. None is the region's usual.
    max_mac_command_error_count: int = MAX_REFUSALS
    max_dr: int | None = None

    def is_before(self, minor: int) -> bool:
        return self.minor is not None and self.minor < minor

    def plan(self, newest: Plan) -> Plan:
        """The plan as this release has it."""
        if self.is_before(16) and newest.region.name == "US915":
            return replace(newest, region=replace(newest.region, max_power_index=10))
        return newest
