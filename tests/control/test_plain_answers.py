"""Commands do what their words say: in any spelling, by name, and with the service down."""

import json

import pytest

from ns_plugin.service.settings import load_settings
from ns_plugin.world.device import Quirks
from tests.control.rig import operated
from tests.support import cli
from tests.support.aio import in_loop, until
from tests.support.fleet import open_fleet
from tests.support.records import edit
from tests.support.service import running


@in_loop
async def test_the_closest_tag_wins_in_any_spelling(cdlora, redis_server):
    tags = {"cdlora.mode": "centralized", "CDLORA.MAX-DR": "5"}
    async with operated(cdlora, redis_server, 3, algorithm="cdlora", tags=tags) as site:
        await site.console.edit_device(site.euis[0], tags={"Cdlora.mode": "observe"})
        await site.console.edit_device(site.euis[1], tags={"Cdlora.mode": "observe", "cdlora.Mode": "hybrid"})
        await edit(site.server, "profile", site.ids.profile_id, tags={"cdlora.max_dr": "4"})
        await site.play(3)
        closer, twice, plain = [await cdlora.json("device", dev_eui) for dev_eui in site.euis]
        assert (closer["device"]["mode"], closer["tagged_mode"], closer["device"]["problems"]) == (
            "observe",
            "observe",
            [],
        )
        assert (
            twice["device"]["mode"] == "observe" and "'observe and hybrid'" in twice["device"]["problems"][0]
        )
        assert plain["device"]["mode"] == "centralized"
        assert max(other["setting"]["dr"] for other in plain["alternatives"] if not other["current"]) == 4


@in_loop
async def test_a_device_is_found_by_its_name_and_lists_no_setting_twice(cdlora, redis_server):
    async with operated(
        cdlora, redis_server, 4, algorithm="cdlora", quirks=lambda _: Quirks(max_dbm=14)
    ) as site:
        for dev_eui, name in zip(site.euis, ("Zähler 1", "Zähler 12", "twin", "twin"), strict=True):
            await edit(site.server, "device", dev_eui, name=name)
        await site.play(3)
        for words in (["Zähler 1"], ["zähler", "1"]):
            assert (await cdlora.json("device", *words))["device"]["dev_eui"] == site.euis[0]
        assert site.euis[3] in await cdlora.refusal("device", "twin")
        assert "cdlora devices" in await cdlora.refusal("device", "Zähler")
        assert (await cdlora.json("reset", "Zähler 1", "Zähler 12", "--dry-run"))["devices"] == 2
        (change,) = (await cdlora.json("mode", "observe", "--device", "Zähler 12", "--dry-run"))["changes"]
        assert change["id"] == site.euis[1]

        # A radio that tops out at 10 dBm, on a link that needs all of it.
        async with site.service.replica.runners[0].worker.transaction(site.euis[:1]) as work:
            for _, record in work.each():
                record.device.power.ceiling_dbm = 10.0
                record.device.session.setting = record.device.session.setting._replace(dr=5, power=2)
                record.device.link.paths[0].mean_db = 0.0
        listed = [other["setting"] for other in (await cdlora.json("device", site.euis[0]))["alternatives"]]
        assert len({(s["dr"], s["power_dbm"], s["nb_trans"]) for s in listed}) == len(listed) >= 5


@in_loop
async def test_a_trials_groups_count_nothing_from_before_it(cdlora, redis_server):
    async with operated(cdlora, redis_server, 8) as site:
        await site.play(5)
        await cdlora.text("mode", "centralized", "--all", "--percent", "50")
        await site.play(4)
        (trial,) = (await cdlora.json("trial"))["trials"]
        await until(lambda: site.service.total("frames_total") == 8 * 9)
        for group in ("steered", "control"):
            labels = {"trial": "centralized 50%", "group": group}
            assert site.service.total("frames_total", **labels) == trial[group]["frames"] > 0
            energy = site.service.total("energy_millijoules_total", kind="battery", **labels)
            bits = site.service.total("payload_bits_total", **labels)
            assert bits / energy == pytest.approx(trial[group]["ee_bits_per_mj"], rel=1e-3)


def test_a_misspelt_variable_gets_a_warning(monkeypatch):
    for name in (
        "CDLORA_TAGRET_PDR",
        "CDLORA_REPO",
        "CDLORA_SERVICE_HOST",
        "CDLORA_API_KEY_FILE",
        "cdlora_min_dr",
    ):
        monkeypatch.setenv(name, "1")
    warning, _ = cli.cdlora("devices").err.splitlines()
    assert "CDLORA_TAGRET_PDR" in warning and "did you mean CDLORA_TARGET_PDR?" in warning
    monkeypatch.delenv("CDLORA_API_KEY_FILE")
    assert "CDLORA_TAGRET_PDR" in json.loads(cli.cdlora("run").err.splitlines()[0])["event"]


def test_a_secret_that_is_not_read_is_not_set(tmp_path):
    settings = load_settings(None, {"api_key_file": tmp_path / "none", "source": "redis"}, needed=())
    assert (settings.api_key, settings.chirpstack_redis_url) == (None, None)


@in_loop
async def test_commands_that_only_read_write_nothing(cdlora, redis_server, tmp_path):
    async with open_fleet(devices=1) as fleet:
        access = ("--server", fleet.server.server, "--api-key", fleet.server.api_key)
        for store in (("--redis-url", redis_server.url), ("--data-dir", tmp_path / "none")):
            await cdlora.text("uninstall", "--dry-run", *access, *store)
            assert "no state" in await cdlora.refusal("export", tmp_path / "backup", *store)
            assert "no state" in await cdlora.refusal("pause", *store)
    assert not redis_server.client().keys() and not (tmp_path / "none").exists()


@pytest.mark.parametrize("embedded", [False, True])
@in_loop
async def test_with_the_service_down_status_is_1_and_pause_works(cdlora, redis_server, tmp_path, embedded):
    url = None if embedded else redis_server.url
    store = ("--data-dir", tmp_path) if embedded else ("--redis-url", url)
    async with open_fleet(devices=1) as fleet:
        async with running(fleet.server, url, data_dir=tmp_path):
            pass
        down = await cdlora("status")
        assert down.code == 1 and "no service at" in down.err
        assert "no service at" in json.loads((await cdlora("status", "--json")).out)["fault"]
        for command, paused in (("pause", 1), ("resume", 0)):
            assert "stored state" in await cdlora.text(command, *store)
            async with running(fleet.server, url, data_dir=tmp_path) as service:
                assert service.total("paused") == paused
