"""The recorded radio model: which real transmission a simulated one takes."""

import pytest

from ns_plugin.core.regions import REGIONS
from ns_plugin.errors import InputError
from ns_plugin.world.device import EndDevice
from ns_plugin.world.recorded_air import RecordedAir
from ns_plugin.world.recording import RecordedFrame, Recording, SignalReading

A, B = 865_900_000, 866_100_000
GOOD = SignalReading(-110.0, 0.0)


def trace(readings, device="a", sf=7, dbm=14, hz=A):
    """One transmission every 100 s."""
    return [RecordedFrame(device, 5000 + 100 * i, sf, dbm, hz, r) for i, r in enumerate(readings)]


def air_of(*traces, devices=1, channels_hz=(A,), **options):
    return RecordedAir(Recording(f for t in traces for f in t), devices, channels_hz, [7], **options)


def heard(air, time=50, device=0, hz=A, sf=7, dbm=14, repeat=False):
    receptions = air.receive(air.send(device, time, hz, sf, dbm, 0.1, repeat))
    return (receptions[0].rssi, receptions[0].snr) if receptions else None


def numbered(count):
    return [SignalReading(-100.0, float(i)) for i in range(count)]


def test_a_transmission_takes_the_real_one_just_before_or_after_and_the_recording_loops():
    air = air_of(trace(numbered(11)), start=7000)
    for time in (7450, 8450):
        assert {heard(air, time)[1] for _ in range(40)} == {4, 5}


def test_device_rate_power_and_channel_all_have_to_match():
    kinds = [{}, {"device": "b"}, {"sf": 8}, {"dbm": 8}, {"hz": B}, {"device": "b", "hz": B}]
    traces = [trace([reading] * 2, **kind) for reading, kind in zip(numbered(6), kinds, strict=True)]
    air = air_of(*traces, devices=3, channels_hz=(A, B))
    asked = [{}, {"device": 1}, {"sf": 8}, {"dbm": 8}, {"hz": B}, {"device": 2}]
    assert [heard(air, **kind)[1] for kind in asked] == [0, 1, 2, 3, 4, 0]
    assert heard(air, hz=868_100_000) is None


def test_each_repeat_takes_another_real_transmission_nearby():
    air = air_of(trace(numbered(11)))
    for _ in range(20):
        copies = sorted(heard(air, 450, repeat=copy > 0)[1] for copy in range(3))
        assert copies in ([2, 3, 4], [3, 4, 5], [4, 5, 6], [5, 6, 7])


def test_more_repeats_than_real_transmissions_reuse_them():
    air = air_of(trace(numbered(2)))
    assert {heard(air, repeat=copy > 0)[1] for copy in range(15)} == {0, 1}


def test_an_unmeasured_power_has_the_fate_of_the_next_lower_one():
    assert heard(air_of(trace([GOOD] * 2), trace([None] * 2, dbm=8)), dbm=12) is None
    air = air_of(trace([GOOD] * 2), trace([SignalReading(-117.0, -7.0)] * 2, dbm=8))
    assert heard(air, dbm=12) == (-116, -3)
    assert heard(air, dbm=20) == (-106, 0), "no SNR is higher than the highest recorded"


def test_devices_emit_no_less_than_the_lowest_measured_power():
    air, device = air_of(trace([GOOD] * 2, dbm=8)), EndDevice(REGIONS["EU868"])
    air.limit_powers([device])
    assert device.powers_dbm == [14, 14, 12, 10, 8, 8, 8, 8]
    assert heard(air, dbm=6) is None
    with pytest.raises(InputError, match="no lower than 20 dBm"):
        air_of(trace([GOOD] * 2, dbm=20)).limit_powers([device])


def test_a_downlink_fares_as_an_uplink_on_the_best_channel():
    for reading in (GOOD, None):
        air = air_of(trace([reading] * 5 + [GOOD] * 4), trace([None] * 9, hz=B), channels_hz=(B,))
        assert air.reaches_device(air.send(0, 150, B, 7, 2, 0.1), 0, 7, 16, 125_000) == bool(reading)


def test_recorded_channels_are_dealt_out_to_a_plan():
    traces = trace([GOOD] * 2), trace([None] * 2, hz=B)
    air = air_of(*traces, channels_hz=(1, 2, 3, 4), recorded_hz=(A, B))
    assert [bool(heard(air, hz=hz)) for hz in (1, 2, 3, 4)] == [True, False, True, False]
    with pytest.raises(InputError, match="at most 1 channels"):
        air_of(*traces, recorded_hz=(A, B))
    with pytest.raises(InputError, match=r"no transmission at SF7 on 866\.1 MHz"):
        air_of(traces[0], channels_hz=(A, B))
