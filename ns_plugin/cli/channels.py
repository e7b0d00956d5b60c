"""`cdlora channels`."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ns_plugin.cli import show
from ns_plugin.cli.arguments import DryRun, Json, remote
from ns_plugin.cli.settings import CONTROL, with_settings
from ns_plugin.core.radio import megahertz
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings
from ns_plugin.textfile import printable

if TYPE_CHECKING:
    from ns_plugin.chirpstack.region_edit import RegionEdit
    from ns_plugin.control.v1 import control_pb2 as pb

#: More gateways or devices than this are left to --json.
SHOWN = 10
TRY_AGAIN = (
    "A dropped channel cannot be watched. To try it again, after a month or when the interferer is gone: "
    "`cdlora channels --undo DIR`, restart ChirpStack, and look here after 300 uplinks at that gateway."
)


@with_settings(*CONTROL)
def channels(
    settings: Settings,
    apply: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the plan to the folder of chirpstack.toml.")
    ] = None,
    undo: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Take it out of that folder again.")
    ] = None,
    region: Annotated[str, typer.Option(metavar="ID", help="Only this region configuration.")] = "",
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Advise which channels the whole fleet should drop, and apply that to ChirpStack's region file.

    Devices need no new firmware and no new join. ChirpStack reads the file when it starts.
    """
    if apply and undo:
        raise InputError("give --apply or --undo, not both")
    if dry_run and not (apply or undo):
        raise InputError("--dry-run goes with --apply or --undo: give one")
    if undo:
        _undo(settings, Path(os.path.expanduser(undo)), region.strip(), dry_run, as_json)
        return
    reply = _plans(settings, region.strip())
    if apply:
        _apply(settings, reply, Path(os.path.expanduser(apply)), dry_run, as_json)
    elif as_json:
        show.print_json(reply)
    elif not reply.plans:
        show.say("No device has been heard yet.")
    else:
        for number, plan in enumerate(reply.plans):
            show.say(*[""] * bool(number))
            _print_plan(plan)


def weak_lines(verdicts: Sequence["pb.WeakChannels"]) -> list[str]:
    lines = [
        f"Gateway {each.gateway} has heard little on {megahertz(each.frequencies_hz)} "
        f"for {show.age(each.since)}"
        for each in verdicts[:SHOWN]
    ]
    return lines + [f"{len(verdicts) - SHOWN:,} more have weak channels"] * (len(verdicts) > SHOWN)


def _plans(settings: Settings, region: str) -> "pb.GetChannelPlansResponse":
    from ns_plugin.control.v1 import control_pb2 as pb

    reply: pb.GetChannelPlansResponse = remote(settings).call("GetChannelPlans", pb.GetChannelPlansRequest())
    if region:
        chosen = [plan for plan in reply.plans if _name(plan).casefold() == region.casefold()]
        if not chosen:
            known = ", ".join(map(_name, reply.plans)) or "none yet"
            raise InputError(f"--region is {region[:60]!r}: devices have been heard in {known}")
        reply = pb.GetChannelPlansResponse(plans=chosen, as_of=reply.as_of, tenant_id=reply.tenant_id)
    return reply


def _name(plan: "pb.ChannelPlan") -> str:
    return plan.region_config_id or plan.region


def _apply(
    settings: Settings, reply: "pb.GetChannelPlansResponse", folder: Path, dry_run: bool, as_json: bool
) -> None:
    from ns_plugin.chirpstack import region_edit, region_files

    region_files.read_regions(folder)  # A wrong folder is an error even when there is nothing to apply.
    wanted, notes = [], []
    for plan in reply.plans:
        if drop_hz := {*plan.drop_hz, *(() if plan.applied.undone else plan.applied.drop_hz)}:
            block = region_edit.find_block(folder, plan.region_config_id, plan.region)
            change = block, drop_hz, not (plan.unproven_devices or reply.tenant_id)
            if region_edit.drop_channels(*change).masked_extra_hz:  # All are checked before any is written.
                notes.append(_why_masked(plan, reply.tenant_id))
            wanted.append(change)
    edits = []
    for change in wanted:  # Two blocks may share a file.
        edits.append(region_edit.drop_channels(*change))
        if not dry_run:
            _commit(settings, edits[-1], notes, undone=False)
    if edits and reply.tenant_id:
        notes.append("the plan holds for every tenant, and the service has weighed only its own")
    _report(edits, notes, dry_run, as_json, "off", "No change is advised, so nothing was written.")
    if edits and not (dry_run or as_json):
        show.say("Then `cdlora channels` shows which devices have the new mask, and the gain.", TRY_AGAIN)


def _why_masked(plan: "pb.ChannelPlan", tenant_id: str) -> str:
    costs = "A mask costs more downlinks at each ADRACKReq, and is slower to undo"
    risk = "the extra channels are masked and not removed: ChirpStack discards uplinks on a removed one"
    if tenant_id:
        return f"{risk}, and other tenants' devices are unknown. {costs}"
    if not plan.unproven_devices:
        return f"the extra channels are masked, as the file's layout allows no safe removal. {costs}"
    return (
        f"{risk}, and {show.count(plan.unproven_devices)} heard there may not obey. "
        f"{costs}, so run --apply again when all devices have it"
    )


