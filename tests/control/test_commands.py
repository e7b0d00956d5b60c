"""Looking at a running service, and telling it what to do."""

import sys

import pytest
from chirpstack_api import api

from ns_plugin.control.names import parse_eui
from ns_plugin.core.state import TROUBLE
from ns_plugin.errors import InputError
from ns_plugin.world.air import Physics
from tests.control.rig import APPLICATION, PROFILE, operated
from tests.support.aio import in_loop, until
from tests.support.cli import refusal

ROUGH = Physics(radius_m=3500, shadowing_db=3, fading_db=5)


@pytest.mark.parametrize(
    "text",
    [
        "70B3D57ED000ABCD",
        "70:b3:d5:7e:d0:00:ab:cd",
        "70-B3-D5-7E-D0-00-AB-CD",
        " 70 B3 D5 7E\u00a0D0 00 AB CD\r\n",
        "70b3.d57e.d000.abcd",
        "0x70B3D57ED000ABCD",
        "eui-70b3d57ed000abcd",
        "{ 0x70, 0xB3, 0xD5, 0x7E, 0xD0, 0x00, 0xAB, 0xCD }",
    ],
)
def test_a_dev_eui_is_taken_as_people_write_it(text):
    assert parse_eui(text) == "70b3d57ed000abcd"


@pytest.mark.parametrize("text", ["", "70b3d57ed000abc", "70b3d57ed000abcde", "70b3d57ed000abcg", "7.0E+15"])
def test_what_is_no_dev_eui_is_refused(text):
    with pytest.raises(InputError, match="16 hex digits"):
        parse_eui(text)


@in_loop
async def test_devices_are_listed_worst_first_and_filtered(cdlora, redis_server):
    async with operated(cdlora, redis_server, 10, ROUGH, algorithm="cdlora") as site:
        name = "[bold]Küche\x1b[2J :smile:"
        device = await site.console.device(site.euis[0])
        device.name = name
        device.tags["cdlora.max_dr"] = "fast"
        await site.console.devices.Update(api.UpdateDeviceRequest(device=device))
        await site.play(12)

        listing = await cdlora.json("devices")
        by_eui = {device["dev_eui"]: device for device in listing["devices"]}
        recent = [(device["status"] not in TROUBLE, device["recent_pdr"]) for device in listing["devices"]]
        assert listing["total"] == 10 and recent == sorted(recent) and recent[0] < (True, 1)
        for virtual in site.network.devices:
            assert by_eui[virtual.dev_eui]["received"] == virtual.delivered
        assert by_eui[site.euis[0]]["name"] == name

        async def listed(*arguments):
            return [device["dev_eui"] for device in (await cdlora.json("devices", *arguments))["devices"]]

        assert await listed("--sort", "EUI", "--limit", 3) == site.euis[:3]
        efficiencies = [by_eui[eui]["ee_bits_per_mj"] for eui in await listed("--sort", "ee")]
        assert efficiencies == sorted(efficiencies)
        assert await listed("--mode", "Observe") == await listed("KÜCHE") == site.euis[:1]
        assert await listed("00:00:00:0A") == site.euis[9:]
        assert len(await listed("-a", APPLICATION.upper(), "-p", "eu868 cdlora")) == 10
        assert await listed("-a", APPLICATION, "--status", "silent") == []
        assert await listed("--gateway", "00" * 8) == []

        table = await cdlora.text("devices")
        assert "[bold]Küche [2J :smile:" in table and "\x1b" not in table
        assert "tag 'cdlora.max_dr' is 'fast'" in table
        assert "use one of steering" in await cdlora.refusal("devices", "--status", "lost")
        assert "'EU868 cdlora'" in await cdlora.refusal("devices", "-p", PROFILE)


