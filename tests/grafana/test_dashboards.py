"""The dashboards' JSON, and every query in it on a real Prometheus that scrapes the demo."""

import itertools
import json
import re
import subprocess
import time

import pytest
from prometheus_client import generate_latest

from ns_plugin.core.options import Mode
from ns_plugin.demo.stage import Layout, open_stage
from ns_plugin.virtual.console import Console
from tests.grafana.prometheus import ROOT, needs, scraping
from tests.support.aio import in_loop, until

FILES = sorted((ROOT / "grafana" / "dashboards").glob("*.json"))
BOARDS = {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in FILES}
DEVICES, JAMMED = 8, 2
#: What a value in each unit can be on this network.
RANGES = {"percentunit": (0, 1), "dBm": (-125, 16), "dB": (-20, 60), "bytes": (1e7, 1e10)}


def test_the_committed_json_is_current():
    source = pytest.importorskip("grafana.source", reason="grafana-foundation-sdk is not installed")
    committed = {path.name: path.read_text(encoding="utf-8") for path in FILES}
    assert committed == source.render(), "run: python -m grafana.source"


@pytest.mark.parametrize("uid", BOARDS)
def test_panels_tile_the_page_and_use_only_declared_variables_and_dashboards(uid):
    board, cells = BOARDS[uid], []
    for panel in board["panels"]:
        x, y, w, h = (panel["gridPos"][key] for key in "xywh")
        cells += itertools.product(range(x, x + w), range(y, y + h))
        assert {part["datasource"]["uid"] for part in (panel, *panel["targets"])} == {"${datasource}"}
        assert panel["description"]
    assert sorted(cells) == list(itertools.product(range(24), range(len(cells) // 24)))
    text = json.dumps(board)
    assert set(re.findall(r"\$\{?([a-z]\w*)", text)) == {v["name"] for v in board["templating"]["list"]}
    for target, variable in re.findall(r"/d/([\w-]+)\?var-(\w+)", text):
        assert variable in {v["name"] for v in BOARDS[target]["templating"]["list"]}


def filled(query, dev_eui):
    """As Grafana sends it, with All chosen."""
    values = {"window": "1h", "__range": "1h", "dev_eui": dev_eui}
    return re.sub(r"\$([a-z_]+)", lambda match: values.get(match[1], ".*"), query)


async def start_trial(demo):
    """Among the devices in centralized mode, at a share that steers them all."""
    server = demo.service.settings
    async with Console(server.server, server.api_key.get_secret_value()) as console:
        for device in demo.networks[Mode.CENTRALIZED].devices:
            await console.edit_device(device.dev_eui, tags={"cdlora.mode": "centralized 99.99%"})


async def play_with_faults(demo):
    """One device falls silent, and the gateways of the copy on stock ADR lose a channel."""
    stock = demo.networks[Mode.OBSERVE]
    stock.air.noise_dbm[JAMMED] += 60
    stock.period_s /= 4  # A channel is judged on hundreds of receptions.
    for number in range(30):
        if number == 27:
            stock.air.extra_loss_db[0] = 100
            stock.air.refresh()
        for _ in range(3):
            await stock.round()
        await demo.round()


async def scraped(prometheus, demo):
    """Wait until a census has seen every uplink, and Prometheus has seen that census."""
    heard = sum(network.totals().delivered for network in demo.networks.values())
    await until(lambda: prometheus.holds(f"sum(cdlora_device_received_frames_total) == {heard}"), every=0.2)


def check_panel(prometheus, panel, dev_eui):
    """Returns each query's rows."""
    fields, results = panel["fieldConfig"], []
    transformations = {step["id"]: step["options"] for step in panel.get("transformations", [])}
    headings = transformations.get("organize", {}).get("renameByName", {})
    units = {
        override["matcher"]["options"]: setting["value"]
        for override in fields["overrides"]
        for setting in override["properties"]
        if setting["id"] == "unit"
    }
    for target in panel["targets"]:
        query = filled(target["expr"], dev_eui)
        results.append(rows := prometheus.query(query))
        where = f"{panel['title']}: {query}: {rows}"
        assert rows or "unsupported_uplinks" in query, where
        heading = headings.get(f"Value #{target['refId']}") or headings.get("Value")
        low, high = RANGES.get(units.get(heading) or fields["defaults"]["unit"], (0, 1e6))
        assert all(low <= value <= high for _, value in rows), where
        if panel["type"] == "stat":
            assert len(rows) == 1, where
        elif panel["type"] == "table":
            wanted = {name for name in headings if not name.startswith("Value")}
            assert all(set(labels) == wanted for labels, _ in rows), where
        else:
            names = re.findall(r"\{\{(\w+)\}\}", target["legendFormat"])
            assert len({tuple(labels[name] for name in names) for labels, _ in rows}) == len(rows), where
            now = time.time()
            lines = prometheus.get("query_range", query=query, start=now - 600, end=now, step=1)["result"]
            assert bool(lines) == bool(rows), where
    return results


def check_names(exposition):
    """Bits and millijoules are kept against the linter's advice, as EE is quoted in them."""
    done = subprocess.run(["promtool", "check", "metrics"], input=exposition, capture_output=True, text=True)
    assert not [line for line in done.stderr.splitlines() if not line.endswith(('"bits"', '"millijoules"'))]


@needs("prometheus")
@needs("promtool")
@in_loop
async def test_every_panel_shows_the_demo_truly(tmp_path):
    async with open_stage(Layout(DEVICES, seed=1)) as demo:
        await start_trial(demo)
        # Prometheus counts from its first scrape, which must find every mode begun and the network still.
        for _ in range(16):
            await demo.round()
        with scraping(tmp_path, demo.service.port) as prometheus:
            await scraped(prometheus, demo)
            start = {mode: network.totals() for mode, network in demo.networks.items()}
            await play_with_faults(demo)
            await scraped(prometheus, demo)

            dev_eui = demo.networks[Mode.CENTRALIZED].devices[0].dev_eui
            shown = {
                (uid.removeprefix("cdlora-"), panel["title"]): check_panel(prometheus, panel, dev_eui)
                for uid, board in BOARDS.items()
                for panel in board["panels"]
            }
            for variable in (v for board in BOARDS.values() for v in board["templating"]["list"]):
                if match := re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]):
                    assert prometheus.get(f"label/{match[2]}/values", **{"match[]": filled(match[1], "")})
            for query in documented_queries():
                assert prometheus.query(query), query
            rules = [rule for group in prometheus.get("rules")["groups"] for rule in group["rules"]]
            assert {rule["health"] for rule in rules} == {"ok"}
            check_names(generate_latest(demo.service.registry).decode())

    def figure(board, title):
        return shown[board, title][0][0][1]

    assert (figure("fleet", "Steered"), figure("fleet", "Observed")) == (3 * DEVICES, DEVICES)
    assert figure("fleet", "Silent") == 1
    ((labels, _),) = shown["fleet", "Bits per battery mJ: steered against control"][0]
    assert labels == {"trial": "centralized 99.99%", "group": "steered"}
    assert (figure("health", "Replicas"), figure("health", "Shards not served")) == (1, 0)
    assert figure("channels", "Gateways heard") == 12
    assert {labels["mhz"] for labels, _ in shown["channels", "Dead channels by gateway"][0]} == {"868.5"}
    assert sum(value for _, value in shown["fleet", "Spreading factors"][0]) == pytest.approx(1)
    pdr, battery, *_ = (
        {row["mode"]: value for row, value in rows} for rows in shown["fleet", "Modes side by side"]
    )
    for mode, network in demo.networks.items():
        truth = network.totals().since(start[mode])
        # The silent device's last frames are not known to be lost.
        assert pdr[mode] == pytest.approx(truth.pdr, abs=0.05), mode
        assert battery[mode] == pytest.approx(truth.ee_bits_per_mj, rel=0.25), mode


def documented_queries():
    return re.findall(
        r"```promql\n(.*?)```", (ROOT / "docs/operate/metrics.md").read_text(encoding="utf-8"), re.S
    )
