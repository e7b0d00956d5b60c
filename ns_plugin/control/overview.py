"""The fleet at a glance: each mode's delivery and efficiency, and what needs attention."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import msgspec

from ns_plugin.control.devices import SILENT
from ns_plugin.control.explain import STATUS_REASONS
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import Device, Mode, Status, active_mode, standing
from ns_plugin.core.sdk.standing import CANNOT_LEARN, NEEDS_SDK
from ns_plugin.service.census import RETIRED_S, overdue_s
from ns_plugin.service.counts import COUNTERS, GROUP
from ns_plugin.service.rules import Rules
from ns_plugin.store.codec import Record

EXAMPLES = 3
#: A device's delivery is low under this, once it has sent enough frames to tell.
LOW_PDR, LOW_PDR_FRAMES = 0.8, 20
#: Each device can have a wrong tag of its own; only the commonest few are listed.
PROBLEMS_LISTED = 5
MISCONFIGURED, LOW, WEAK_CHANNEL = "misconfigured", "low_pdr", "weak_channel"

#: Statuses that leave the operator nothing to do.
_FINE = frozenset({Status.STEERING, Status.OBSERVING, Status.WAITING, Status.UNSUPPORTED})
_FIXES = {Status.LOCKED_OUT: "Make it rejoin. Check its profile's region and LoRaWAN version."}
_TS004 = (
    Status.TS004_PROTECTED,
    "Left to stock ADR: a write would reset the session counter of its firmware updates (TS004).",
    "If it gets no firmware updates over the air, tag it cdlora.allow_ts004_reset = true.",
)
_SDK_PROBLEMS = {line.format(mode) for line in (NEEDS_SDK, CANNOT_LEARN) for mode in Mode}
#: Kind, finding and fix.
_Concern = tuple[str, str, str]
_SILENT = (
    SILENT,
    "Silent: uplinks are overdue.",
    "Check the battery and the gateway. A device that is merely out of reach backs off by itself.",
)
_LOW_ON_STOCK = (
    LOW,
    f"Under {LOW_PDR:.0%} of recent frames arrive, on stock ADR.",
    "Open one to see what each setting would deliver. Mode centralized lets cdlora choose.",
)
_LOW_STEERED = (
    LOW,
    f"Under {LOW_PDR:.0%} of recent frames arrive, with cdlora.",
    "Open one to see what each setting would deliver. Raise its cdlora.target_pdr, or add a gateway.",
)


class FleetTally:
    """`add` each device, then ask for the `overview`."""

    def __init__(self, rules: Rules, now: float) -> None:
        self._rules, self._unpaused, self._now = rules, Rules(rules.defaults), now
        self._modes, self._modes_unpaused = Counter[str](), Counter[str]()
        self._statuses = Counter[str]()
        self._applications: dict[str, str] = {}
        self._concerns = Counter[_Concern]()
        #: Recent delivery, DevEUI and name of the devices that deliver least.
        self._examples: dict[_Concern, list[tuple[float, str, str]]] = {}

    def add(self, dev_eui: str, record: Record) -> None:
        device, origin, ruling = record.device, record.origin, self._rules.of(record)
        stands, totals = standing(device, ruling.options), device.totals
        self._modes[stands.active] += 1
        self._modes_unpaused[active_mode(device, self._unpaused.of(record).options)] += 1
        self._applications[origin.application_id] = origin.application
        if (overdue := overdue_s(device, self._now)) > RETIRED_S:
            return
        self._statuses[device.status] += 1
        concerns = [_of_problem(line) for line in (*ruling.problems, stands.problem) if line]
        if device.status not in _FINE:
            concerns.append(_of_status(device.status))
        if overdue > 0:
            concerns.append(_SILENT)
        elif _is_low(device):
            concerns.append(_LOW_ON_STOCK if stands.active is Mode.OBSERVE else _LOW_STEERED)
        for concern in concerns:
            self._concerns[concern] += 1
            examples = [*self._examples.get(concern, ()), (totals.recent_pdr, dev_eui, origin.name)]
            self._examples[concern] = sorted(examples)[:EXAMPLES]

    def overview(
        self, counts: Iterable[Mapping[str, bytes]], cells: Sequence[pb.Cell]
    ) -> pb.GetOverviewResponse:
        """`counts` are each shard's stored counters."""
        totals = _totals_by_mode(counts)
        applications = sorted(self._applications.items(), key=lambda item: (item[1].casefold(), item[0]))
        return pb.GetOverviewResponse(
            devices=self._modes.total(),
            modes=(self._summary(mode, totals) for mode in Mode),
            attention=[*self._attention(), *_weak_channels(cells)],
            applications=(pb.Named(id=key, name=name) for key, name in applications),
            statuses=self._statuses,
        )

    def _summary(self, mode: Mode, totals: Counter[tuple[str, str]]) -> pb.ModeSummary:
        frames = totals[mode, "received"] + totals[mode, "lost"]
        battery_mj = totals[mode, "battery"] / COUNTERS["energy_millijoules"].divisor
        return pb.ModeSummary(
            mode=mode,
            devices=self._modes[mode],
            devices_unpaused=self._modes_unpaused[mode],
            frames=frames,
            pdr=totals[mode, "received"] / frames if frames else None,
            ee_bits_per_mj=totals[mode, "payload_bits"] / battery_mj if battery_mj else None,
        )

    def _attention(self) -> list[pb.Attention]:
        ranked = sorted(self._concerns, key=lambda concern: (-self._concerns[concern], concern))
        unlisted = {*[concern for concern in ranked if concern[0] == MISCONFIGURED][PROBLEMS_LISTED:]}
        found = []
        for concern in (concern for concern in ranked if concern not in unlisted):
            kind, finding, fix = concern
            examples = (pb.Named(id=dev_eui, name=name) for _, dev_eui, name in self._examples[concern])
            found.append(
                pb.Attention(
                    kind=kind, count=self._concerns[concern], finding=finding, fix=fix, examples=examples
                )
            )
        return found


