"""What each page says, against the control API and the network's own counts."""

import html
import re
import time

import pytest
from redis.exceptions import ConnectionError as RedisDown

from ns_plugin.console import heatmap, pages
from ns_plugin.control import servicer
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core.options import Mode
from ns_plugin.core.state import TROUBLE, Status
from tests.console import rig


def words(reply, status=200):
    assert reply.status == status, reply.text
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", reply.text)).split())


def listed(reply):
    return re.findall(r'<td class="name"><a href="/devices/(\w+)"', reply.text)


def test_before_the_first_uplink_each_page_says_what_to_expect(demo, visitor):
    for path in ("/", "/devices", "/channels"):
        assert "No device has been heard yet" in words(visitor.get(path))
    assert "No uplink of" in words(visitor.get(f"/devices/{demo.euis[0]}"), 404)


def test_bad_input_is_named(demo, visitor):
    demo.play(1)
    for path, status, text in (
        ("/devices?page=0", 400, "no page '0'"),
        ("/devices?page=" + "9" * 30, 400, "no page"),
        ("/devices?sort=best", 400, "worst, ee, seen, eui"),
        ("/devices?mode=<b>", 400, "no mode '<b>'"),
        ("/devices?gateway=1", 400, "not a gateway id"),
        ("/devices?application=nope", 404, "no application 'nope'"),
        ("/devices?search=%ff%00", 200, "No device matches"),
        ("/devices/xyz", 400, "not a DevEUI"),
        ("/devices/CD:00:00:01:00:00:00:01", 200, "stock-01"),
        ("/channels?show=x", 400, "frames, snr"),
        ("/channels?search=zz", 200, "No gateway matches"),
    ):
        assert text in words(visitor.get(path), status), path
    for form, text in (
        ({"mode": "best", "application": "*"}, "no mode 'best'"),
        ({"mode": "hybrid"}, "whose mode"),
        ({"mode": "hybrid", "application": "*", "percent": "half"}, "give a number"),
        ({"mode": "hybrid", "application": "*", "percent": "nan"}, "0.01 to 100"),
    ):
        assert text in words(visitor.preview("/mode", **form), 400)
    assert visitor.preview("/mode", mode="hybrid", application="").status == 404


