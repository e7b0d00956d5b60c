"""plugin.js in QuickJS, held to the Python rules that the simulator and the service use."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ns_plugin.chirpstack.plugin import PLUGIN_ID, PLUGIN_NAME, plugin_source
from ns_plugin.core.directive import COMMAND_SPAN, VARIABLE, Directive
from ns_plugin.core.events import Setting
from ns_plugin.core.regions import REGIONS
from ns_plugin.virtual.quickjs_plugin import Plugin, plugin_request
from ns_plugin.world.server import ServerSession, default_adr, plugin_adr

NOW = 1_800_000_000
many = settings(max_examples=200)


@pytest.fixture(scope="module")
def plugin():
    return Plugin(plugin_source())


def settings_within(region):
    return st.builds(
        Setting, st.integers(0, region.max_dr), st.integers(0, region.max_power_index), st.integers(1, 5)
    )


@st.composite
def sessions(draw):
    """A session just after an uplink. Some rules need a full history at one power, so that is common."""
    region = draw(st.sampled_from(list(REGIONS.values())))
    session = ServerSession(region, margin_db=draw(st.sampled_from([5, 10, 12.5, 15])))
    session.setting, session.time = draw(settings_within(region)), NOW
    length, chance = draw(st.just(20) | st.integers(1, 20)), draw(st.randoms(use_true_random=True))
    loss, best_snr = draw(st.sampled_from([0, 0.04, 0.1, 0.3])), draw(st.integers(-90, 60)) / 4
    session.f_cnt = draw(st.sampled_from([-1, 65_520, 2**32 - 1000]))
    for _ in range(length):
        session.f_cnt += 1 + (chance.random() < loss)
        session.f_cnts.append(session.f_cnt)
        session.snrs.append(best_snr - chance.randrange(20) / 4)
        session.powers.append(session.setting.power)
    session.powers[0] += draw(st.booleans())
    return session


@st.composite
def directives(draw, session):
    """Every limit lies close to the session's counter and clock, on either side."""

    def near(low, high):
        return max(0, session.f_cnt + draw(st.integers(low, high)))

    setting = draw(st.none() | settings_within(session.region) | settings_within(session.region))
    start = near(-2, 1) if draw(st.booleans()) else near(-COMMAND_SPAN - 2, 2)
    return Directive(setting, near(-6, 1), start, near(-1, 6), NOW + draw(st.integers(-1, 6)))


def answer(plugin, session, variable=None, **changes):
    variables = {} if variable is None else {VARIABLE: variable}
    return plugin.handle(plugin_request(session, variables) | changes, session.time)


def session_at(setting, f_cnts=(10,), snr=5.0, region="EU868"):
    session = ServerSession(REGIONS[region])
    session.setting, session.time, session.f_cnt = setting, NOW, f_cnts[-1]
    session.f_cnts.extend(f_cnts)
    session.snrs.extend([snr] * len(f_cnts))
    session.powers.extend([setting.power] * len(f_cnts))
    return session


def test_it_has_the_id_and_name_that_the_service_looks_for(plugin):
    assert (plugin.id, plugin.name) == (PLUGIN_ID, PLUGIN_NAME)


@many
@given(sessions(), st.data())
def test_without_a_variable_it_is_the_default_algorithm(plugin, session, data):
    session.max_dr = data.draw(st.integers(0, session.region.max_dr))
    session.max_power_index = data.draw(st.integers(1, session.region.max_power_index))
    assert answer(plugin, session) == default_adr(session)


_LIVE = f"v1 0 0 9999999999 {NOW + 9}"
MALFORMED = [
    *("", "v1", "v1 0 0 9999999999", _LIVE.replace("v1", "v2"), _LIVE.replace(" ", ",")),
    *(_LIVE + tail for tail in (" ", "\n", " 1", " 1 1", " 1 1 1 1", " -1 1 1", " 1.5 1 1", " NaN 1 1")),
    *(_LIVE + tail for tail in (" 16 1 1", " 1 16 1", " 1 1 0", " 1 1 16")),
]


