"""What the commands, the doctor and the console say of a jam. The stand-in reads no region file."""

import asyncio
from types import SimpleNamespace

import pytest
from chirpstack_api import common

from ns_plugin.chirpstack.region_edit import drop_channels, find_block
from ns_plugin.core.state import Status
from ns_plugin.doctor.channels import check_blocks
from ns_plugin.virtual.plans import EU868
from tests.channels.rig import EU868_FILE, US915_FILE, write_folder
from tests.console.rig import Visitor
from tests.control.rig import operated
from tests.support.aio import in_loop, until

JAMMED_HZ, NAMED = [867_100_000, 867_500_000], "867.1 and 867.5 MHz"


async def rewrite(service, dev_eui, change):
    async with service.replica.runners[0].worker.transaction([dev_eui]) as work:
        change((record := work.get(dev_eui)).device)
        work.put(dev_eui, record)


@in_loop
async def test_every_place_gives_the_one_verdict_and_the_plan_is_applied_and_undone(
    cdlora, redis_server, tmp_path
):
    folder = write_folder(tmp_path / "etc")
    path = folder / "region_eu868.toml"
    async with operated(cdlora, redis_server, 12) as site:

        async def page():
            return (await asyncio.to_thread(Visitor(site.service.port).get, "/channels")).text

        await site.play(4)
        assert "No channel is weak" in await cdlora.text("channels") and "No channel is weak" in await page()
        assert "nothing was written" in await cdlora.text("channels", "--apply", folder)
        assert "nothing was written" in await cdlora.text("channels", "--undo", folder)
        for hz in JAMMED_HZ:
            site.network.air.noise_dbm[EU868.channels_hz.index(hz)] += 80
        await site.play(36)

        for command in (["status"], ["device", site.euis[0]], ["channels"]):
            assert NAMED in await cdlora.text(*command)
        assert NAMED in (await cdlora("doctor", *site.access, "--redis-url", redis_server.url)).out
        (cell,) = (await cdlora.json("caasi"))["cells"]
        assert [(c["frequency_hz"], c["devices"]) for c in cell["channels"] if c["weak"]] == [
            (hz, 0) for hz in JAMMED_HZ
        ]
        await until(
            lambda: [int(s.labels["frequency_hz"]) for s in site.service.samples("dead_channel")] == JAMMED_HZ
        )
        assert f"drop {NAMED}" in await page()
        (plan,) = (await cdlora.json("channels"))["plans"]
        assert (plan["region_config_id"], plan["drop_hz"], plan["gaining"]) == ("eu868", JAMMED_HZ, 12)
        assert plan["after"]["pdr"] > plan["before"]["pdr"] + 0.1

        assert "+#cdlora-off:eu868" in await cdlora.text("channels", "--apply", folder, "--dry-run")
        assert [*folder.iterdir()] == [path] and path.read_text() == EU868_FILE

        # ChirpStack would discard what this one still gets through on a removed channel.
        def deaf(device):
            device.status, device.survey.channels[JAMMED_HZ[0]] = Status.LOCKED_OUT, (5.0, 0.0)

        await rewrite(site.service, site.euis[3], deaf)
        assert "masked and not removed" in await cdlora.text("channels", "--apply", folder)
        assert "enabled_uplink_channels = [0, 1, 2, 4, 6, 7]" in path.read_text()
        told = await cdlora.text("channels")
        assert (
            "0 of 12 devices have the new mask" in told and f"after their refusals: {site.euis[3]}." in told
        )
        assert "Advice: drop" not in told and "0 of 12 devices have the new mask" in await page()
        assert f"with {NAMED} off" in await cdlora.text("uninstall", "--dry-run")

        assert "only at its next ADRACKReq or join" in await cdlora.text("channels", "--undo", folder)
        assert path.read_text() == EU868_FILE
        assert "channel plan" not in await cdlora.text("uninstall", "--dry-run")
        assert "--region is 'us915'" in await cdlora.refusal("channels", "--region", "us915")
        assert "cannot use" in await cdlora.refusal("channels", "--apply", tmp_path / "absent")


@in_loop
async def test_undo_needs_no_service(cdlora, tmp_path):
    drop_channels(find_block(write_folder(tmp_path), "", "EU868"), JAMMED_HZ, True).write()
    assert "not both" in await cdlora.refusal("channels", "--apply", tmp_path, "--undo", tmp_path)
    assert "the service was not told" in await cdlora.text("channels", "--undo", tmp_path)
    assert (tmp_path / "region_eu868.toml").read_text() == EU868_FILE


@pytest.mark.parametrize(
    ("mqtt", "ties", "expected"),
    [
        ('share_name = "north"', ["eu868", "north"], [("ok", "set apart")]),
        ("", ["eu868", "north"], [("fail", "one share_name, 'chirpstack'")]),
        ('share_name = "north"', ["", "north"], [("fail", "'profile 0'")]),
        ('share_name = "north"', ["eu868", "gone"], [("warn", "'profile 1' is not enabled")]),
        ('event_topic = "north/gateway/+/event/+"', ["", ""], [("ok", "gateways of their own")]),
    ],
)
def test_the_doctor_checks_a_second_block(tmp_path, mqtt, ties, expected):
    second = EU868_FILE.replace('id = "eu868"', 'id = "north"').replace("qos = $MQTT_QOS", mqtt)
    write_folder(tmp_path, first=EU868_FILE, second=second, third=US915_FILE)
    profiles = [
        SimpleNamespace(name=f"profile {number}", region=common.EU868, region_config_id=tie)
        for number, tie in enumerate(ties)
    ]
    found = list(check_blocks(profiles, tmp_path))
    assert [finding.result for finding in found] == [result for result, _ in expected]
    assert all(words in finding.detail for finding, (_, words) in zip(found, expected, strict=True))
    assert ["--chirpstack-dir" in finding.fix for finding in check_blocks(profiles, None)] == [True] * any(
        ties
    )
