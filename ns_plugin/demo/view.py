"""What the demo shows: a live screen, and the closing comparison."""

from collections import Counter

from rich import box
from rich.console import Console, Group, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ns_plugin.core import Mode, Setting
from ns_plugin.demo import scores
from ns_plugin.demo.stage import GROUND, PERIOD_S, Stage
from ns_plugin.service.settings import join_address, split_address
from ns_plugin.virtual.device import VirtualDevice
from ns_plugin.virtual.network import Network, Totals

#: The live figures cover this many of the latest rounds.
RECENT_ROUNDS = 24
#: Stock ADR judges loss over 20 uplinks, so in a shorter run than this neither side has settled.
FAIR_ROUNDS = 60
MIX_WIDTH = 20
FEED_LINES = 4
_SF_COLOURS = {7: "green", 8: "cyan", 9: "blue", 10: "yellow", 11: "magenta", 12: "red"}


def introduction(stage: Stage) -> Text:
    return Text(
        "The real cdlora service and ADR plugin, with a stand-in for ChirpStack. "
        f"The network is simulated: {stage.layout.devices} devices, "
        f"{GROUND.gateways} gateways, EU868, an uplink every {PERIOD_S / 60:.0f} minutes. "
        "Each row is a copy of it."
    )


def console_url(stage: Stage) -> str:
    return f"http://{_address(stage.layout.listen, stage.service.port)}/"


def addresses(stage: Stage) -> Text:
    control = _address(stage.layout.control_listen, stage.service.control_port)
    return Text(
        f"While it runs: {console_url(stage)}metrics\n               cdlora devices --control {control}"
    )


def _address(listen: str, port: int) -> str:
    """Where this machine reaches a server that may listen on every interface."""
    host = split_address(listen)[0]
    return join_address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)


def live(stage: Stage, done: float, console: Console) -> RenderableType:
    uplinks = sum(history[-1].frames for history in stage.history.values())
    progress = Table.grid(padding=(0, 2))
    progress.add_row(
        ProgressBar(1, done, width=30),
        f"{scores.simulated_hours(stage):.1f} h simulated, {uplinks:,} uplinks",
    )
    legend = Text("SF").append_text(Text.assemble(*((f" {sf}", hue) for sf, hue in _SF_COLOURS.items())))
    hours = min(stage.rounds, RECENT_ROUNDS) * PERIOD_S / 3600
    table = _table(f"Last {hours:.1f} h", "Delivered", "Bits/mJ", "Mean dBm")
    table.add_column(legend, no_wrap=True)
    blocks = console.color_system is not None and not console.no_color and not console.options.ascii_only
    for mode, network in stage.networks.items():
        history = stage.history[mode]
        recent = history[-1].since(history[max(0, stage.rounds - RECENT_ROUNDS)])
        power = sum(_dbm(device, device.mac.setting) for device in network.devices) / len(network.devices)
        figures = f"{recent.pdr:.1%}", f"{recent.ee_bits_per_mj:.1f}", f"{power:.1f}"
        table.add_row(_name(mode), *figures, _sf_mix(network, blocks))
    return Group(progress, table, *_feed(stage.networks[Mode.CENTRALIZED]))


def _sf_mix(network: Network, blocks: bool) -> Text:
    """A bar in which each spreading factor has its share; without colour, its last digit."""
    counts = Counter(network.plan.region.sfs[device.mac.setting.dr] for device in network.devices)
    bar, so_far = Text(), 0
    for sf, hue in _SF_COLOURS.items():
        so_far += counts[sf]
        cells = round(MIX_WIDTH * so_far / len(network.devices)) - len(bar)
        bar.append(("▇" if blocks else str(sf % 10)) * cells, hue)
    return bar


def _feed(network: Network) -> list[Text]:
    """The latest LinkADRReq that devices heard."""
    heard = [
        (request.f_cnt, device.dev_eui, _describe(device, request.setting))
        for device in network.devices
        for request in device.requests[-1:]
    ]
    lines = [f"  uplink {n:<4} LinkADRReq to {eui}: {what}" for n, eui, what in sorted(heard)[-FEED_LINES:]]
    return [Text(line, "dim", no_wrap=True) for line in lines + [""] * (FEED_LINES - len(lines))]


def _describe(device: VirtualDevice, setting: Setting) -> str:
    copies = f", {setting.nb_trans} copies" if setting.nb_trans > 1 else ""
    return f"SF{device.mac.region.sfs[setting.dr]}, {_dbm(device, setting):.0f} dBm{copies}"


def _dbm(device: VirtualDevice, setting: Setting) -> float:
    return device.mac.powers_dbm[min(setting.power, len(device.mac.powers_dbm) - 1)]


def closing(stage: Stage) -> RenderableType:
    table = _table("", "Delivered", "Worst\ntenth", "Bits/mJ", "Bits/mJ,\n2nd half", "Downlinks\nper 100")
    for mode, network in stage.networks.items():
        run, late = network.totals(), scores.second_half(stage, mode)
        table.add_row(
            _name(mode),
            f"{run.pdr:.1%}",
            f"{scores.worst_tenth_pdr(network):.1%}",
            f"{run.ee_bits_per_mj:.2f}",
            f"{late.ee_bits_per_mj:.2f}",
            f"{scores.downlinks_per_100(run):.1f}",
        )
    heading = f"After {stage.rounds:,} uplinks from each device ({scores.simulated_hours(stage):.1f} h):"
    stock, ours = (stage.networks[mode].totals() for mode in (Mode.OBSERVE, Mode.CENTRALIZED))
    notes = (
        "The figures are the devices' own counts, of battery energy and from the first uplink. "
        "Stock ADR is ChirpStack's default; the SDK rows need the node SDK in the firmware. "
        "One small network is only a sample: try another --seed, "
        "or `cdlora compare campus`."
    )
    return Group(Text(heading, "bold"), table, Text(verdict(stock, ours, stage.rounds)), Text(notes, "dim"))


def verdict(stock: Totals, ours: Totals, rounds: int) -> str:
    if rounds < FAIR_ROUNDS or not stock.delivered:
        return f"Too short to judge, as both sides are still learning: try --rounds {2 * FAIR_ROUNDS}."
    gain = ours.ee_bits_per_mj / stock.ee_bits_per_mj - 1
    return (
        f"On unmodified devices cdlora lost {ours.frames - ours.delivered:,} uplinks where stock ADR lost "
        f"{stock.frames - stock.delivered:,}, and delivered {abs(gain):.0%} "
        f"{'more' if gain >= 0 else 'less'} data per unit of battery."
    )


def _name(mode: Mode) -> str:
    return "stock ADR" if mode is Mode.OBSERVE else f"{mode} (SDK)" if mode.on_device else mode.value


def _table(first: str, *figures: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column(first, no_wrap=True)
    for heading in figures:
        table.add_column(heading, justify="right", overflow="fold")
    return table
