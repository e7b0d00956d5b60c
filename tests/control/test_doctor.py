"""`cdlora doctor` on a real ChirpStack, one fault after another."""

import asyncio
import json

import pytest
from chirpstack_api import api, common

from ns_plugin.chirpstack.plugin import plugin_source
from ns_plugin.control.inventory import Member
from ns_plugin.doctor import version
from ns_plugin.doctor.records import check_regions
from ns_plugin.virtual.console import Console
from ns_plugin.virtual.standin import StandIn
from tests.control.rig import open_site, operated
from tests.support.aio import in_loop
from tests.support.chirpstack import LONG_STREAMS
from tests.support.servers import RedisServer


@pytest.fixture
def doctor(cdlora):
    async def examine(*arguments):
        """Check -> its result, detail and fix, as one line."""
        result = await cdlora("doctor", *arguments, "--json")
        report = json.loads(result.out)
        failed = [check for check in report["checks"] if check["result"] == "fail"]
        assert (result.code, report["ok"]) == ((1, False) if failed else (0, True))
        assert all(check["fix"] for check in report["checks"] if check["result"] in ("fail", "warn"))
        return {c["check"]: f"{c['result']}: {c['detail']}; {c['fix']}" for c in report["checks"]}

    return examine


def says(line, result, *parts):
    return line.startswith(result + ":") and all(part in line for part in parts)


@in_loop
async def test_address_key_and_rights(doctor, cdlora, chirpstack, nowhere):
    chirpstack.needs(19)
    async with open_site(chirpstack, 2, algorithm="cdlora") as site:
        assert says((await doctor(*site.access))["streams"], "unknown", "no device has sent")
        await site.network.join()
        await site.network.round()
        before, found = await site.records(), await doctor(*site.access)
        assert says(found.pop("service"), "warn", "start `cdlora run`")
        assert all(says(line, "ok") for line in found.values()) and len(found) == 10, found
        assert "4.19 or later" in found["version"] and "'EU868 cdlora' (2 devices)" in found["profiles"]
        listed = await site.console.devices.List(
            api.ListDevicesRequest(application_id=site.ids.application_id)
        )
        assert await site.records() == before and listed.total_count == 2

        server, key, tenant = site.access[:2], site.access[2:], ("--tenant-id", site.ids.tenant_id)
        tenants_key = ("--api-key", chirpstack.tenant_key(site.ids.tenant_id))
        read_only = ("--api-key", chirpstack.tenant_key(site.ids.tenant_id, read_only=True))
        for arguments, check, fix in [
            (("--server", nowhere, *key), "connection", "check --server"),
            (("--server", f"127.0.0.1:{chirpstack.mqtt_port}", *key), "connection", "[api] port"),
            (("--server", f"https://{chirpstack.server}", *key), "connection", "serves TLS"),
            (server, "key", "CDLORA_API_KEY"),
            ((*server, "--api-key", "wrong"), "key", "under API Keys"),
            ((*server, *tenants_key), "key", "add --tenant-id"),
            ((*server, *tenants_key, "--tenant-id", "other"), "key", "check --tenant-id"),
            ((*server, *read_only, *tenant), "rights", "not read-only"),
        ]:
            found = await doctor(*arguments)
            assert says(found[check], "fail", fix), found
        assert says((await doctor(*server, *tenants_key, *tenant))["rights"], "ok")
        text = (await cdlora("doctor", *server, *read_only, *tenant)).out
        assert "Fix: create a key that is not read-only" in text and read_only[1] not in text


