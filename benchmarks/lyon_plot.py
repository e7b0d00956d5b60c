"""The README's plot: delivery against energy efficiency on the Lyon data."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ns_plugin.sim.hindsight.frontier import FrontierPoint

LOOKS = {
    "bayes": ("cdlora", "#0072b2", "o"),
    "bayes-channels": ("cdlora, with its channel plan", "#009e73", "^"),
    "chirpstack": ("ChirpStack's ADR", "#d55e00", "s"),
    "chirpstack-15": ("ChirpStack, 15 dB margin", "#e69f00", "D"),
}
#: The frontier of the best fixed settings, and each policy's point.
Panel = tuple[list[FrontierPoint], dict[str, FrontierPoint]]


def draw(panels: dict[str, Panel], path: Path) -> None:
    style = {"svg.hashsalt": "cdlora", "axes.spines.top": False, "axes.spines.right": False, "font.size": 10}
    with matplotlib.rc_context(style):
        figure = Figure(figsize=(9, 3.8), layout="constrained")
        all_axes = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
        for axes, (channels, (frontier, points)) in zip(all_axes, panels.items(), strict=True):
            pdrs, ees = zip(*frontier, strict=True)
            axes.plot(ees, pdrs, color="#777777", label="Best fixed settings, with hindsight")
            for policy, (pdr, ee) in points.items():
                label, colour, marker = LOOKS.get(policy, (policy, None, "x"))
                axes.plot(ee, pdr, marker, color=colour, ms=9, label=label)
            axes.set(title=f"{channels.capitalize()} channels", xlim=(0, 12), ylim=(0.4, 1.005))
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            axes.grid(color="#e6e9ee")
        all_axes[-1].legend(*all_axes[0].get_legend_handles_labels(), loc="lower left", frameon=False)
        figure.supxlabel("Payload bits delivered per mJ of battery", fontsize=11)
        figure.supylabel("Frames delivered", fontsize=11)
        figure.savefig(path, metadata={"Date": None, "Creator": None} if path.suffix == ".svg" else None)
