"""The codec. A real ChirpStack checks it too, in the contract tests."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ns_plugin.core.events import Setting
from ns_plugin.virtual import mac
from ns_plugin.virtual.frames import BadFrame, DataFrame, JoinAccept, JoinRequest, Keys, Kind
from ns_plugin.virtual.plans import EU868, US915
from ns_plugin.virtual.standin.activation import cf_list

KEYS = Keys(bytes(range(16)), bytes(range(16, 32)))
frames = st.builds(
    DataFrame,
    kind=st.sampled_from([kind for kind in Kind if kind > Kind.JoinAccept]),
    dev_addr=st.integers(0, 2**32 - 1),
    f_cnt=st.integers(0, 2**31),
    f_opts=st.binary(max_size=15),
    f_port=st.integers(0, 255),
    payload=st.binary(max_size=200),
    adr=st.booleans(),
    adr_ack_req=st.booleans(),
    ack=st.booleans(),
)


@given(frames, st.integers(0, 65_535))
def test_a_frame_opens_as_it_was_sealed_across_a_counter_wrap(frame, gap):
    assert DataFrame.open(frame.seal(KEYS), KEYS, max(0, frame.f_cnt - gap)) == frame


@given(frames, st.data())
def test_a_flipped_bit_or_a_replay_is_refused(frame, data):
    phy = bytearray(frame.seal(KEYS))
    with pytest.raises(BadFrame):
        DataFrame.open(bytes(phy), KEYS, frame.f_cnt + 1)
    phy[data.draw(st.integers(0, len(phy) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    with pytest.raises(BadFrame):
        DataFrame.open(bytes(phy), KEYS, frame.f_cnt)


@pytest.mark.parametrize("plan", [EU868, US915])
def test_a_join_gives_both_sides_the_same_keys_and_the_device_its_channels(plan):
    app_key, request = KEYS.network, JoinRequest("0102030405060708", 7)
    assert JoinRequest.parse(request.seal(app_key)) == request
    sent = JoinAccept(3, 0x01020304, cf_list(plan))
    assert JoinAccept.open(sent.seal(app_key), app_key) == sent
    with pytest.raises(BadFrame):
        JoinAccept.open(sent.seal(app_key), KEYS.application)
    channels, enabled = mac.parse_cf_list(sent.cf_list, plan.region.default_channels_hz)
    assert tuple(channels[index] for index in sorted(enabled)) == plan.channels_hz


def test_a_us915_block_from_chirpstack_narrows_the_band_to_eight_channels():
    commands = list(mac.split(bytes.fromhex("03210100720321ff000206ff03"), downlink=True))
    assert [cid for cid, _ in commands] == [mac.Cid.LINK_ADR, mac.Cid.LINK_ADR, mac.Cid.DEV_STATUS]
    enabled = set(range(64))
    for _, payload in commands[:2]:
        request = mac.LinkAdrReq.parse(payload)
        enabled = request.applied_to(enabled, range(64))
    assert (request.setting, enabled) == (Setting(2, 1, 2), set(range(8)))
