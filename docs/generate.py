"""Writes the manual's tables of commands, settings and metrics from the code: `python docs/generate.py`.

A table stands between `<!--NAME-->` and `<!--/NAME-->`. A test fails while one is out of date.
"""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

from ns_plugin.cli.subcommands import SUBCOMMANDS
from ns_plugin.service.counts import GROUP, TRIAL
from ns_plugin.service.metrics import FAMILIES, Family
from ns_plugin.service.settings import SECRETS, Settings

DOCS = Path(__file__).parent
PAGES = ("run/commands.md", "run/settings.md", "operate/metrics.md")
#: The first setting under each heading.
HEADINGS = {
    "server": "ChirpStack",
    "source": "[Events](../operate/scale.md)",
    "redis_url": "[State](../operate/state.md)",
    "mode": "Steering, which a [tag](modes.md#tags) of the same name overrides",
    "commands_per_100": "Budgets and channels",
    "control_listen": "[Control API](../operate/api.md)",
    "listen": "[Metrics](../operate/metrics.md) and logs",
}


def table(columns: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    head, *lines = (f"| {' | '.join(row)} |".replace("  ", " ") for row in (columns, *rows))
    return "\n".join([head, "|---" * (head.count("|") - 1) + "|", *lines])


def commands() -> str:
    return table(
        ("Command", "To"), ((f"`cdlora {name}`", each.summary) for name, each in SUBCOMMANDS.items())
    )


def settings() -> str:
    sections: dict[str, list[tuple[str, str, str]]] = {}
    for name, field in Settings.model_fields.items():
        if name in HEADINGS:
            rows = sections[HEADINGS[name]] = []
        value = field.default
        default = f"`{value:g}`" if isinstance(value, int | float) else ""
        default = f"`{value}`" if value and isinstance(value, str) else default
        rows.append((f"`{name}`", default, f"{field.description}{' *Secret.*' * (name in SECRETS)}"))
    columns = "Setting", "Default", "Meaning"
    return "\n\n".join(f"## {heading}\n\n{table(columns, rows)}" for heading, rows in sections.items())


def metrics(wanted: Callable[[Family], bool]) -> str:
    """A metric's labels follow its name, without those that the page gives for a whole table."""

    def row(name: str, family: Family) -> tuple[str, str]:
        is_common = set(GROUP) <= set(family.labels)
        implied = {"shard", "dev_eui", *TRIAL, *GROUP * is_common}
        labels = ["common"] * is_common + [f"`{label}`" for label in family.labels if label not in implied]
        by = f" ({', '.join(labels)})" if labels else ""
        return f"`cdlora_{name}{'_total' * family.counter}`{by}", family.help

    return table(("Metric (labels)", "Meaning"), (row(*item) for item in FAMILIES.items() if wanted(item[1])))


TABLES: dict[str, Callable[[], str]] = {
    "commands": commands,
    "settings": settings,
    "counters": lambda: metrics(lambda family: "shard" in family.labels and family.counter),
    "gauges": lambda: metrics(lambda family: "shard" in family.labels and not family.counter),
    "devices": lambda: metrics(lambda family: "dev_eui" in family.labels),
    "replicas": lambda: metrics(lambda family: not {"shard", "dev_eui"} & set(family.labels)),
}


def with_tables(page: str) -> str:
    def fill(found: re.Match[str]) -> str:
        return f"<!--{found[1]}-->\n\n{TABLES[found[1]]()}\n\n<!--/{found[1]}-->"

    return re.sub(r"<!--(\w+)-->.*?<!--/\1-->", fill, page, flags=re.S)


if __name__ == "__main__":
    for path in (DOCS / page for page in PAGES):
        path.write_text(with_tables(path.read_text(encoding="utf-8")), encoding="utf-8", newline="\n")
