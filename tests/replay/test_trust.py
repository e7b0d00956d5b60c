"""Advice agrees with what the log measured, and spends nothing on what it cannot explain."""

import json
import random
from math import log10
from pathlib import Path

import pytest

from ns_plugin.core.options import Options
from ns_plugin.replay import summary
from tests.replay.samples import CHANNELS, EUI, as_helium, as_v3, fading_link, join, lines, up


def only(answer):
    (device,) = answer["devices"]
    return device, " ".join(summary.findings(device))


@pytest.mark.parametrize(("share", "snr", "seed"), [(0.5, 12, 1), (0.2, 9, 2), (0.7, 6, 3)])
def test_loss_that_signal_does_not_explain_is_named_and_nothing_is_spent_on_it(read, share, snr, seed):
    rng = random.Random(seed)
    log = [up(n, snr=snr + rng.randint(-6, 6) / 4) for n in range(300) if rng.random() > share]
    device, said = only(read(log))
    assert (device.advice.nb_trans, device.advice.dr, device.to_reach_target) == (1, 5, None)
    assert device.advice.predicted_mj_per_frame <= device.current.predicted_mj_per_frame
    assert device.current.predicted_pdr == pytest.approx(device.pdr, abs=0.08)
    assert device.unexplained_loss == pytest.approx(share, rel=0.25)
    assert "Signal, channels and load do not explain" in said
    assert "move it" not in said


@pytest.mark.parametrize(("mean_db", "dr", "seed"), [(-1, 5, 1), (3, 5, 1), (0, 5, 2), (-6, 3, 3)])
def test_nothing_is_spent_either_where_a_little_of_the_loss_is_fading(read, mean_db, dr, seed):
    rng = random.Random(seed)
    device, _ = only(read([event for event in fading_link(mean_db, dr=dr) if rng.random() > 0.5]))
    assert (device.advice.dr >= dr, device.advice.nb_trans) == (True, 1)
    assert device.unexplained_loss == pytest.approx(0.5, abs=0.12)
    assert device.current.predicted_pdr == pytest.approx(device.recent_pdr, abs=0.1)


@pytest.mark.parametrize("mean_db", [-8, -5, -1])
def test_loss_from_rayleigh_fading_is_put_down_to_signal(read, mean_db):
    rng = random.Random(1)
    readings = [round(4 * (mean_db + 10 * log10(rng.expovariate(1)))) / 4 for _ in range(500)]
    device, said = only(read([up(n, snr=snr) for n, snr in enumerate(readings) if snr >= -7.5]))
    assert device.advice.predicted_pdr > device.pdr + 0.1
    assert "do not explain" not in said


def test_loss_on_dead_channels_is_explained_and_answered_with_repeats(read):
    rng = random.Random(1)
    log = [up(n, hz=hz, snr=8) for n in range(500) if (hz := rng.choice(CHANNELS)) not in CHANNELS[:2]]
    device, said = only(read(log))
    assert (device.advice.dr, device.advice.nb_trans > 1) == (5, True)
    assert "do not explain" not in said


def test_many_gateways_that_lose_nothing_between_them_need_no_repeats(read):
    rng = random.Random(1)

    def heard():
        gateways = rng.sample(range(12), rng.randint(2, 6))
        return [{"gatewayId": f"{g:016x}", "rssi": -115, "snr": rng.gauss(-7, 1.5)} for g in gateways]

    device, _ = only(read([up(n, dr=0, rxInfo=heard()) for n in range(300)]))
    assert device.current.predicted_pdr > 0.95
    assert (device.recent_pdr, device.advice.nb_trans) == (1, 1)


def test_a_device_that_meets_the_target_is_not_advised_far_under_it_nor_blamed(read):
    device, said = only(read(fading_link(-13.5, dr=0)))
    assert device.pdr > 0.97
    assert device.current.predicted_pdr == pytest.approx(device.recent_pdr, abs=0.04)
    assert device.advice.predicted_pdr > 0.9
    assert "move it" not in said