def _undo(settings: Settings, folder: Path, region: str, dry_run: bool, as_json: bool) -> None:
    from ns_plugin.chirpstack import region_edit, region_files

    edits, notes = region_edit.undo_edits(folder, region), list[str]()
    if not edits:
        region_files.read_regions(folder)
    for edit in edits:
        if not dry_run:
            _commit(settings, edit, notes, undone=True)
        if edit.masked_extra_hz:
            notes.append(
                f"a device gets {megahertz(edit.masked_extra_hz)} back only at its next ADRACKReq or join, "
                "so one with regular downlinks must join again"
            )
    nothing = f"No plan is applied in {folder}{f' to {region!r}' * bool(region)}, so nothing was written."
    _report(edits, notes, dry_run, as_json, "on again", nothing)
    if edits and not (dry_run or as_json):
        show.say("Then `cdlora channels` lists the devices that have yet to follow, and what each waits for.")


def _commit(settings: Settings, edit: "RegionEdit", notes: list[str], undone: bool) -> None:
    from ns_plugin.control.v1 import control_pb2 as pb

    if edit.after != edit.before:
        edit.write()
    request = pb.NoteChannelPlanRequest(
        region_config_id=edit.config_id,
        region=edit.region,
        drop_hz=edit.drop_hz,
        keep_hz=edit.keep_hz,
        masked_extra_hz=edit.masked_extra_hz,
        undone=undone,
    )
    try:
        if edit.drop_hz:
            remote(settings).call("NoteChannelPlan", request)
    except InputError as error:
        notes.append(
            f"the file is written, but the service was not told, so it cannot follow the change ({error})"
        )


def _report(
    edits: Sequence["RegionEdit"], notes: list[str], dry_run: bool, as_json: bool, state: str, nothing: str
) -> None:
    if as_json:
        changes = [
            {
                "file": str(edit.path),
                "region_config_id": edit.config_id,
                "drop_hz": edit.drop_hz,
                "keep_hz": edit.keep_hz,
                "diff": edit.diff(),
            }
            for edit in edits
        ]
        show.print_json({"dry_run": dry_run, "changes": changes, "warnings": notes})
        return
    for edit in edits:
        if edit.after == edit.before:
            show.say(f"{edit.path} already has these channels off.")
            continue
        show.say(f"{edit.path}: {megahertz(edit.drop_hz)} {'would be' if dry_run else 'will be'} {state}.")
        for line in edit.diff():
            typer.secho(printable(line), fg="green" if line[0] == "+" else "red")
    show.warn(notes)
    show.say(
        nothing if not edits else "Nothing was changed." if dry_run else "Restart ChirpStack to load it."
    )


def _print_plan(plan: "pb.ChannelPlan") -> None:
    show.say(f"{_name(plan)} ({plan.region}), {show.count(plan.devices)}")
    show.say(*(f"{line}." for line in weak_lines(plan.weak)))
    if plan.HasField("applied"):
        _print_applied(plan.applied)
    show.say(plan.advice)
    if plan.drop_hz:
        show.say("")
        rows = [["The fleet", *_cells(plan.before, plan.after)]]
        rows += [[each.dev_eui, *_cells(each.before, each.after)] for each in (*plan.gains, *plan.losses)]
        show.table(["Predicted", ">Delivery now", ">With the plan", ">bit/mJ now", ">With the plan"], rows)
        show.say(
            "",
            f"{plan.gaining:,} gain and {plan.losing:,} lose. The table has those that do so most.",
            "To see the edit: `cdlora channels --apply /etc/chirpstack --dry-run`.",
        )
    if plan.sites:
        show.say(
            "", "Sites disagree. A [[regions]] block of their own would give these more (see the manual):"
        )
        show.table(
            ["~Gateways", ">Devices", "~Would drop", ">Delivery shared", ">Own", ">bit/mJ shared", ">Own"],
            (
                [
                    _some(site.gateways, len(site.gateways), 3),
                    f"{site.devices:,}",
                    megahertz(site.drop_hz) if site.drop_hz else "nothing",
                    *_cells(site.shared, site.own),
                ]
                for site in plan.sites[:SHOWN]
            ),
        )


def _print_applied(applied: "pb.AppliedPlan") -> None:
    deed, state = ("Undone", "have them back") if applied.undone else ("Applied", "have the new mask")
    show.say(
        f"{deed} {show.age(applied.time)} ago: the plan without {megahertz(applied.drop_hz)}. "
        f"{applied.done:,} of {show.count(applied.devices)} {state}."
    )
    for waiting in applied.waiting:
        listed = _some((each.id for each in waiting.devices), waiting.count, SHOWN)
        show.say(
            f"Waiting for {waiting.waits_for}: {listed}." + " --json lists them." * (waiting.count > SHOWN)
        )
    if applied.HasField("after"):
        before, after = applied.before, applied.after
        show.say(
            f"Measured on those devices: delivery went from {before.pdr:.1%} to {after.pdr:.1%}, "
            f"and efficiency from {before.ee_bits_per_mj:.2f} to {after.ee_bits_per_mj:.2f} bit/mJ "
            f"({before.frames:,} frames before, {after.frames:,} after)."
        )
    elif not applied.undone:
        show.say("Too few frames have been sent to measure the gain.")
    if not applied.undone:
        show.say(TRY_AGAIN)


def _cells(before: "pb.PlanFigures", after: "pb.PlanFigures") -> list[str]:
    return [
        f"{before.pdr:.1%}",
        f"{after.pdr:.1%}",
        f"{before.ee_bits_per_mj:.2f}",
        f"{after.ee_bits_per_mj:.2f}",
    ]


def _some(names: Iterable[str], total: int, most: int) -> str:
    return ", ".join(list(names)[:most]) + f" and {total - most:,} more" * (total > most)
