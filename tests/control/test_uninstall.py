"""The way out, with the service, without it, and behind its back."""

from chirpstack_api import api
from hypothesis import given
from hypothesis import strategies as st

from node_sdk import frames
from ns_plugin.control import journal
from ns_plugin.virtual.sdk import SdkFirmware
from tests.control.rig import PROFILE, open_site, operated
from tests.support.aio import in_loop, until
from tests.support.service import running

OWN_TAGS = {"CDLORA.Mode": "Observe", "cdlora.target_pdr": "0.9", "owner": 'Zoë "Z"'}


async def steer_everything(cdlora, site):
    """Returns the records from before."""
    await site.console.edit_device(site.euis[0], tags=OWN_TAGS, variables={"token": "ü s"})
    before = await site.records()
    await cdlora.text("mode", "centralized", "--all", "--percent", 30)
    await cdlora.text("mode", "centralized", "-p", PROFILE)
    await cdlora.text("mode", "hybrid", "-d", site.euis[0])
    await cdlora.text("mode", "centralized", "-d", site.euis[0])
    await site.play(4)
    assert await site.with_variable() == set(site.euis)
    return before


@in_loop
async def test_through_the_service_which_then_stays_out(cdlora, redis_server):
    async with operated(cdlora, redis_server, 12, tags={"cdlora.mode": "observe"}) as site:
        before = await steer_everything(cdlora, site)
        steered = await site.records()
        assert "12 devices" in await cdlora.text("uninstall", "--dry-run")
        assert await site.records() == steered and not (await cdlora.json("status"))["paused"]

        report = await cdlora.json("uninstall")
        assert {change["field"] for change in report["changes"]} >= {"ADR algorithm", "variable cdlora"}
        assert await site.records() == before and report["warnings"] == []
        await site.play(6)
        assert await site.records() == before
        assert "steering is paused" in await cdlora.text("mode", "centralized", "--all", "--dry-run")


@in_loop
async def test_a_service_that_cannot_be_reached_does_not_undo_it(cdlora, redis_server, nowhere):
    async with operated(cdlora, redis_server, settings={"discovery_s": 0.1, "lease_frames": 4}) as site:
        before = await steer_everything(cdlora, site)
        assert "with --server and --api-key" in await cdlora.refusal("uninstall", "--control", nowhere)
        report = await cdlora.json("uninstall", *site.access, "--control", nowhere, "--discovery-s", 0.1)
        assert "not paused" in report["warnings"][0] and not (await cdlora.json("status"))["paused"]
        await site.play(6)
        assert await site.records() == before


@in_loop
async def test_a_stopped_service_does_not_write_its_backlog_later(cdlora, redis_server, nowhere, monkeypatch):
    monkeypatch.setattr("ns_plugin.control.uninstall.NOTICE_S", 0)
    monkeypatch.setattr("ns_plugin.control.uninstall.PAUSE_S", 0)
    async with operated(cdlora, redis_server) as site:
        before = await steer_everything(cdlora, site)
        site.service.stop()
        await until(lambda: site.service.fault == "stopping" and not site.service.replica.runners)
        redis_server.client().hset("cdlora:{0}:outbox", f"variable:{site.euis[1]}", "v1 0 0 9 9")
        state = ("--redis-url", redis_server.url, "--discovery-s", 0.1)
        await cdlora.text("uninstall", *site.access, "--control", nowhere, *state)
        async with running(site.server, redis_server.url, source="redis", poll_s=0.02) as site.service:
            await site.play(2)
            assert site.service.total("paused") == 1
        assert await site.records() == before


@in_loop
async def test_on_a_real_chirpstack_with_a_tenants_key_and_no_state(
    cdlora, chirpstack, redis_server, monkeypatch
):
    monkeypatch.setattr("ns_plugin.control.uninstall.NOTICE_S", 0)
    async with open_site(chirpstack, 3) as site:
        profile = await site.profile()
        profile.MergeFrom(
            api.DeviceProfile(payload_codec_script="// ü", supports_class_c=True, tags={"a": "b"})
        )
        await site.console.profiles.Update(api.UpdateDeviceProfileRequest(device_profile=profile))
        tenant = site.ids.tenant_id
        key, read_only = chirpstack.tenant_key(tenant), chirpstack.tenant_key(tenant, read_only=True)
        settings = {"api_key": key, "tenant_id": tenant, "source": "redis", "poll_s": 0.02}
        async with running(chirpstack, redis_server.url, **settings) as site.service:
            cdlora.aim_at(site.service)
            await site.network.join()
            before = await steer_everything(cdlora, site)
        redis_server.stop()

        command = ("uninstall", "--server", chirpstack.server, "--tenant-id", tenant, "--discovery-s", 0.1)
        command += ("--redis-url", redis_server.url)
        if chirpstack.minor >= 19:  # The first release that we can tell has read-only keys.
            refusal = await cdlora.refusal(*command, "--api-key", read_only)
            assert f"may not change profile '{PROFILE}'" in refusal
        await cdlora.text(*command, "--api-key", key)
        assert await site.records() == before
        assert "nothing to take out" in await cdlora.text(*command, "--api-key", key)


@in_loop
async def test_sdk_devices_are_returned_to_their_own_mode(cdlora, redis_server):
    async with operated(cdlora, redis_server, 2, firmware=lambda _: SdkFirmware()) as site:
        await site.play(3)
        await cdlora.text("mode", "hybrid", "--all")
        await site.play(1)
        assert "centralized > hybrid" in await cdlora.text("devices")
        await site.play(6)
        assert "chooses each uplink's setting itself" in await cdlora.text("device", site.euis[0])
        nodes = [device.firmware.node for device in site.network.devices]
        assert [node.status.mode for node in nodes] == [frames.HYBRID] * 2

        assert "2 SDK devices" in await cdlora.text("uninstall")
        site.service.stop()
        await site.network.round()
        await site.network.round()
        assert [node.status.mode for node in nodes] == [frames.CENTRALIZED] * 2
        assert [await site.console.queue(dev_eui) for dev_eui in site.euis] == [[], []]


KEYS = st.sampled_from(["cdlora.mode", "CDLORA.MODE", " cdlora.mode", "cdlora.default-mode", "floor"])
EDITS = st.tuples(
    st.sampled_from(["cdlora.mode", "cdlora.default_mode"]), st.none() | st.sampled_from(["a", ""])
)


@given(st.dictionaries(KEYS, st.sampled_from(["a", "", 'ü"\\'])), st.lists(EDITS, max_size=5))
def test_any_edits_can_be_taken_back(tags, edits):
    record = api.Application(tags=tags)
    for name, value in edits:
        journal.set_tag(record, name, value)
        assert record.tags.get(name) == value
    journal.restore(record)
    assert record.tags == tags


def test_a_garbled_note_cannot_touch_the_operators_other_tags():
    for note in ('{"floor": null}', "{", "[1]"):
        record = api.Application(tags={"floor": "2", "cdlora.undo": note})
        journal.restore(record)
        assert record.tags == {"floor": "2"}