@pytest.mark.parametrize("mean_db", [-9, -12, -15, -17])
def test_advice_short_of_the_target_comes_with_the_cheapest_setting_that_reaches_it(read, mean_db):
    device, said = only(read(fading_link(mean_db, dr=0), options=Options(target_pdr=0.96)))
    enough = device.to_reach_target
    if device.advice.predicted_pdr >= 0.955:
        assert enough is None
    elif enough is None:
        assert "No setting reaches the target" in said
    else:
        assert enough.predicted_pdr >= 0.955
        assert f"reaches it is {summary.setting_text(enough)}: " in said
        assert ("mAh a year" in said, "move it" in said) == (True, False)


def test_the_place_is_blamed_only_where_no_setting_would_do(read):
    assert "move it" in only(read(fading_link(-21, dr=0)))[1]
    _, said = only(read(fading_link(-8, tags={"cdlora.min_dr": "5", "cdlora.max_nb_trans": "1"})))
    assert ("within the limits of its tags" in said, "move it" in said) == (True, False)
    _, said = only(read([up(n, snr=10) for n in range(300) if n % 100 > 40]))
    assert "move it" not in said


def test_the_end_of_the_log_is_told_apart_from_all_of_it(read):
    answer = read([up(n) for n in range(900) if n >= 600 or n % 2])
    device, said = only(answer)
    assert (round(device.pdr, 2), device.recent_pdr) == (0.67, 1)
    assert "Of its last 300 frames 100% arrived, against 67% over the whole log." in said
    measured, predicted, _ = summary.headline(answer["devices"])
    assert ("whole log" in measured, "end of the log" in predicted) == (True, True)


def test_the_battery_cost_is_per_year_where_the_log_has_times(read):
    now = only(read([up(n) for n in range(50)]))[0].current
    frames_a_year = 365.25 * 86_400 / 600
    assert now.predicted_mah_per_year == pytest.approx(
        now.predicted_mj_per_frame / 3.3 / 3600 * frames_a_year
    )
    answer = read([as_v3(up(n)) for n in range(50)])
    assert answer["devices"][0].current.predicted_mah_per_year is None
    assert summary.table(answer["devices"], wide=False).columns[-1] == "mJ a frame"


def test_each_try_of_a_frame_counts_once_however_late(read):
    log = [as_helium(up(n, 600 * n + late, hz=CHANNELS[0])) for n in range(40) for late in (0, 200, 500)]
    device, _ = only(read(log))
    assert (device.received, device.repeats) == (40, 80)
    assert "3 uplinks all have one frame counter" in only(read(log[:3]))[1]


