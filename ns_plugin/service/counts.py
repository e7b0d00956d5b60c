"""The counters that are stored with the state, so that a restart neither drops nor repeats any."""

from collections import defaultdict
from typing import NamedTuple

from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Downlink, Event, Uplink
from ns_plugin.core.outcome import Outcome

GROUP = ("application", "region", "mode", "policy")
#: Energy is summed in whole nanojoules, so that totals do not depend on how events were batched.
_PER_MJ = 1_000_000

#: A counter's name, then its label values.
Key = tuple[str | int, ...]
Counts = defaultdict[Key, int]


class Counter(NamedTuple):
    help: str
    labels: tuple[str, ...]
    divisor: int = 1


COUNTERS = {
    "frames": Counter("Frames that devices sent: received, lost, outage or unobserved.", (*GROUP, "result")),
    "payload_bits": Counter("Application payload delivered.", GROUP),
    "energy_millijoules": Counter(
        "Energy of received and lost frames: battery or radiated.", (*GROUP, "kind"), _PER_MJ
    ),
    "sf_uplinks": Counter("Uplinks by spreading factor.", (*GROUP, "sf")),
    "power_uplinks": Counter("Uplinks by the power that they are taken to have had.", (*GROUP, "dbm")),
    "channel_uplinks": Counter("Receptions by gateway and channel.", ("region", "gateway", "frequency_hz")),
    "downlinks": Counter("Downlinks, ours or not: link_adr_req or other.", (*GROUP, "kind")),
    "link_adr_ans": Counter("Answers to any LinkADRReq: accepted or refused.", (*GROUP, "result")),
    "commands": Counter("Our commands, once for each state that they entered.", (*GROUP, "outcome")),
    "counter_restarts": Counter("Frame counters that started again without a join.", GROUP),
    "unsupported_uplinks": Counter("Uplinks left to stock ADR.", ("reason",)),
    "events_skipped": Counter("Stream entries not applied: malformed, duplicate or foreign.", ("reason",)),
    "stream_gaps": Counter("Times that ChirpStack trimmed events before we read them.", ()),
    "state_resets": Counter("Devices started afresh: corrupt, error or operator.", ("reason",)),
}


def count(counts: Counts, group: tuple[str, ...], event: Event, outcome: Outcome, arms: Arms | None) -> None:
    """Add what one event amounted to."""
    if outcome.duplicate:
        counts["events_skipped", "duplicate"] += 1
        return
    if outcome.battery_mj:
        counts["energy_millijoules", *group, "battery"] += round(outcome.battery_mj * _PER_MJ)
        counts["energy_millijoules", *group, "radiated"] += round(outcome.radiated_mj * _PER_MJ)
    for fate in outcome.fates:
        counts["commands", *group, fate] += 1
    if isinstance(event, Downlink):
        counts["downlinks", *group, "link_adr_req" if event.request else "other"] += 1
    elif isinstance(event, Uplink):
        _count_frames(counts, group, outcome)
        if event.mac is not None and event.mac.answer is not None:
            counts["link_adr_ans", *group, "accepted" if all(event.mac.answer) else "refused"] += 1
        if arms is None or outcome.unsupported:
            counts["unsupported_uplinks", outcome.unsupported] += 1
            return
        counts["sf_uplinks", *group, arms.region.sfs[event.dr]] += 1
        counts["power_uplinks", *group, round(arms.emitted_dbm(arms.device.session.setting.power))] += 1
        for reception in event.receptions:
            counts["channel_uplinks", arms.region.name, reception.gateway, event.frequency_hz] += 1


def _count_frames(counts: Counts, group: tuple[str, ...], outcome: Outcome) -> None:
    counts["frames", *group, "received"] += 1
    counts["frames", *group, "lost"] += outcome.lost
    counts["payload_bits", *group] += outcome.bits
    if outcome.outage:
        counts["frames", *group, "outage"] += outcome.outage
    if outcome.unobserved:
        counts["frames", *group, "unobserved"] += outcome.unobserved
    if outcome.restarted:
        counts["counter_restarts", *group] += 1
