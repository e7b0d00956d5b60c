"""Everything that decides, with no I/O: an event goes in, new state and commands come out.

The service, the simulator and replay change a `Device` or a `Network` only through the functions named
here. Constants and further types are read from the modules that define them.
"""

from ns_plugin.core.arms import Arms
from ns_plugin.core.assignment import assign, unassign, weak_for
from ns_plugin.core.caasi import allocate
from ns_plugin.core.channel_plan import ChannelPlan, ChannelPlanner
from ns_plugin.core.command_states import send_at_once
from ns_plugin.core.directive import Directive
from ns_plugin.core.events import Blind, Downlink, Event, Join, Mac, Reception, Setting, Uplink
from ns_plugin.core.guard import Limit
from ns_plugin.core.machine import step
from ns_plugin.core.network import Network
from ns_plugin.core.options import Mode, Options, apply_tags
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.policies.bayes import binding_limit, ranked
from ns_plugin.core.regions import REGIONS, Region, region_named
from ns_plugin.core.sdk.channels import ask_for_survey
from ns_plugin.core.sdk.orders import release_frame
from ns_plugin.core.sdk.standing import active_mode, standing
from ns_plugin.core.state import Device, Status
from ns_plugin.core.trial import keep_score

__all__ = [  # noqa: RUF022 (grouped by purpose)
    # Events, and the function that applies one.
    "Blind",
    "Downlink",
    "Event",
    "Join",
    "Mac",
    "Reception",
    "Setting",
    "Uplink",
    "step",
    # What it needs, keeps and returns.
    "REGIONS",
    "Region",
    "region_named",
    "Mode",
    "Options",
    "apply_tags",
    "Device",
    "Network",
    "Status",
    "Directive",
    "Outcome",
    # Changes that no event causes: an operator's request, or a timer.
    "assign",
    "unassign",
    "ask_for_survey",
    "keep_score",
    "send_at_once",
    # Questions, which change nothing.
    "Arms",
    "ranked",
    "Limit",
    "binding_limit",
    "active_mode",
    "standing",
    "release_frame",
    "weak_for",
    "allocate",
    "ChannelPlan",
    "ChannelPlanner",
]