@pytest.mark.parametrize(
    ("means_db", "lost"),
    [
        pytest.param([-7, -6, 0, -5, 4], (), id="a level that wanders"),
        pytest.param([4] * 5, range(100, 190), id="one long gap"),
        pytest.param([4] * 5, [n for n in range(300) if n % 60 > 45], id="short gaps"),
        pytest.param([-4] * 5, (), id="steady"),
    ],
)
def test_the_prediction_for_the_setting_in_use_is_what_was_measured(read, means_db, lost):
    rng = random.Random(4)
    readings = [round(4 * rng.gauss(means_db[n // 60], 3)) / 4 for n in range(300)]
    device, said = only(read([up(n, snr=x) for n, x in enumerate(readings) if x >= -7.5 and n not in lost]))
    assert device.current.predicted_pdr == pytest.approx(device.recent_pdr, abs=0.05)
    assert "move it" not in said


def test_a_link_that_arrives_whole_at_the_floor_is_predicted_to(read):
    rng = random.Random(1)
    device, _ = only(read([up(n, snr=round(4 * rng.gauss(-7, 1.5)) / 4) for n in range(400)]))
    assert (device.current.predicted_pdr > 0.95, device.advice.nb_trans) == (True, 1)


def test_a_link_that_has_just_got_worse_is_not_averaged_away(read):
    rng = random.Random(1)
    readings = [round(4 * rng.gauss(6 if n < 360 else -8, 2)) / 4 for n in range(400)]
    device, _ = only(read([up(n, snr=snr) for n, snr in enumerate(readings) if snr >= -7.5]))
    assert device.advice.dr < 5


def test_a_few_frames_that_all_arrived_are_no_reason_to_spend_more(read):
    device, _ = only(read([up(n, snr=-3) for n in range(4)]))
    assert (device.advice.dr, device.advice.nb_trans, device.to_reach_target) == (5, 1, None)


@pytest.mark.parametrize("by", ["tag", "flag"])
def test_a_margin_and_a_battery_budget_bind_the_advice(cdlora, by):
    def advice(mean_db, convert=dict, **limits):
        tags = {f"cdlora.{name}": str(value) for name, value in limits.items() if by == "tag"}
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in limits.items() if by == "flag"]
        Path("a.log").write_text(lines(map(convert, fading_link(mean_db, 150, tags=tags))))
        return json.loads(cdlora("replay", "a.log", "--json", *flags).out)["devices"][0]["advice"]

    assert advice(3)["sf"] == 7
    assert advice(3, margin_db=17)["sf"] >= 10
    assert advice(-7, battery_mah_per_year=100)["predicted_mah_per_year"] <= 100
    assert advice(-7)["predicted_mah_per_year"] > 100
    assert advice(-7, as_v3, battery_mah_per_year=100) == advice(-7, as_v3)


def test_a_join_at_the_end_of_the_log_leaves_the_advice_as_it_was(read):
    log = fading_link(-8)
    before, after = (only(read(events))[0] for events in (log, [*log, join(600 * 400, "0a0b0c0d")]))
    assert (after.current, after.advice) == (before.current, before.advice)


def test_advice_that_delivers_less_to_keep_a_limit_says_so(read):
    device, said = only(read([up(n, 60 * n, dr=0, snr=-14 + n % 5) for n in range(100)]))
    assert device.advice.dr > 0
    assert "Its present setting breaks the duty cycle" in said
    assert "breaks its min_dr" in only(read(fading_link(0, 50, dr=0, tags={"cdlora.min_dr": "3"})))[1]


def test_old_gaps_in_the_log_do_not_call_for_a_slow_rate(read):
    device, _ = only(read([up(n, snr=8) for n in range(700) if n > 380 or n % 60 < 20]))
    assert (device.recent_pdr, device.current.predicted_pdr > 0.97) == (1, True)
    assert (device.advice.dr, device.to_reach_target) == (5, None)


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_weak_device_is_not_promised_the_frames_that_strong_ones_lose_too(read, share):
    rng = random.Random(1)
    strong = [event for n in range(4) for event in fading_link(9, frames=200, eui=f"{n + 1:016x}")]
    log = [event for event in strong + fading_link(-7.5, frames=200) if rng.random() >= share]
    weak = read(log)["devices"][0]
    assert (weak.dev_eui, weak.advice.dr < 5) == (EUI, True)
    assert weak.current.predicted_pdr == pytest.approx(weak.recent_pdr, abs=0.07)
    assert weak.advice.predicted_pdr == pytest.approx(1 - share, abs=0.12)


def test_a_link_at_the_floor_is_not_said_to_lose_frames_for_no_reason(read):
    for seed in range(8):
        rng = random.Random(seed)
        readings = [round(4 * rng.gauss(-13.5, 6)) / 4 for _ in range(200)]
        device, said = only(read([up(n, dr=3, snr=snr) for n, snr in enumerate(readings) if snr >= -12.5]))
        assert (device.advice.dr < 3, "do not explain" in said) == (True, False), seed


def test_weak_channels_may_outnumber_the_others(read):
    rng = random.Random(1)
    kept = dict(zip(CHANNELS, (1, 1, 0.3, 0.04, 0.04, 0.04, 0.04, 0.04), strict=True))
    log = [up(n, hz=hz, snr=8) for n in range(2000) if rng.random() < kept[hz := rng.choice(CHANNELS)]]
    device, said = only(read(log))
    assert device.current.predicted_pdr == pytest.approx(device.recent_pdr, abs=0.07)
    assert device.advice.nb_trans > 1
    assert "do not explain" not in said


def test_no_more_loss_is_called_unexplained_than_was_measured(read):
    device, said = only(read([up(n) for n in range(1, 40) if n not in (5, 9, 20)]))
    assert device.unexplained_loss <= 0.1
    assert "the loss of 8% of its frames" in said