@many
@given(sessions(), st.sampled_from(MALFORMED) | st.text())
def test_with_a_malformed_variable_it_is_the_default_algorithm(plugin, session, text):
    assert answer(plugin, session, text) == default_adr(session)


@given(sessions(), st.sampled_from(["time", "counter", "restart"]))
def test_with_an_expired_variable_it_is_the_default_algorithm(plugin, session, cause):
    session.f_cnt = session.f_cnts[-1] = session.f_cnt + 1
    since, until = session.f_cnt + (cause == "restart"), session.f_cnt - (cause == "counter")
    directive = Directive(Setting(1, 1, 1), since, session.f_cnt, until, NOW - (cause == "time"))
    assert answer(plugin, session, directive.encode()) == default_adr(session)


@settings(max_examples=400)
@given(sessions(), st.data())
def test_with_a_directive_it_answers_as_the_directive_does(plugin, session, data):
    directive = data.draw(directives(session))
    expected = directive.answer(NOW, session.f_cnts, session.f_cnt, session.setting)
    assert answer(plugin, session, directive.encode()) == (expected or default_adr(session))


@many
@given(sessions(), st.data())
def test_the_operators_limits_bind_a_directive_as_in_the_simulator(plugin, session, data):
    session.max_dr = data.draw(st.integers(0, session.region.max_dr))
    session.min_dr = data.draw(st.integers(0, session.max_dr))
    session.max_power_index = data.draw(st.integers(1, session.region.max_power_index))
    wanted = data.draw(settings_within(session.region))
    session.directive = Directive(wanted, 0, session.f_cnt, session.f_cnt, NOW)
    got = answer(plugin, session, session.directive.encode())
    assert got == plugin_adr(session)
    assert got.dr <= session.max_dr
    assert got.power <= session.max_power_index


@pytest.mark.parametrize(
    ("f_cnts", "sent"),
    [((9,), False), ((9, 10), True), ((10, 11), False), ((9, 25), True), ((9, 26), False)],
)
def test_a_command_goes_out_once_at_the_first_uplink_of_its_span(plugin, f_cnts, sent):
    wanted, current = Setting(3, 2, 1), Setting(0, 0, 1)
    directive = Directive(wanted, 0, 10, 100, NOW)
    assert answer(plugin, session_at(current, f_cnts), directive.encode()) == (wanted if sent else current)


def test_with_the_adr_bit_off_it_asks_for_nothing(plugin):
    session, directive = session_at(Setting(0, 0, 1)), Directive(Setting(3, 2, 1), 0, 10, 100, NOW)
    assert answer(plugin, session, directive.encode(), adr=False) == session.setting


def test_on_a_chirpstack_that_passes_no_variables_it_is_the_default_algorithm(plugin):
    request = plugin_request(session_at(Setting(0, 0, 1)), {})
    del request["deviceVariables"]
    assert plugin.handle(request, NOW) == Setting(5, 0, 1)


@pytest.mark.parametrize(("region", "top"), [("EU868", 5), ("US915", 3), ("AU915", 5)])
def test_it_stays_on_125_khz_lora_where_the_operator_allows_faster_rates(plugin, region, top):
    assert answer(plugin, session_at(Setting(2, 0, 1), snr=20, region=region), maxDr=7).dr == top


@pytest.mark.parametrize(
    ("dr", "max_dr", "top"), [(5, 13, 13), (5, 12, 12), (12, 13, 13), (13, 15, 13), (13, 12, 12), (5, 15, 5)]
)
def test_it_caps_no_one_where_sf6_and_sf5_are_enabled(plugin, dr, max_dr, top):
    assert answer(plugin, session_at(Setting(5, 0, 1), snr=40), dr=dr, maxDr=max_dr).dr == top