def _is_low(device: Device) -> bool:
    """Loss that no setting cures is listed on its own, since a higher target would not help."""
    totals = device.totals
    is_known = totals.received + totals.lost >= LOW_PDR_FRAMES
    return is_known and totals.recent_pdr < LOW_PDR and device.status is not Status.INCURABLE_LOSS


def _of_problem(line: str) -> _Concern:
    """A device's problem gives the cause, a colon, and the fix."""
    cause, _, fix = line.rpartition(": ")
    if line in _SDK_PROBLEMS:
        return MISCONFIGURED, line, "Give it firmware that can, or set its mode to centralized."
    return (MISCONFIGURED, cause, fix) if cause else (MISCONFIGURED, line, "")


def _of_status(status: Status) -> _Concern:
    """The explanation of a status gives the cause in its first sentence, and most go on with the fix."""
    if status is Status.TS004_PROTECTED:
        return _TS004
    cause, _, fix = STATUS_REASONS.get(status, "").partition(". ")
    return status, cause, fix or _FIXES.get(status, "")


def _totals_by_mode(counts: Iterable[Mapping[str, bytes]]) -> Counter[tuple[str, str]]:
    """Mode, and a result of frames, a kind of energy or `payload_bits` -> the total."""
    totals = Counter[tuple[str, str]]()
    for stored in counts:
        for key, total in stored.items():
            name, *labels = msgspec.json.decode(key)
            if name in ("frames", "energy_millijoules", "payload_bits"):
                what = name if name == "payload_bits" else labels[len(GROUP)]
                totals[labels[GROUP.index("mode")], what] += int(total)
    return totals


def _weak_channels(cells: Sequence[pb.Cell]) -> list[pb.Attention]:
    gateways = sorted({cell.gateway for cell in cells if any(channel.weak for channel in cell.channels)})
    found = pb.Attention(
        kind=WEAK_CHANNEL,
        count=len(gateways),
        finding="Far fewer frames arrive on some channels than on the others.",
        fix="Look for an interferer or a faulty gateway, or drop them as `cdlora channels` advises.",
        examples=(pb.Named(id=gateway, name=gateway) for gateway in gateways[:EXAMPLES]),
    )
    return [found] if gateways else []
