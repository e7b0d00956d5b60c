"""What `cdlora channels` would advise at the end of a log, with each device at its last setting."""

from copy import deepcopy

from msgspec import structs

from ns_plugin.core import Arms, ChannelPlan, ChannelPlanner, Network
from ns_plugin.core.calibration import Correction
from ns_plugin.core.channel_plan import in_words
from ns_plugin.core.channel_quality import ChannelEvidence
from ns_plugin.replay.adviser import with_silent_channels
from ns_plugin.replay.study import Study


def channel_plans(study: Study) -> list[ChannelPlan]:
    """One for each region in the log."""
    network, members = Network(gateways=dict(study.network.gateways)), []
    for device in study.devices.values():
        state = device.state
        if device.region is None or device.unsupported or not state.link.paths:
            continue
        correction, counts = state.calibration.correction or Correction(), with_silent_channels(device, study)
        if silent := counts.keys() - device.channels.keys() - state.survey.channels.keys():
            # The link estimate never knew of these, so their loss went into the correction.
            correction = structs.replace(correction.untested(len(silent) / len(counts)), copy_loss=0.0)
            rows = state.survey.channels | dict.fromkeys(silent, (0.0, 0.0))
            state = structs.replace(state, survey=structs.replace(state.survey, channels=rows))
            _blame(network, state.link.paths[0].gateway, silent, device.received / len(device.channels))
        members.append((device.dev_eui, Arms(state, device.region, device.options, network, correction)))
    planners = {arms.region.name: ChannelPlanner(arms.region) for _, arms in members}
    for dev_eui, arms in members:
        planners[arms.region.name].add(dev_eui, arms, steered=False)
    return [planners[name].plan() for name in sorted(planners)]


def plan_lines(plans: list[ChannelPlan]) -> list[str]:
    lines = []
    for plan in plans:
        if plan.drop_hz and plan.before and plan.after:
            lines.append(
                f"Channels of {plan.region}. {in_words(plan)} With the settings as they are, delivery "
                f"goes from {plan.before.pdr:.1%} to {plan.after.pdr:.1%}. `cdlora channels` applies it."
            )
    return lines


def _blame(network: Network, name: str, silent_hz: set[int], frames_due: float) -> None:
    """A log shows no mask, so a gateway has no verdict on a channel that it never heard. Give it one."""
    gateway = network.gateways[name]
    arrivals = deepcopy(gateway.arrivals)
    for hz in silent_hz - gateway.channels.keys():
        arrivals.channels.setdefault(hz, ChannelEvidence(use=1.0)).due += frames_due
        arrivals.weak_hz |= {hz}
    network.gateways[name] = structs.replace(gateway, arrivals=arrivals)