@in_loop
async def test_device_explains_its_setting_and_reset_forgets_it(cdlora, redis_server):
    async with operated(cdlora, redis_server, algorithm="cdlora", tags={"cdlora.max_dr": "3"}) as site:
        await site.play(10)
        virtual, other = site.network.devices[:2]
        pairs = [virtual.dev_eui.upper()[at : at + 2] for at in range(0, 16, 2)]

        shown = await cdlora.json("device", *pairs)
        setting = shown["device"]["setting"]
        assert (setting["dr"], setting["power_index"], setting["nb_trans"]) == virtual.mac.setting
        (current,) = [option for option in shown["alternatives"] if option["current"]]
        assert current["setting"] == setting and current["predicted_pdr"] > 0.9 and current["energy_mj"] > 0
        assert len(shown["alternatives"]) > 1 and shown["tagged_mode"] == "centralized"
        assert [path["gateway"] for path in shown["paths"]] == list(site.network.air.gateway_ids)
        assert {"setting": setting, "fate": "acknowledged"} in [
            {"setting": command["setting"], "fate": command["fate"]} for command in shown["commands"]
        ]
        text = await cdlora.text("device", ":".join(pairs))
        assert shown["reason"] in text and "in use" in text and "acknowledged" in text
        assert "no uplink of" in await cdlora.refusal("device", "00" * 8)

        assert await cdlora.json("reset", "--all", "--dry-run") == {"devices": 4, "dry_run": True}
        assert "say what to reset" in await cdlora.refusal("reset")
        assert "is empty" in await cdlora.refusal("reset", "-a", " ")
        assert "no uplink of" in await cdlora.refusal("reset", other.dev_eui, "00" * 8)
        assert "Resetting 1 device." in await cdlora.text("reset", *pairs)

        async def forgotten():
            return not (await cdlora.json("device", virtual.dev_eui))["paths"]

        await until(forgotten)
        assert virtual.dev_eui in await cdlora.text("device", virtual.dev_eui)
        assert (await cdlora.json("device", other.dev_eui))["device"]["received"] == 10


@in_loop
async def test_a_mistyped_application_is_not_taken_for_an_empty_one(cdlora, redis_server):
    async with operated(cdlora, redis_server, 1) as site:
        await site.console.add_application(site.ids.tenant_id, "Empty")
        await site.play(1)
        for command, nothing in (("devices", "No device"), ("trial", "No device"), ("reset", "0 devices")):
            assert f"such as 'Empty', '{APPLICATION}'" in await cdlora.refusal(command, "-a", "Emtpy")
            assert nothing in await cdlora.text(command, "-a", "empty")


@pytest.mark.parametrize("command", [("devices",), ("mode", "observe", "-a"), ("trial", "-a")])
def test_a_name_from_a_latin_1_terminal_gets_one_line(command):
    assert "is not UTF-8" in refusal(*command, "K\udcfcche")


@in_loop
async def test_pause_hands_devices_back_until_resume(cdlora, redis_server):
    async with operated(cdlora, redis_server, algorithm="cdlora") as site:
        await site.play(4)
        assert await site.with_variable() == set(site.euis)
        assert await cdlora.json("pause") == {"paused": True}
        await site.play(1)
        assert await site.with_variable() == set()
        assert "is paused" in await cdlora.text("status")
        assert "Steering is paused" in await cdlora.text("device", site.euis[0])
        assert await cdlora.json("resume") == {"paused": False}
        await site.play(18)
        assert await site.with_variable() == set(site.euis)


@in_loop
async def test_caasi_is_shown_and_run_again(cdlora, redis_server):
    async with operated(cdlora, redis_server, algorithm="cdlora") as site:
        assert "No device" in await cdlora.text("caasi")
        await site.play(34)
        (cell,) = (await cdlora.json("caasi"))["cells"]
        assert (cell["devices"], cell["assigned"]) == (4, 4)
        assert {channel["frequency_hz"] for channel in cell["channels"]} == set(site.network.plan.channels_hz)
        assert sum(channel["devices"] for channel in cell["channels"]) == 4 * 3
        assert "868.1" in await cdlora.text("caasi", cell["gateway"].upper())
        assert "no device's best" in await cdlora.refusal("caasi", "00" * 8, "--run")
        assert await cdlora.json("caasi", "--run") == {"cells": 1, "devices": 4}

        async def allocated_together():
            return all(record.device.assignment.with_cell for record in await site.service.records(site.euis))

        await until(allocated_together)


@in_loop
async def test_the_shell_completes_modes_devices_and_applications(cdlora, redis_server, monkeypatch, nowhere):
    async def completed(line):
        with monkeypatch.context() as shell:
            shell.setenv("_CDLORA_COMPLETE", "complete_bash")
            shell.setenv("COMP_WORDS", line)
            shell.setenv("COMP_CWORD", str(line.count(" ")))
            shell.setattr(sys.modules["__main__"], "__package__", None)
            return (await cdlora.text()).split()

    assert await completed("cdlora device cd") == []
    async with operated(cdlora, redis_server) as site:
        await site.play(1)
        assert await completed("cdlora mode ce") == ["centralized"]
        assert await completed("cdlora device cd") == site.euis
        assert await completed("cdlora mode observe -a ") == [site.ids.application_id]


@in_loop
async def test_a_command_without_a_service_says_so(cdlora, nowhere):
    assert f"no service at {nowhere}: start `cdlora run`" in await cdlora.refusal("devices")
    assert "--control is not an address" in await cdlora.refusal("status", "--control", "here")
