"""The event log and the frame log, over gRPC and in Redis."""

import json
import re

import pytest
from chirpstack_api import api, integration, stream
from google.protobuf.json_format import MessageToDict

from ns_plugin.core.events import Setting
from ns_plugin.virtual.device import Message
from ns_plugin.virtual.plans import EU868, US915
from tests.support.aio import in_loop, until
from tests.support.bench import open_bench, take
from tests.support.chirpstack import ChirpStack

EVENTS, FRAMES = "StreamDeviceEvents", "StreamDeviceFrames"
EVENT_TYPES = {
    b"up": integration.UplinkEvent,
    b"join": integration.JoinEvent,
    b"txack": integration.TxAckEvent,
    b"log": integration.LogEvent,
}
FRAME_TYPES = {b"up": stream.UplinkFrameLog, b"down": stream.DownlinkFrameLog}
#: Keys whose values differ from run to run: identifiers, times, and whatever is encrypted.
_VARYING = re.compile(r"(?i).*(id|eui|addr|time)|devicename|mic|phypayload")


def masked(value, key=""):
    if _VARYING.fullmatch(key) and key != "regionConfigId":
        return type(value).__name__, bool(value)
    if isinstance(value, dict):
        return {key: masked(item, key) for key, item in value.items()}
    if key in ("payload", "frm_payload") and isinstance(value, str):
        return len(value)
    return list(map(masked, value)) if isinstance(value, list) else value


async def redis_entries(bench, key, types):
    entries = [entry for _, fields in await bench.redis.xrange(key) for entry in fields.items()]
    messages = [(kind, types[kind].FromString(data)) for kind, data in entries]
    return [(kind, m) for kind, m in messages if getattr(m, "device_info", m).dev_eui == bench.dev_eui]


async def transcript(server, plan):
    """Both logs in both forms, for a join, a command, a queued item, LinkChecks and an ADRACKReq."""
    async with open_bench(server, plan) as bench:
        events, frames = bench.follow(EVENTS), bench.follow(FRAMES)
        items = await take(events, 1) + await take(frames, 2)
        await bench.direct(Setting(2, 1, 1))
        await bench.console.enqueue(bench.dev_eui, 9, b"hello")
        bench.device.firmware.message = Message(confirmed=True, link_check=True)
        await bench.send(2)
        bench.device.firmware.message = Message(confirmed=True)
        items += await take(events, 3) + await take(frames, 4)
        bench.fall_silent()
        await bench.send(3)
        items += await take(events, 3) + await take(frames, 6)
        entries = await redis_entries(bench, "device:stream:event", EVENT_TYPES)
        entries += await redis_entries(bench, "device:stream:frame", FRAME_TYPES)
    assert all(re.fullmatch(r"\d{13}-\d+", item.id) and item.time.seconds for item in items)
    return [
        *((item.description, masked(dict(item.properties)), masked(json.loads(item.body))) for item in items),
        *((kind, masked(MessageToDict(message))) for kind, message in entries),
    ]


@pytest.mark.parametrize("plan", [EU868, US915], ids=lambda plan: plan.region.name)
@in_loop
async def test_the_stand_in_logs_exactly_what_the_real_server_logs(real, twin, plan):
    for ours, theirs in zip(await transcript(twin, plan), await transcript(real, plan), strict=True):
        assert ours == theirs


@in_loop
async def test_each_connection_replays_the_history_and_then_goes_live(server):
    async with open_bench(server) as bench:
        await bench.send(2)
        first = await take(bench.follow(EVENTS), 3)
        again = bench.follow(EVENTS)
        assert [item.id for item in await take(again, 3)] == [item.id for item in first]
        await bench.send()
        assert (await take(again, 1))[0].properties["FCnt"] == "2"


@in_loop
async def test_only_the_frame_log_shows_the_answer_and_nothing_shows_the_power(server):
    async with open_bench(server) as bench:
        await bench.direct(Setting(3, 2, 1))
        await bench.send(2)
        event, frame = (await take(bench.follow(EVENTS), 3))[-1], (await take(bench.follow(FRAMES), 5))[-1]
    assert not re.search("(?i)power|LinkADR", event.body)
    body = json.loads(frame.body)
    assert "power" not in body["tx_info"]
    accepted = {"ch_mask_ack": True, "dr_ack": True, "tx_power_ack": True}
    assert body["phy_payload"]["payload"]["fhdr"]["f_opts"] == [{"LinkADRAns": accepted}]


@in_loop
async def test_an_event_spells_out_its_own_zeros_but_not_the_gateways(server):
    async with open_bench(server) as bench:
        bench.device.mac.channels_hz = EU868.channels_hz[:1]
        await bench.send()
        event = json.loads((await take(bench.follow(EVENTS), 2))[1].body)
    assert (event["dr"], event["fCnt"]) == (0, 0)
    assert "channel" not in event["rxInfo"][0]


@in_loop
async def test_events_carry_the_tags_of_application_profile_and_device_in_rising_rank(server):
    async with open_bench(server, tags=dict.fromkeys("abc", "application")) as bench:
        profiles = bench.console.profiles
        profile = (await profiles.Get(api.GetDeviceProfileRequest(id=bench.site.profile_id))).device_profile
        profile.tags.update(dict.fromkeys("bc", "profile"))
        await profiles.Update(api.UpdateDeviceProfileRequest(device_profile=profile))
        await bench.console.edit_device(bench.dev_eui, tags={"c": "device"})
        await bench.send()
        event = json.loads((await take(bench.follow(EVENTS), 2))[1].body)
    assert event["deviceInfo"]["tags"] == {"a": "application", "b": "profile", "c": "device"}


@in_loop
async def test_a_repeat_is_a_warning_and_no_uplink(server):
    async with open_bench(server) as bench:
        await bench.direct(None)
        bench.network.gateways.downlink_loss = 1
        bench.device.mac.setting = Setting(0, 0, 2)
        channels, transmit = iter(EU868.channels_hz), bench.device.mac.transmit
        bench.device.mac.transmit = lambda: (next(channels), *transmit()[1:])
        uplinks, exchange = [], bench.exchange
        bench.exchange = lambda uplink: uplinks.append(uplink) or exchange(uplink)
        await bench.send()

        async def warned():
            """A stalled ChirpStack drops an uplink, and the gateway cannot tell that for a repeat."""
            entries = await redis_entries(bench, "device:stream:event", EVENT_TYPES)
            return len(entries) >= 3 or await exchange(uplinks[1])

        await until(warned, every=0.5)
        items = await take(bench.follow(EVENTS), 3)
    assert [item.description for item in items] == ["join", "up", "log"]
    assert dict(items[2].properties) == {"Level": "WARNING", "Code": "UPLINK_F_CNT_RETRANSMISSION"}


@in_loop
async def test_by_default_the_redis_streams_keep_few_entries_and_take_the_key_prefix(tmp_path):
    with ChirpStack(tmp_path, {"redis": {"key_prefix": "site:"}}) as chirpstack:
        async with open_bench(chirpstack) as bench:
            await bench.send(40)
            for key in ("device:stream:event", "device:stream:frame"):
                assert not await bench.redis.exists(key)
                # Redis trims whole blocks of 4 kB.
                assert 10 <= await bench.redis.xlen("site:" + key) < 40
