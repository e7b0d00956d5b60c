"""What we decode from a real ChirpStack's logs beyond LinkADR: dwell time, slow downlinks and relays."""

import pytest
from chirpstack_api import gw

from ns_plugin.chirpstack import event_log, frame_log
from ns_plugin.chirpstack.entries import UplinkFrame
from ns_plugin.core.events import Downlink, Setting
from ns_plugin.core.radio import airtime_s
from ns_plugin.core.regions import REGIONS
from ns_plugin.virtual.device import Message
from ns_plugin.virtual.plans import Plan
from tests.support.aio import in_loop, until
from tests.support.bench import open_bench, take
from tests.support.chirpstack import LONG_STREAMS, ChirpStack
from tests.support.records import edit
from tests.support.service import play, running

AS923 = Plan(REGIONS["AS923"], "as923")


async def logged(bench, dev_eui=None):
    """A device's data frames, which must be the same from Redis and over gRPC, as far as gRPC replays."""
    bench.dev_eui = dev_eui = dev_eui or bench.dev_eui
    stored = [field for _, fields in await bench.redis.xrange(bench.frame_stream) for field in fields.items()]
    ours = [frame_log.from_protobuf(*field, 0) for field in stored if dev_eui.encode() in field[1]]
    items = await take(bench.follow("StreamDeviceFrames"), len(ours))
    assert [frame_log.from_log_item(dev_eui, item, 0) for item in items] == ours
    return [entry.event for entry in ours if entry]


@in_loop
async def test_dwell_time_follows_tx_param_setup(tmp_path, redis_server):
    region = {"rx2_dr": 2, "rx2_frequency": 923_200_000, "uplink_max_eirp": 16}
    chirpstack = ChirpStack(tmp_path, {"monitoring": LONG_STREAMS}, region=region)
    chirpstack.plans = [AS923]
    with chirpstack:
        for limited in (True, False):
            chirpstack.region["uplink_dwell_time_400ms"] = limited
            chirpstack.restart()
            async with open_bench(chirpstack, AS923) as bench:
                async with running(chirpstack, redis_server.url, source="redis") as service:
                    await play(bench.network, service, 3)
                    device = (await service.store.record(bench.dev_eui)).device
                frames = await logged(bench)
            asked = [frame.dwell_limited for frame in frames if isinstance(frame, Downlink)]
            answered = [frame.mac.tx_param_answer for frame in frames if isinstance(frame, UplinkFrame)]
            assert (asked, answered) == ([limited, None, None], [False, True, False])
            assert (device.session.dwell_limited, device.session.dwell_request) == (limited, None)


@in_loop
async def test_a_downlink_in_rx2_or_to_class_c_has_the_airtime_of_sf12(real):
    async with open_bench(real) as bench:
        await edit(real, "profile", bench.site.profile_id, supports_class_c=True)
        bench.device.reboot()
        await bench.network.join()
        bench.device.mac.setting = Setting(5, 0, 1)
        await bench.direct(Setting(5, 2, 1))
        publish = bench._backhaul._publish

        def busy_in_rx1(gateway_id, event, message):
            if event == "ack":
                message.items.insert(0, gw.DownlinkTxAckItem(status=gw.COLLISION_PACKET))
            publish(gateway_id, event, message)

        bench._backhaul._publish = busy_in_rx1
        await bench.send()
        bench._backhaul._publish = publish
        await bench.send()
        await bench.console.enqueue(bench.dev_eui, 9, b"hello")

        async def downlinks():
            found = [frame for frame in await logged(bench) if isinstance(frame, Downlink)]
            return len(found) == 3 and found

        in_rx2, in_rx1, to_class_c = await until(downlinks, every=0.5)
    assert (in_rx2.request, round(1000 * in_rx2.airtime_s)) == (Setting(5, 2, 1), 1155)
    assert in_rx1.airtime_s < 0.05
    assert to_class_c.airtime_s == pytest.approx(airtime_s(12, 13 + 5, crc=False))


@in_loop
async def test_a_relays_uplink_shows_its_port_and_no_payload(server):
    async with open_bench(server, devices=2) as bench:
        relay, behind = bench.network.devices
        await edit(bench.server, "profile", bench.site.profile_id, is_relay=True)
        # ForwardUplinkReq: the relay's reception at DR0, the frequency, and the frame itself.
        forwarded = bytes(3) + (8_681_000).to_bytes(3, "little") + behind.next_frame()
        relay.firmware.message = Message(forwarded, f_port=226, confirmed=True)
        await bench.network.round([relay])
        _, item = await take(bench.follow("StreamDeviceEvents"), 2)
        uplink = event_log.from_log_item(item, 0, False).event
        assert (uplink.f_port, uplink.payload_size, uplink.unsupported) == (226, 0, "")
        if hasattr(bench.server, "sql"):  # The stand-in does not open the frame inside.

            async def answered():
                return [frame for frame in await logged(bench) if isinstance(frame, Downlink)]

            (downlink,) = await until(answered, every=0.5)
            assert downlink.airtime_s >= airtime_s(12, 13 + 12, crc=False)
