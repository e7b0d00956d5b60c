"""What holds of the state machine whatever events come, in whatever order."""

from hypothesis import given, settings
from hypothesis import strategies as st

from ns_plugin.core.events import Answer, Blind, Downlink, Join, Mac, Reception, Setting, Uplink
from ns_plugin.core.machine import step
from ns_plugin.core.network import BUDGET_WINDOW_S, Network
from ns_plugin.core.options import POLICIES, Mode, Options
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.state import Device, Fate
from ns_plugin.store.codec import RECORDS, Record

regions = st.sampled_from(list(REGIONS.values()))
options = st.builds(
    Options,
    mode=st.sampled_from([Mode.CENTRALIZED, *Mode]),
    policy=st.sampled_from(POLICIES),
    target_pdr=st.sampled_from([0.5, 0.9, 0.999]),
    max_nb_trans=st.integers(1, 4),
    command_burst=st.sampled_from([1, 6]),
    gateway_duty=st.sampled_from([0.0005, 0.05]),
)
chances = st.randoms(use_true_random=True)


def history(chance, region, device, length=150):
    """Mostly what could happen, so that commands go through their lives, with anything at all mixed in."""
    time, f_cnt, dr, level = 1e9, 0, 0, chance.uniform(-22, 20)
    for _ in range(length):
        time += chance.choice([0, 1, 60, 600, 600, 600, 90_000, -500])
        odd, command = chance.random(), device.command
        if odd < 0.02:
            yield chance.choice([Join(time, "a"), Blind(time)])
        elif odd < 0.06 or (command and device.session.f_cnt >= command.start and odd < 0.6):
            anything = Setting(chance.randrange(16), chance.randrange(16), chance.randrange(16))
            request = command.setting if command and odd >= 0.06 else chance.choice([None, anything])
            yield Downlink(time, "g0", 0.1, request)
            dr = request.dr if request and chance.random() < 0.8 else dr
        else:
            jumps = [0, -1, -5, 3, 70, 20_000, -f_cnt]
            f_cnt = max(0, f_cnt + (chance.choice(jumps) if odd < 0.2 else 1))
            dr = chance.randrange(16) if odd > 0.99 else min(dr, region.max_dr)
            heard = tuple(
                Reception(
                    f"g{n}", chance.randint(-140, -20), chance.choice([0.0, *[chance.gauss(level, 4)] * 5])
                )
                for n in chance.sample(range(6), chance.randint(1, 3))
            )
            answer = Answer(*(chance.random() < 0.95 for _ in range(3)))
            mac = Mac(answer if device.session.request or odd > 0.97 else None, chance.random() < 0.1)
            yield Uplink(
                time,
                f_cnt,
                dr,
                chance.choice(region.default_channels_hz[:8]),
                heard,
                chance.choice([0, 11, 11, 11]),
                adr=chance.random() < 0.98,
                dev_addr="a",
                mac=mac if chance.random() < 0.95 else None,
            )


def run(chance, region, options):
    device, network = Device(), Network()
    for event in history(chance, region, device):
        yield device, network, event, step(device, event, region, options, network)


@settings(max_examples=80)
@given(chances, regions, options)
def test_no_command_is_illegal(chance, region, options):
    for _, _, _, outcome in run(chance, region, options):
        if outcome.directive is not None:
            assert options.mode is not Mode.OBSERVE
            if setting := outcome.directive.setting:
                assert 0 <= setting.dr <= region.max_dr and region.payload_limits[setting.dr]
                assert 0 <= setting.power <= region.max_power_index
                assert 1 <= setting.nb_trans <= options.max_nb_trans
        assert outcome.enqueue is None


@settings(max_examples=80)
@given(chances, regions, options)
def test_no_budget_is_overrun(chance, region, options):
    frames = spent = 0
    for _, network, _, outcome in run(chance, region, options):
        frames += outcome.received + outcome.lost
        spent += outcome.fates.count(Fate.WANTED) - outcome.fates.count(Fate.UNSENT)
        assert spent <= options.command_burst + frames * options.commands_per_100 / 100 + 1e-9
        assert all(g.debt_s <= options.gateway_duty * BUDGET_WINDOW_S for g in network.gateways.values())


@settings(max_examples=40)
@given(chances, regions, options)
def test_an_event_that_comes_again_changes_nothing(chance, region, options):
    past = []
    for device, network, event, outcome in run(chance, region, options):
        if not outcome.duplicate:
            past.append(event)
        before = RECORDS.encode(Record(device))
        again = step(device, chance.choice(past), region, options, network)
        assert (again.received, again.lost, again.battery_mj, again.fates) == (0, 0, 0, ())
        assert RECORDS.encode(Record(device)) == before


@settings(max_examples=60)
@given(st.lists(st.integers(2, 300), min_size=1, max_size=60), chances)
def test_no_frame_is_counted_twice(f_cnts, chance):
    """Frames of one session, each with the time at which it was sent, in any order and with repeats."""
    device, network, counted = Device(), Network(), 0
    for f_cnt in f_cnts:
        uplink = Uplink(1e9 + f_cnt, f_cnt, 5, 868_100_000, (Reception("g", -100, chance.uniform(-5, 9)),), 9)
        outcome = step(device, uplink, REGIONS["EU868"], Options(), network)
        counted += outcome.received + outcome.lost + outcome.outage + outcome.unobserved
    assert counted == max(f_cnts) - f_cnts[0] + 1


@settings(max_examples=20)
@given(chances, regions, options)
def test_every_state_survives_the_store(chance, region, options):
    for device, *_ in run(chance, region, options):
        assert RECORDS.decode(RECORDS.encode(Record(device))).device == device
