"""The limits on repeats, margin, battery and airtime, in the terms of a device that learns for itself."""

import math

from node_sdk import frames
from node_sdk.losses import MOST_COPIES
from ns_plugin.core import guard
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting, Uplink
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.radio import SUPPLY_VOLTS
from ns_plugin.core.sdk.state import Sdk

#: The share of the budget that is kept for downlinks, surveys and the search for a lost link.
RESERVE = 0.03
#: Intervals needed before a budget is worked out from their mean, and the most that the mean spans.
LEAST_INTERVALS, MOST_INTERVALS = 8, 512
#: A budget is sent again when it has fallen by the first of these steps (4.4% each), or risen by the second.
FALL_STEPS, RISE_STEPS = 2, 4
#: The steps in one standard deviation of a single interval, if frames are sent at random times.
DEVIATION_STEPS = 23


def note_interval(sdk: Sdk, uplink: Uplink, outcome: Outcome) -> None:
    """Keep a mean interval that moves more slowly than `device.timing`: each new budget costs a downlink."""
    if sdk.time and uplink.time > sdk.time:
        sent = 1 + outcome.lost + outcome.outage + outcome.unobserved
        sdk.intervals = min(sdk.intervals + sent, MOST_INTERVALS)
        each_s = (uplink.time - sdk.time) / sent
        sdk.interval_s += (each_s - sdk.interval_s) * min(sent / sdk.intervals, 1.0)
    sdk.time = uplink.time


def wanted(arms: Arms, sdk: Sdk) -> tuple[int, int, int] | None:
    """The fields of `frames.LearnerBounds`, or None if there are none or the device would ignore them.

    A Command with bounds has no room for a link estimate, so the change of mode comes first.
    """
    if not (sdk.extended and sdk.mode.on_device and arms.options.policy == "bayes"):
        return None
    options = arms.options
    most = options.max_nb_trans if options.max_nb_trans < MOST_COPIES else 0
    bounds = most, min(math.ceil(4 * options.margin_db), 255), _budget(arms, sdk)
    return bounds if any(bounds) else None


def _budget(arms: Arms, sdk: Sdk) -> int:
    """The device may have no clock, so its budget is a charge for each uplink."""
    if sdk.intervals < LEAST_INTERVALS or sdk.interval_s <= 0:
        return 0
    orders = sdk.pending.orders if sdk.pending else sdk.held
    given = orders.bounds[2] if orders and orders.bounds else 0
    most_mj = _duty_cycle_mj(arms, sdk, is_limited=given > 0)
    if battery := arms.options.battery_mah_per_year:
        most_mj = min(most_mj, battery / guard.mah_per_year(1.0, sdk.interval_s))
    if most_mj == math.inf:
        return 0
    steps = frames.budget_steps(1000 * most_mj / SUPPLY_VOLTS * (1 - RESERVE))
    # While the mean rests on few intervals, only a change beyond its error is worth a downlink.
    chance = DEVIATION_STEPS / math.sqrt(sdk.intervals) if sdk.intervals < MOST_INTERVALS else 0
    return given if given and -FALL_STEPS - chance < steps - given < RISE_STEPS + chance else steps


def _duty_cycle_mj(arms: Arms, sdk: Sdk, is_limited: bool) -> float:
    """What the airtime that the duty cycle allows would cost at full power; infinite if it does not bind.

    The stack keeps the law by delaying frames. This keeps repeats from making it delay the application's.
    The limit is set once repeats at the rate in use clearly would not fit, and lifted when none would
    come near it.
    """
    device, region = arms.device, arms.region
    allowed_s = region.duty_cycle * sdk.interval_s
    if not guard.frame_airtime_s(device, region, region.max_dr) < allowed_s < math.inf:
        return math.inf
    dr = 0 if is_limited else device.session.setting.dr
    airtime_s = guard.frame_airtime_s(device, region, dr)
    if MOST_COPIES * airtime_s <= allowed_s * (0.5 if is_limited else 1 + 3 / math.sqrt(sdk.intervals)):
        return math.inf
    return arms.energy_mj(Setting(0, 0, 1)) * allowed_s / guard.frame_airtime_s(device, region, 0)
