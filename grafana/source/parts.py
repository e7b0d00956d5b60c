"""The few kinds of panel and variable that the dashboards are made of."""

from collections.abc import Mapping, Sequence
from string import ascii_uppercase
from typing import Any, NamedTuple

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = kinds.DataSourceRef("prometheus", "${datasource}")
JOB = 'job=~"$job"'
#: Colours, each with the value from which it holds.
Steps = Sequence[tuple[float | None, str]]
PLAIN: Steps = ((None, "text"),)
DELIVERY: Steps = ((None, "red"), (0.8, "orange"), (0.9, "green"))
FAULTS: Steps = ((None, "green"), (1, "orange"))


class Column(NamedTuple):
    title: str
    query: str
    unit: str = "none"
    decimals: int = 0


def board(
    name: str, title: str, text: str, variables: Sequence[Any], panels: Sequence[Any]
) -> dashboard.Dashboard:
    """Panels fill rows of 24 columns from the left."""
    others = dashboard.DashboardLink("cdlora").type(models.DashboardLinkType.DASHBOARDS).tags(["cdlora"])
    # The SDK's default tucks links away in a menu, and its type leaves out the None that undoes that.
    others.build().placement = None  # type: ignore[assignment]
    built = (
        dashboard.Dashboard(f"cdlora: {title}")
        .uid(f"cdlora-{name}")
        .description(text)
        .tags(["cdlora"])
        .time("now-24h", "now")
        .refresh("1m")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .link(others.keep_time(True))
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    )
    for variable in (choice("job", "cdlora_info"), *variables):
        built.with_variable(variable)
    for number, panel in enumerate(panels, 1):
        built.with_panel(panel.id(number).datasource(SOURCE))
    return built


def choice(label: str, series: str, *, title: str = "", many: bool = True) -> dashboard.QueryVariable:
    variable = (
        dashboard.QueryVariable(label)
        .label(title or label.capitalize())
        .datasource(SOURCE)
        .query(f"label_values({series}, {label})")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(models.VariableSort.ALPHABETICAL_ASC)
    )
    if many:
        everything = models.VariableOption(True, "All", "$__all")
        variable.multi(True).include_all(True).all_value(".*").current(everything)
    return variable


def window(default: str) -> dashboard.IntervalVariable:
    """Devices send minutes or hours apart, so Grafana's own rate interval is far too short."""
    spans = ("1m", "5m", "15m", "1h", "6h", "1d")
    return (
        dashboard.IntervalVariable("window")
        .label("Averaged over")
        .values(",".join(spans))
        .options([models.VariableOption(span == default, span, span) for span in spans])
        .current(models.VariableOption(True, default, default))
    )


def number(
    title: str, text: str, query: str, unit: str = "none", *, decimals: int = 0, steps: Steps = PLAIN
) -> stat.Panel:
    return (
        stat.Panel()
        .title(title)
        .description(text)
        .span(4)
        .height(4)
        .with_target(_query(0, query).instant())
        .unit(unit)
        .decimals(decimals)
        .thresholds(_thresholds(steps))
        .color_mode(kinds.BigValueColorMode.VALUE)
        .graph_mode(kinds.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    )


def graph(
    title: str, text: str, queries: Mapping[str, str], unit: str, *, span: int = 12, stacked: bool = False
) -> timeseries.Panel:
    """`queries` are by legend."""
    legend = common.VizLegendOptions().show_legend(True).display_mode(kinds.LegendDisplayMode.LIST)
    panel = (
        timeseries.Panel()
        .title(title)
        .description(text)
        .span(span)
        .height(8)
        .unit(unit)
        .line_width(1 if stacked else 2)
        .color_scheme(dashboard.FieldColor().mode(models.FieldColorModeId.PALETTE_CLASSIC))
        .legend(legend.placement(kinds.LegendPlacement.BOTTOM))
        .tooltip(common.VizTooltipOptions().mode(kinds.TooltipDisplayMode.MULTI))
    )
    for index, (name, query) in enumerate(queries.items()):
        panel.with_target(_query(index, query).legend_format(name).range())
    if stacked:
        panel.stacking(common.StackingConfig().mode(kinds.StackingMode.NORMAL)).fill_opacity(60).min(0)
    return panel.max(1) if unit == "percentunit" else panel


def listing(
    title: str,
    text: str,
    labels: Mapping[str, str],
    columns: Sequence[Column],
    *,
    span: int = 24,
    height: int = 9,
    empty: str = "-",
) -> table.Panel:
    """A row for each set of `labels` (label -> heading), sorted by the first column, lowest first."""
    # Grafana names a query's value after the query only when the panel has several.
    values = [f"Value #{letter}" for letter in ascii_uppercase[: len(columns)]] if columns[1:] else ["Value"]
    headings = {**labels, **{value: column.title for value, column in zip(values, columns, strict=True)}}
    organize = {
        "excludeByName": {"Time": True},
        "indexByName": {name: index for index, name in enumerate(headings)},
        "renameByName": headings,
    }
    panel = (
        table.Panel()
        .title(title)
        .description(text)
        .span(span)
        .height(height)
        .no_value(empty)
        .filterable(True)
        .with_transformation(models.DataTransformerConfig("merge", options={}))
        .with_transformation(models.DataTransformerConfig("organize", options=organize))
        .sort_by([common.TableSortByFieldState().display_name(columns[0].title)])
    )
    for index, column in enumerate(columns):
        panel.with_target(_query(index, column.query).format(PromQueryFormat.TABLE).instant())
        settings = {"unit": column.unit, "decimals": column.decimals}
        panel.override_by_name(column.title, [models.DynamicConfigValue(*item) for item in settings.items()])
    # Left to itself, Grafana may show an id that has only digits as a number.
    for heading in labels.values():
        panel.override_by_name(heading, [models.DynamicConfigValue("unit", "string")])
    return panel


def link_to(panel: table.Panel, heading: str, name: str, variable: str) -> table.Panel:
    """Make a column's cells open the dashboard `name`, with `variable` set to the cell."""
    url = (
        f"/d/cdlora-{name}?var-{variable}=${{__value.raw}}"
        "&${datasource:queryparam}&${job:queryparam}&${__url_time_range}"
    )
    return panel.override_by_name(
        heading, [models.DynamicConfigValue("links", [{"title": "Open", "url": url}])]
    )


def in_mhz(query: str) -> str:
    """Add the label `mhz` to a query that has `frequency_hz`."""
    return f'label_replace({query}, "mhz", "$1.$2", "frequency_hz", "([0-9]{{3}})([0-9]+?)0*")'


def _query(index: int, query: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().ref_id(ascii_uppercase[index]).datasource(SOURCE).expr(query)


def _thresholds(steps: Steps) -> dashboard.ThresholdsConfig:
    config = dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE)
    return config.steps([models.Threshold(value, colour) for value, colour in steps])
