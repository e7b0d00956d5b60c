"""The counters that are stored with the state, so that a restart neither drops nor repeats any."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from node_sdk.frames import Command, decode_downlink
from ns_plugin.core import Arms, Downlink, Event, Outcome, Uplink

GROUP = ("application", "region", "mode", "policy")
#: Further labels of each counter that has those. The part of a total that fell in a trial is stored beside
#: it, under the key `IN_TRIAL`, these labels' values, and the total's own key.
TRIAL, IN_TRIAL = ("trial", "group"), "in_trial"
#: Energy is summed in whole nanojoules, so that totals do not depend on how events were batched.
_PER_MJ = 1_000_000

#: A counter's name, then its label values.
Key = tuple[str | int, ...]
_Tally = defaultdict[Key, int]


class Counts(dict[tuple[str, ...], _Tally]):
    """The values of `GROUP` and any of `TRIAL`, or () -> a counter's name and other labels -> what to add."""

    def __missing__(self, group: tuple[str, ...]) -> _Tally:
        return self.setdefault(group, defaultdict(int))

    def flat(self) -> dict[Key, int]:
        flat: _Tally = defaultdict(int)
        for labels, tally in self.items():
            group, trial = labels[: len(GROUP)], labels[len(GROUP) :]
            for (name, *others), added in tally.items():
                flat[key := (name, *group, *others)] += added
                if trial:
                    flat[IN_TRIAL, *trial, *key] += added
        return dict(flat)


def by_trial(totals: Mapping[Key, int]) -> Iterator[tuple[Key, Key, int]]:
    """Each total split up: its key, the values of `TRIAL` (empty outside any trial), and that part."""
    in_trials: _Tally = defaultdict(int)
    for key, part in totals.items():
        if key[0] == IN_TRIAL:
            in_trials[key[3:]] += part
            yield key[3:], key[1:3], part
    for key, total in totals.items():
        if key[0] != IN_TRIAL and total != in_trials.get(key):
            yield key, ("", ""), total - in_trials.get(key, 0)


class Counter(NamedTuple):
    help: str
    labels: tuple[str, ...]
    divisor: int = 1

    @property
    def is_by_group(self) -> bool:
        return self.labels[: len(GROUP)] == GROUP


COUNTERS = {
    "frames": Counter(
        "Frames sent: received, lost, in a gateway's outage, or unobserved by cdlora.", (*GROUP, "result")
    ),
    "payload_bits": Counter("Application payload delivered.", GROUP),
    "energy_millijoules": Counter(
        "Energy of received and lost frames: battery or radiated.", (*GROUP, "kind"), _PER_MJ
    ),
    "sf_uplinks": Counter("Uplinks by spreading factor.", (*GROUP, "sf")),
    "power_uplinks": Counter("Uplinks by estimated power.", (*GROUP, "dbm")),
    "channel_uplinks": Counter("Receptions by gateway and channel.", ("region", "gateway", "frequency_hz")),
    "downlinks": Counter("All downlinks: link_adr_req or other.", (*GROUP, "kind")),
    "link_adr_ans": Counter("Answers to any LinkADRReq: accepted or refused.", (*GROUP, "result")),
    "commands": Counter("cdlora's commands, once for each state entered.", (*GROUP, "outcome")),
    "control_frames": Counter(
        "The node SDK's frames: hello, answer and report heard; command and feedback queued.",
        (*GROUP, "kind"),
    ),
    "counter_restarts": Counter("Frame counters that started again without a join.", GROUP),
    "skipped_counters": Counter("Frame counters used up without sending. They lower no PDR.", GROUP),
    "unsupported_uplinks": Counter(
        "Uplinks left to stock ADR: fsk, lr_fhss, relayed, relay, data_rate or unknown_region.", ("reason",)
    ),
    "events_skipped": Counter(
        "Stream entries not applied: malformed, duplicate, or foreign (another tenant's).", ("reason",)
    ),
    "stream_gaps": Counter("Times that ChirpStack trimmed events unread.", ()),
    "state_resets": Counter("Devices started afresh: corrupt, error or operator.", ("reason",)),
}


def count(counts: Counts, group: tuple[str, ...], event: Event, outcome: Outcome, arms: Arms | None) -> None:
    """Add what one event amounted to."""
    if outcome.duplicate:
        counts[()]["events_skipped", "duplicate"] += 1
        return
    own = counts[group]
    if outcome.battery_mj:
        own["energy_millijoules", "battery"] += round(outcome.battery_mj * _PER_MJ)
        own["energy_millijoules", "radiated"] += round(outcome.radiated_mj * _PER_MJ)
    for state in outcome.command_states:
        own["commands", state] += 1
    if isinstance(event, Uplink):
        _count_frames(own, outcome)
        if event.mac is not None and event.mac.answer is not None:
            # With the ADR bit off a device takes only the channel mask, and ChirpStack asks no more.
            accepted = all(event.mac.answer) if event.adr else event.mac.answer.channels
            own["link_adr_ans", "accepted" if accepted else "refused"] += 1
        if arms is None or outcome.unsupported:
            counts[()]["unsupported_uplinks", outcome.unsupported] += 1
        else:
            _count_use(own, counts[()], event, outcome, arms)
    elif isinstance(event, Downlink):
        own["downlinks", "link_adr_req" if event.request else "other"] += 1


def _count_use(own: _Tally, shared: _Tally, uplink: Uplink, outcome: Outcome, arms: Arms) -> None:
    region, sdk = arms.region, arms.device.sdk
    own["sf_uplinks", region.sfs[uplink.dr]] += 1
    if sdk is not None:
        _count_control(own, outcome)
    if sdk is not None and sdk.self_steered:
        own["power_uplinks", sdk.guessed_dbm] += 1
    else:
        own["power_uplinks", round(arms.emitted_dbm(arms.device.session.setting.power))] += 1
    for reception in uplink.receptions:
        shared["channel_uplinks", region.name, reception.gateway, uplink.frequency_hz] += 1


def _count_control(own: _Tally, outcome: Outcome) -> None:
    if outcome.control:
        own["control_frames", outcome.control] += 1
    if outcome.enqueue is not None:
        is_command = isinstance(decode_downlink(outcome.enqueue[1]), Command)
        own["control_frames", "command" if is_command else "feedback"] += 1


def _count_frames(own: _Tally, outcome: Outcome) -> None:
    own["frames", "received"] += 1
    own["frames", "lost"] += outcome.lost
    own["payload_bits",] += outcome.bits
    if outcome.outage:
        own["frames", "outage"] += outcome.outage
    if outcome.unobserved:
        own["frames", "unobserved"] += outcome.unobserved
    if outcome.skipped:
        own["skipped_counters",] += outcome.skipped
    if outcome.restarted:
        own["counter_restarts",] += 1