def test_the_list_is_searched_filtered_sorted_and_paged_by_its_url(demo, visitor, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_ROWS", 3)
    demo.play(6)
    found, link = [], "/devices?sort=ee"
    while link:
        reply = visitor.get(link)
        found += listed(reply)
        link = html.unescape("".join(re.findall('rel="next" href="(.*?)"', reply.text)))
    exact = demo.call("ListDevices", pb.ListDevicesRequest(order="ORDER_EE"))
    assert found == [device.dev_eui for device in exact.devices] and len(found) == 8
    assert visitor.get("/devices?sort=ee&page=99").headers["Location"] == "/devices?sort=ee&page=3"
    assert listed(visitor.get("/devices?mode=observe&sort=eui")) == demo.euis[:2]
    assert listed(visitor.get("/devices?application=hybrid+copy&search=-02")) == [demo.euis[5]]


def test_the_overview_has_each_modes_figures_and_a_trial_started_from_it():
    with rig.open_demo(devices=16) as demo:
        visitor = rig.Visitor(demo.port)
        demo.play(3)
        stock, page = demo.stage.networks[Mode.OBSERVE].totals(), words(visitor.get("/"))
        observed = demo.call("GetOverview", pb.GetOverviewRequest()).modes[0]
        assert observed.pdr * observed.frames == pytest.approx(stock.delivered)
        assert observed.ee_bits_per_mj == pytest.approx(stock.ee_bits_per_mj, rel=0.15)
        assert f"(PDR) {observed.pdr:.1%} Bits per mJ (EE) {observed.ee_bits_per_mj:.2f}" in page
        assert "No device has sent in a trial" in page

        form = {"mode": "centralized", "application": "Stock copy", "percent": "50"}
        assert "not set → centralized 50%" in words(visitor.preview("/mode", **form))
        assert "The trial has started" in words(visitor.change("/mode", **form))
        demo.play(4)
        (trial,), page = demo.call("ListTrials", pb.ListTrialsRequest()).trials, words(visitor.get("/"))
        assert "Trial of centralized for 50% of Stock copy" in page
        low, high = trial.pdr_difference.low, trial.pdr_difference.high
        modes = demo.call("GetOverview", pb.GetOverviewRequest()).modes
        delivered = sum(network.totals().delivered for network in demo.stage.networks.values())
        assert sum(row.pdr * row.frames for row in modes) == pytest.approx(delivered)
        assert low < high and f"95% interval: {100 * low:+.1f} to {100 * high:+.1f} points" in page


def test_what_needs_attention_comes_with_its_fix(demo, visitor):
    demo.chirpstack(lambda client: client.edit_device(demo.euis[3], tags={"cdlora.target_pdr": "most"}))
    demo.play(3)

    def silent(record):
        record.device.time -= 2 * 86_400

    def retired(record):
        record.device.time -= 30 * 86_400

    def lossy(record):
        record.device.totals.lost, record.device.totals.recent_pdr = 50, 0.4

    def jammed(record):
        channels = {868_100_000: (500.0, 5.0), 868_300_000: (5.0, 1.0), 868_500_000: (500.0, 5.0)}
        record.device.survey.channels, record.device.link.paths[0].gateway = channels, "0123456789abcdef"

    troubles = [lambda record, status=status: setattr(record.device, "status", status) for status in TROUBLE]
    changes = [silent, retired, lossy, *troubles, jammed]
    gateway = demo.stage.service.replica.runners[0].worker.network.gateway("0123456789abcdef")
    gateway.time = time.time()
    for hz in [868_100_000, 868_500_000] * 50:
        gateway.arrivals.record(gateway.time, hz, 0.0, [868_100_000, 868_300_000, 868_500_000])
    demo.rewrite({f"{number:016x}": (demo.euis[2], change) for number, change in enumerate(changes)})
    found = demo.call("GetOverview", pb.GetOverviewRequest()).attention
    kinds = ("silent", "low_pdr", "misconfigured", "weak_channel", *TROUBLE)
    assert {item.kind: item.count for item in found} == dict.fromkeys(kinds, 1)
    page = words(visitor.get("/"))
    assert f"{len(kinds)} things need attention" in page
    assert all(item.fix and item.fix[1:].partition("`")[0] in page for item in found)
    assert "<code>cdlora doctor</code>" in visitor.get("/").text
    first_row = (
        visitor.get("/channels").text.partition('<th class="label" scope="row">')[2].partition("</tr>")[0]
    )
    assert re.findall('class="shade(.)"[^>]*>[^<]*<b>weak', first_row) == ["0"]


def test_each_status_that_asks_for_action_is_listed_found_and_explained(demo, visitor):
    demo.play(3)
    fine = (Status.STEERING, Status.OBSERVING, Status.WAITING, Status.UNSUPPORTED)
    euis = {status: f"{number:016x}" for number, status in enumerate(Status) if status not in fine}
    demo.rewrite(
        {
            dev_eui: (demo.euis[2], lambda record, status=status: setattr(record.device, "status", status))
            for status, dev_eui in euis.items()
        }
    )
    found = {item.kind: item for item in demo.call("GetOverview", pb.GetOverviewRequest()).attention}
    overview = words(visitor.get("/"))
    for status, dev_eui in euis.items():
        fix = found[status].fix.partition("`")[0].strip()
        assert fix and fix in overview and found[status].finding[:30] in overview
        assert listed(visitor.get(f"/devices?status={status}")) == [dev_eui]
    page = words(visitor.get(f"/devices/{euis[Status.OUT_OF_REACH]}"))
    assert "out of reach" in page and found[Status.OUT_OF_REACH].fix in page


def test_a_device_shows_every_setting_and_the_limit_that_binds(demo, visitor, monkeypatch):
    dev_eui, tags = demo.euis[2], {"cdlora.margin_db": "6", "cdlora.battery_mah_per_year": "200"}
    demo.chirpstack(lambda client: client.edit_device(dev_eui, tags=tags))
    demo.play(8)
    reply = demo.call("GetDevice", pb.GetDeviceRequest(dev_eui=dev_eui, all_settings=True))
    assert {each.setting.sf for each in reply.settings} == {*range(7, 13)}
    (in_use,) = [each for each in reply.settings if each.current]
    assert in_use.setting == reply.device.setting
    assert sum(channel.frames for channel in reply.channels) > 0
    explain = servicer.explain
    for limit, label in {
        "target_pdr": "target 96%",
        "margin_db": "at least 6 dB of margin",
        "battery_mah_per_year": "at most 200 mAh a year",
        "duty_cycle": "the duty cycle",
    }.items():

        def with_limit(*arguments, limit=limit):
            explained = explain(*arguments)
            explained.device.binding_limit, explained.device.battery_mah_per_year = limit, 123.4
            return explained

        monkeypatch.setattr(servicer, "explain", with_limit)
        page = words(visitor.get(f"/devices/{dev_eui}"))
        assert f"{label}: binds" in page and page.count(": binds") == 1 and "123.4 mAh a year" in page
        assert f"All {len(reply.settings)} settings" in page


def test_a_fault_is_shown_as_text_and_pause_is_still_offered(demo, visitor, monkeypatch):
    async def fail(*_):
        raise RedisDown("<b>refused</b>")

    monkeypatch.setattr("ns_plugin.control.snapshot.take_snapshot", fail)
    reply = visitor.get("/")
    assert "Redis failed (<b>refused</b>)" in words(reply, 503) and "<b>" not in reply.text
    visitor.change("/pause")
    assert demo.paused()


@pytest.mark.parametrize(("even", "shade"), [(6, 3), (600, 0)])
def test_the_heat_map_does_not_shade_what_may_be_chance(even, shade):
    channels = [pb.Channel(frequency_hz=n, frames=even if n else even / 4) for n in range(8)]
    (drawn,) = heatmap.by_region([pb.Cell(devices=1, channels=channels)], "frames")
    assert drawn.rows[0][1][0].shade == shade