@in_loop
async def test_plugin_profiles_region_tags_and_streams(doctor, chirpstack, monkeypatch):
    async with open_site(chirpstack, 6, algorithm="cdlora", tags={"cdlora.mode": "on"}) as site:
        await site.network.join()
        redis = (*site.access, "--source", "redis", "--chirpstack-redis-url", chirpstack.redis_url)
        for _ in range(5):
            await site.network.round()
        found = await doctor(*redis)
        assert says(found["streams"], "fail", "device_event_log_max_history = 100000"), found
        assert says(found["tags"], "warn", "application 'Virtual fleet'", "one of observe")
        await asyncio.sleep(1)  # Redis gives a connection's age in whole seconds.
        chirpstack.config = {"monitoring": LONG_STREAMS}
        chirpstack.restart()
        assert says((await doctor(*redis))["streams"], "unknown", "run this again later")
        found = await doctor(*redis, "--chirpstack-key-prefix", "other:")
        assert says(found["streams"], "fail", "--chirpstack-key-prefix")

        monkeypatch.setattr("ns_plugin.doctor.streams.REPLAY_S", 1.5)
        chirpstack.plugins = []
        chirpstack.config = {"monitoring": {"per_device_frame_log_max_history": 0}}
        chirpstack.restart()
        chirpstack.redis().flushall()
        await site.network.round()
        found = await doctor(*site.access)
        assert says(found["plugin"], "fail", "not loaded", "plugin --install")
        assert says(found["profiles"], "fail", "NO ADR")
        assert says(found["streams"], "fail", "per_device_frame_log_max_history = 10")

    chirpstack.plugins = [plugin_source().replace("(plugin v", "(plugin v0.")]
    chirpstack.restart()
    async with Console(chirpstack.server, chirpstack.api_key) as site.console:
        profile = await site.profile()
        profile.adr_algorithm_id, profile.region = "default", common.ISM2400
        await site.console.profiles.Update(api.UpdateDeviceProfileRequest(device_profile=profile))
    found = await doctor(*redis)
    assert says(found["plugin"], "fail", "(plugin v0.", "plugin --install")
    assert says(found["profiles"], "warn", "cdlora mode centralized")
    assert says(found["region"], "warn", "ISM2400")


@in_loop
async def test_a_version_that_cannot_be_told_is_not_guessed(doctor, monkeypatch):
    async with StandIn() as server:
        access = ("--server", server.server, "--api-key", server.api_key)
        assert says((await doctor(*access))["version"], "unknown", "chirpstack --version")

        async def schema_of_4_5(_):
            return {"Device.dev_eui", "DeviceProfile.is_relay"}

        monkeypatch.setattr(version, "_fields", schema_of_4_5)
        assert says((await doctor(*access))["version"], "fail", "older than 4.6")


@in_loop
async def test_a_stream_that_has_grown_past_the_stock_limit_no_longer_fails(
    doctor, redis_server, monkeypatch
):
    monkeypatch.setattr("ns_plugin.doctor.trimming.WATCH_S", 0)
    async with StandIn() as server, open_site(server, 1) as site:
        await site.network.join()
        await site.network.round()
        with redis_server.client() as streams:
            for limit, result in ((10, "fail"), (100_000, "unknown")):
                for key in ("device:stream:event", "device:stream:frame") * 40:
                    streams.xadd(key, {"up": bytes(300)}, maxlen=limit)
                found = await doctor(
                    *site.access, "--source", "redis", "--chirpstack-redis-url", redis_server.url
                )
                assert says(found["streams"], result), found


def test_a_profile_does_not_hide_another_tenants_of_the_same_name():
    profiles = [api.DeviceProfile(id=name, name="Default", region=name) for name in ("ISM2400", "EU868")]
    members = [Member("", "", profile.id, {}) for profile in profiles]
    assert "'Default' (ISM2400)" in check_regions(profiles, members).detail


@in_loop
async def test_state(doctor, tmp_path, nowhere):
    async def state(*arguments):
        return (await doctor("--server", nowhere, *arguments))["state"]

    (tmp_path / "file").touch()
    assert says(await state("--data-dir", tmp_path / "file/below"), "fail", "--data-dir")
    assert says(await state("--data-dir", "~.local"), "fail", "--data-dir")
    assert says(await state("--redis-url", f"redis://:hush@{nowhere}"), "fail", "--redis-url")
    with RedisServer() as server, server.client() as redis:
        url = ("--redis-url", server.url)
        assert says(await state(*url), "warn", "appendonly yes")
        redis.config_set("save", "3600 1")
        assert says(await state(*url), "ok", "snapshots")
        redis.config_set("appendonly", "yes")
        assert says(await state(*url), "ok", "every change")
        redis.config_set("maxmemory", "1gb", "maxmemory-policy", "allkeys-lru")
        assert says(await state(*url), "warn", "noeviction")
        assert redis.dbsize() == 0


@in_loop
async def test_the_running_service(doctor, cdlora, redis_server):
    async with operated(cdlora, redis_server, 1) as site:
        assert says((await doctor(*site.access))["service"], "ok")
        await cdlora.text("pause")
        assert says((await doctor(*site.access))["service"], "warn", "cdlora resume")
