"""The radio channel and the gateways, against figures worked out by hand."""

from statistics import NormalDist

import numpy as np
import pytest

from ns_plugin.core.regions import REGIONS
from ns_plugin.world.air import Air, Physics, gateway_channels
from ns_plugin.world.gateways import Gateways

EU868 = REGIONS["EU868"]
CHANNELS = gateway_channels(EU868)
HZ = CHANNELS[0]
#: The power that arrives from 1,000 m at the level of the noise.
EVEN_DBM = 128.95 - 117


def still_air(**physics):
    """Two devices at 1,000 m, with nothing left to chance."""
    air = Air(Physics(**{"noise_jitter_db": 0} | physics), 2, CHANNELS)
    air.positions[:] = 1000
    air.refresh()
    return air


def send(air, snr, *, device=0, start=0.0, hz=HZ, sf=7):
    return air.send(device, start, hz, sf, EVEN_DBM + snr, 1.0)


def test_loss_follows_log_distance():
    air = still_air()
    air.positions[1] = 10_000j
    air.refresh()
    assert [loss[0][0] for loss in air.loss_db] == pytest.approx([128.95, 152.15])


def test_devices_fill_the_disc_and_gateways_ring_it():
    air = Air(Physics(gateways=3, radius_m=2000), 4000, CHANNELS[:1])
    assert np.mean(np.abs(air.positions) < 1000) == pytest.approx(0.25, abs=0.02)
    assert np.abs(air.gateway_positions) == pytest.approx([1000] * 3)


@pytest.mark.parametrize(
    ("model", "sf", "least_snr"),
    [("field", 7, -7.5), ("field", 12, -20), ("paper", 7, -6), ("paper", 11, -16)],
)
def test_the_weakest_packet_that_is_heard(model, sf, least_snr):
    air = still_air(model=model)
    assert air.receive(send(air, least_snr + 0.1, sf=sf))
    assert not air.receive(send(air, least_snr - 0.1, sf=sf, start=5))


@pytest.mark.parametrize(
    ("second", "heard"),
    [
        pytest.param({"snr": 5.9}, (False, False), id="both die"),
        pytest.param({"snr": 6.1}, (False, True), id="capture"),
        pytest.param({"snr": 0, "start": 1.0}, (True, True), id="later"),
        pytest.param({"snr": 0, "hz": CHANNELS[1]}, (True, True), id="other channel"),
        pytest.param({"snr": 6, "sf": 8}, (True, True), id="other SF"),
        pytest.param({"snr": 7, "sf": 8}, (False, True), id="other SF drowns it"),
        pytest.param({"snr": 9, "hz": 869_900_000}, (True, False), id="nobody listens"),
    ],
)
def test_overlaps(second, heard):
    air = still_air()
    packets = send(air, 0), send(air, **{"device": 1, "start": 0.5} | second)
    assert tuple(bool(air.receive(packet)) for packet in packets) == heard


@pytest.mark.parametrize(
    ("physics", "share"),
    [({"fading_db": 4}, NormalDist().cdf(5 / 4)), ({"rayleigh": True}, np.exp(-(10**-0.5)))],
)
def test_delivery_with_5_db_in_hand(physics, share):
    air = still_air(**physics)
    arrived = [bool(air.receive(send(air, -2.5, start=2 * n))) for n in range(5000)]
    assert np.mean(arrived) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize(("model", "reported"), [("field", 12), ("paper", 30)])
def test_reported_snr_saturates_in_the_field(model, reported):
    air = still_air(model=model)
    (reception,) = air.receive(send(air, 30))
    assert (reception.snr, reception.rssi) == pytest.approx((reported, -87))


def test_slow_fading_keeps_its_spread_and_forgets_with_its_time_constant():
    air = Air(Physics(path_loss_exponent=0, slow_fading_db=4, slow_fading_hours=6), 4000, CHANNELS[:1])
    before = np.ravel(air.loss_db)
    air.drift(6 * 3600)
    assert np.std(air.loss_db) == pytest.approx(4, abs=0.15)
    assert np.corrcoef(before, np.ravel(air.loss_db))[0, 1] == pytest.approx(1 / np.e, abs=0.05)


def test_a_gateway_is_deaf_while_it_answers_and_dumb_when_offline():
    air = still_air()
    gateways, packet = Gateways(air, EU868), send(air, 0)
    receptions = air.receive(packet)
    sent = gateways.send(packet, receptions, 17)
    assert (sent.window, sent.start, sent.heard) == (1, 2.0, True)
    assert not air.receive(send(air, 10, start=1.5, hz=CHANNELS[4]))
    air.offline = {0}
    packet = send(air, 10, start=9)
    assert not air.receive(packet)
    assert gateways.send(packet, receptions, 17) is None


@pytest.mark.parametrize(("rule", "first_windows"), [("hourly", [1, 1, 1]), ("off-time", [1, 2, None])])
def test_a_busy_gateway_keeps_to_its_duty_cycle(rule, first_windows):
    air = still_air(duty_cycle=rule)
    gateways = Gateways(air, EU868)
    sent = [gateways.send_from(air.gateway_ids[0], send(air, 0, start=5 * n, sf=12), 17) for n in range(720)]
    assert [each and each.window for each in sent[:3]] == first_windows
    for window, allowed_s in ((1, 36), (2, 360)):
        spent_s = sum(each.airtime_s for each in sent if each and each.window == window)
        assert 0.7 * allowed_s < spent_s < allowed_s + 1.2
