"""`cdlora mode`: the tag, the plugin on the profile, and the control group."""

from chirpstack_api import api

from ns_plugin.core import trial
from ns_plugin.virtual.network import Network
from ns_plugin.virtual.plans import EU868
from tests.control.rig import APPLICATION, PROFILE, operated
from tests.support.aio import in_loop
from tests.support.bench import NEARBY
from tests.support.service import play


@in_loop
async def test_a_percentage_is_steered_and_measured_from_its_start(cdlora, redis_server):
    async with operated(cdlora, redis_server, 24) as site:
        await site.play(4)
        before = await site.records()
        command = ("mode", "Centralized", "-a", APPLICATION, "--percent", "50%")
        planned = await cdlora.json(*command, "--dry-run")
        assert await site.records() == before and await site.with_variable() == set()
        assert "No device has sent in a trial" in await cdlora.text("trial")

        assert await cdlora.json(*command) == planned | {"dry_run": False}
        assert (await site.application()).tags["cdlora.mode"] == "centralized 50%"
        assert (await site.profile()).adr_algorithm_id == "cdlora"
        assert (await cdlora.json(*command))["changes"] == []
        await site.play(9)
        steered = await site.with_variable()
        assert planned["modes"] == {"centralized": len(steered), "observe": 24 - len(steered)}
        listing = (await cdlora.json("devices"))["devices"]
        assert {device["dev_eui"] for device in listing if device["group"] == "steered"} == steered
        assert site.service.total("frames_total", mode="centralized", result="received") == 9 * len(steered)

        (found,) = (await cdlora.json("trial"))["trials"]
        # Neither the four frames from before nor the one that first showed the tag count.
        assert found["steered"]["frames"] == 8 * len(steered)
        assert found["control"]["frames"] == 8 * (24 - len(steered))
        assert found["pdr_difference"]["low"] < 0 < found["pdr_difference"]["high"]
        assert found["ee_ratio"]["low"] <= found["ee_ratio"]["value"] <= found["ee_ratio"]["high"]
        assert "95% interval" in await cdlora.text("trial")

        await cdlora.text("mode", "centralized", "--all", "--percent", 70)
        await site.play(3)
        (wider,) = (await cdlora.json("trial"))["trials"]
        assert wider["percent"] == 70 and wider["steered"]["frames"] == 2 * wider["steered"]["devices"]
        assert await site.with_variable() >= steered and wider["steered"]["devices"] > len(steered)

        await cdlora.text("mode", "observe", "--all")
        await site.play(2)
        (ended,) = (await cdlora.json("trial"))["trials"]
        assert ended["ended"] and ended["steered"] == wider["steered"]
        assert await site.with_variable() == set()


@in_loop
async def test_another_application_on_the_same_profile_is_not_steered(cdlora, redis_server):
    async with operated(cdlora, redis_server) as site:
        others = Network(EU868, site.server, 2, NEARBY, number=2)
        application_id = await site.console.add_application(site.ids.tenant_id, "Bystanders")
        await site.console.add_gateway(site.ids.tenant_id, others.air.gateway_ids[0])
        for device in others.devices:
            await site.console.add_device(application_id, site.ids.profile_id, device.dev_eui, device.app_key)
        await others.join()
        await cdlora.text("mode", "centralized", "-a", APPLICATION)
        await site.play(4)
        await play(others, site.service, 4)
        assert await site.with_variable() == set(site.euis)
        listing = (await cdlora.json("devices", "-a", "bystanders"))["devices"]
        assert [(device["mode"], device["problems"]) for device in listing] == [("observe", [])] * 2
        assert not (await site.console.device(others.devices[0].dev_eui)).variables


@in_loop
async def test_the_closest_tag_wins_and_inherit_removes_it(cdlora, redis_server):
    async with operated(cdlora, redis_server) as site:
        first, untouched = site.euis[0], await site.console.device(site.euis[0])
        await site.play(1)
        await cdlora.text("mode", "observe", "-d", first.upper())
        report = await cdlora.json("mode", "centralized", "-p", PROFILE)
        assert (
            report["modes"] == {"centralized": 3, "observe": 1} and "1 keep the mode" in report["warnings"][0]
        )
        assert "now ask for centralized" in await cdlora.text("device", site.euis[1])
        await site.play(4)
        assert await site.with_variable() == set(site.euis[1:])
        await cdlora.text("mode", "inherit", "-d", first)
        assert await site.console.device(first) == untouched

        assert "needs the node SDK" in await cdlora.text("mode", "hybrid", "-d", first)
        await site.play(1)
        shown = (await cdlora.json("device", first))["device"]
        assert shown["mode"] == "centralized" and "needs the node SDK" in shown["problems"][0]


@in_loop
async def test_a_mistake_changes_nothing(cdlora, redis_server):
    async with operated(cdlora, redis_server, algorithm="lr_fhss") as site:
        twin = await site.console.add_application(site.ids.tenant_id, "Twin")
        await site.console.add_application(site.ids.tenant_id, "Twin")
        before = await site.records()
        for arguments, cause in [
            (("centralized",), "say whose mode"),
            (("centralized", "--all", "-a", "x"), "say whose mode"),
            (("best", "--all"), "there is no mode 'best'"),
            (("centralized", "-a", ""), "such as 'Twin', 'Virtual fleet'"),
            (("centralized", "-a", "twin"), twin),
            (("centralized", "-d", "00" * 8), "has no device"),
            (("centralized", "-d", site.euis[0], "--percent", 5), "leave it out"),
            (("observe", "--all", "--percent", 5), "leave it out"),
            *(
                (("centralized", "--all", "--percent", bad), "--percent is")
                for bad in (0, 101, "nan", "half")
            ),
            (("centralized", "--all"), "uses the ADR algorithm 'lr_fhss'"),
        ]:
            assert cause in await cdlora.refusal("mode", *arguments)
        assert await site.records() == before

        profile = await site.profile()
        profile.adr_algorithm_id, profile.firmware_version = "default", "1.0"
        await site.console.profiles.Update(api.UpdateDeviceProfileRequest(device_profile=profile))
        assert "device repository" in await cdlora.refusal("mode", "centralized", "--all")


@in_loop
async def test_a_plugin_that_is_not_loaded_is_never_selected(cdlora, redis_server):
    async with operated(cdlora, redis_server, plugins=[]) as site:
        assert "plugin --install" in await cdlora.refusal("mode", "centralized", "--all")
        assert (await site.profile()).adr_algorithm_id == "default"


def test_the_split_is_stable_fair_and_nested():
    euis = [f"70b3d57ed000{number:04x}" for number in range(4000)]
    fifth, half = ({e for e in euis if trial.is_steered(e, f"centralized {p}%")} for p in (20, 50))
    assert fifth < half and abs(len(fifth) - 800) < 80 and abs(len(half) - 2000) < 100
    assert round(trial.lot("70b3d57ed0000000"), 4) == 4.2192


def test_a_percentage_in_a_tag_is_read_as_people_write_it():
    def resolved(value):
        tags, label = trial.resolve("70b3d57ed0000000", ((" CDLORA.Mode", value),))
        return dict(tags)["cdlora.mode"], label

    assert resolved(" Hybrid 99,9 %") == ("hybrid", "hybrid 99.9%")
    assert resolved("centralized 0%") == ("observe", "centralized 0%")
    assert resolved("centralized 100%") == ("centralized", "")
    # These reach `apply_tags` as they are, which reports them.
    assert resolved("centralized 120%") == ("centralized 120%", "")
    assert resolved("centralised 1%") == ("centralised", "")
