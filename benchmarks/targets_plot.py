"""The README's plot: delivery against energy efficiency, for `bayes` and its rivals."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from targets_runs import DEFAULT_TARGET, FIELD, RIVALS, Runs

from ns_plugin.sim.scenario import load

BLUE = "#0072b2"
LOOKS = {
    "chirpstack": ("ChirpStack's ADR", "#d55e00", "s"),
    "chirpstack-15": ("ChirpStack, 15 dB margin", "#e69f00", "D"),
    "adr-plus": ("ADR+", "#009e73", "^"),
    "tts": ("The Things Stack", "#cc79a7", "v"),
}


def draw(runs: Runs, path: Path) -> None:
    style = {"svg.hashsalt": "cdlora", "axes.spines.top": False, "axes.spines.right": False, "font.size": 10}
    with matplotlib.rc_context(style):
        figure = Figure(figsize=(10, 5.4), layout="constrained")
        *panels, key = figure.subplots(2, 4).flat
        for axes, name in zip(panels, FIELD, strict=True):
            sweep = runs.sweep(name)
            points = [(figures.ee_bits_per_mj, figures.pdr) for figures in sweep.values()]
            default = sweep[DEFAULT_TARGET]
            axes.plot(
                default.ee_bits_per_mj, default.pdr, "o", color=BLUE, ms=10, zorder=4, label="cdlora, default"
            )
            axes.plot(
                *zip(*points, strict=True),
                "o-",
                color=BLUE,
                ms=5,
                mfc="white",
                label="cdlora, other target_pdr",
            )
            for rival in RIVALS:
                label, colour, marker = LOOKS[rival]
                figures = runs.mean(name, rival)
                axes.plot(figures.ee_bits_per_mj, figures.pdr, marker, color=colour, ms=7, label=label)
            axes.set_title(f"{name}: {load(name).devices:,} devices", fontsize=10)
            axes.margins(0.1)
            axes.set_xlim(left=0)
            axes.set_ylim(top=min(axes.get_ylim()[1], 1.005))
            axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_formatter(FuncFormatter(lambda ratio, _: f"{100 * ratio:g}%"))
            axes.grid(color="#e6e9ee")
        key.axis("off")
        key.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
        seeds = f"mean of {len(runs.seeds)} seeds" if len(runs.seeds) > 1 else "one seed"
        figure.suptitle(f"Simulated networks, learning included, {seeds}. Up and to the right is better.")
        figure.supxlabel("Payload bits delivered per mJ of battery", fontsize=11)
        figure.supylabel("Frames delivered", fontsize=11)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, metadata={"Date": None, "Creator": None} if path.suffix == ".svg" else None)
