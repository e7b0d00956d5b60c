"""The default policy: the setting with the least cost, once the gain is worth a command."""

from math import inf

from msgspec import structs

from ns_plugin.core import repeat_check
from ns_plugin.core.arms import Arms
from ns_plugin.core.commands import ACK_LIMIT
from ns_plugin.core.events import Setting
from ns_plugin.core.guard import Limit
from ns_plugin.core.link import Link
from ns_plugin.core.options import Options
from ns_plugin.core.policies.costs import FAIRNESS, HARM_WEIGHT, LOSS_PRICE, Costs

__all__ = ["FAIRNESS", "HARM_WEIGHT", "LOSS_PRICE", "Costs", "binding_limit", "choose", "credit", "ranked"]

#: The least gain, as a share of energy, that is worth a change; and what a downlink of its own adds.
LEAST_GAIN, DOWNLINK_GAIN = 0.05, 0.3
#: Energy is known and losses are only predicted, so a change must pay even if they are off by this share.
DISTRUST = 0.15
#: From this many frames without a downlink, a command only stands in for the answer to ADRACKReq.
FREE_AFTER_FRAMES = ACK_LIMIT - 16
#: A command is as cheap this long after the last, for a device that gets downlinks all the time.
RESTED_FRAMES = 256
#: A command that rides on an ACK is as cheap as one after this share of that time.
ON_ACK_REST = 0.8
#: The longest wait between decisions while the link drifts by more than this, or ADRACKReq is unanswered.
UNSETTLED_WAIT_FRAMES, UNSETTLED_DRIFT_DB2 = 24, 0.02


def credit(arms: Arms, setting: Setting, delivered: int, lost: int) -> None:
    """Nothing to add: the link estimate is kept under every policy."""


def choose(arms: Arms) -> tuple[Setting | None, int]:
    device, session = arms.device, arms.device.session
    if session.certain and not session.confirms and repeat_check.suits(device.link):
        test = repeat_check.setting_to_test(device.calibration)
        if test is not None and arms.may_command(test):
            return test, UNSETTLED_WAIT_FRAMES
    costs = Costs(arms)
    current, quiet = session.setting, session.f_cnt - session.heard_downlink_f_cnt
    wait = _wait(device.link, quiet)
    if not (session.certain and arms.allows(current) and costs.admits(current.dr, current.power)):
        return min(costs.search(inf), default=(inf, None))[1], wait
    rested = (session.f_cnt - device.commands[-1].start) / RESTED_FRAMES if device.commands else 0.0
    rested = max(rested, ON_ACK_REST) if session.confirms else rested
    downlink = DOWNLINK_GAIN * max(0.0, 1 - max(quiet / FREE_AFTER_FRAMES, rested))
    if device.link.frames > RESTED_FRAMES and device.link.drift_db2 <= UNSETTLED_DRIFT_DB2:
        downlink *= costs.energy_price(current)  # A settled link's saving can wait for a free command.
    gain = LEAST_GAIN + downlink
    bar = costs.of(current) - gain * FAIRNESS * costs.energy(current)
    cost, best = min(costs.search(bar), default=(bar, current))
    if best != current and cost > bar - DISTRUST * abs(costs.loss(best) - costs.loss(current)):
        best = current
    return best, wait


def _wait(link: Link, quiet: int) -> int:
    """A settled link is looked at once between two ADRACKReq, when a command is free."""
    wait = FREE_AFTER_FRAMES + 8 - quiet + (ACK_LIMIT if quiet >= FREE_AFTER_FRAMES else 0)
    if quiet > ACK_LIMIT or link.drift_db2 > UNSETTLED_DRIFT_DB2:
        wait = UNSETTLED_WAIT_FRAMES
    return min(wait, 1 + link.frames // 3)


def ranked(arms: Arms) -> list[tuple[float, Setting]]:
    """Every setting that may be commanded, with its cost, best first. If none may, the one in use."""
    costs = Costs(arms)
    settings = [
        Setting(dr, power, copies)
        for dr in arms.drs
        for power in arms.distinct_powers
        if arms.within_reach(dr, power) and costs.admits(dr, power)
        for copies in range(1, arms.most_copies(dr, power) + 1)
    ]
    dr, power, copies = arms.device.session.setting
    settings = settings or [Setting(min(dr, arms.region.max_dr), power, copies)]
    return sorted((costs.of(setting), setting) for setting in settings)


def binding_limit(arms: Arms) -> Limit:
    """What rules out the setting that would be best with no limits. If nothing does, the target decides."""
    options, usual = arms.options, Options()
    options = structs.replace(
        usual,
        target_pdr=options.target_pdr,
        radio=options.radio,
        max_nb_trans=max(options.max_nb_trans, usual.max_nb_trans),
    )
    free = Arms(arms.device, arms.region.without_duty_cycle, options, arms.network, arms.correction)
    limit = arms.limit_against(ranked(free)[0][1])
    if limit is Limit.MARGIN:  # The battery beats the margin, so it may be what binds after all.
        options = structs.replace(arms.options, battery_mah_per_year=0.0)
        free = Arms(arms.device, arms.region.without_duty_cycle, options, arms.network, arms.correction)
        limit = arms.limit_against(ranked(free)[0][1]) or limit
    return limit or Limit.TARGET


# Earlier names.
RESTLESS_WAIT_FRAMES, RESTLESS_WANDER_DB2 = UNSETTLED_WAIT_FRAMES, UNSETTLED_DRIFT_DB2
#: The cost no longer has these terms.
SHORTFALL_PRICE = STARVATION_PRICE = 0.0
