"""Flags, variables and the settings file."""

import pytest

from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings, load_settings
from tests.support.cli import refusal

TEXT = """\
# Zürich
server = "lora:8080"
api_key_file = "key"
target_pdr = 0.9
excluded_gateways = ["AA-55-5A-00-00-00-01-01"]
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "key").write_text("Bearer from.file\r\n")
    (tmp_path / "cdlora.toml").write_text(TEXT, encoding="utf-8")
    return tmp_path / "cdlora.toml"


def test_a_flag_beats_a_variable_which_beats_the_file(config, monkeypatch):
    def key(**flags):
        return load_settings(config, flags).api_key.get_secret_value()

    assert key(api_key=None) == "from.file"
    (config.parent / "key").unlink()
    monkeypatch.setenv("CDLORA_API_KEY", "from.variable")
    assert (key(), key(api_key="from.flag")) == ("from.variable", "from.flag")


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("server", "CDLORA_SERVER").replace("target_pdr = 0.9", 'target-pdr = "0.9"').encode(),
        (TEXT + 'redis_url = ""\nca_cert = ""\n').encode(),
    ],
)
def test_the_file_is_read_as_people_save_it(config, raw):
    expected = load_settings(config, {})
    assert (expected.server, expected.excluded_gateways) == ("lora:8080", {"aa555a0000000101"})
    config.write_bytes(raw)
    assert load_settings(config, {}) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sever = 'x'", "did you mean server"),
        ("[chirpstack]\nserver = 'x'", "has a section"),
        ("min_dr = 1\nMIN-DR = 2", "twice"),
        ("mode = ''", "mode is empty"),
        ("target_pdr = 95", r"target_pdr \(95\) is wrong"),
        ("margin_db = -3", r"margin_db \(-3\) is wrong"),
        ("margin_db = true", "a number of dB from 0 to 40"),
        ("battery_mah_per_year = '1,200'", "no thousands separator"),
        ("battery_mah_per_year = nan", "finite"),
        ("control_listen = 'here'", "host:port"),
        ("listen = 'zürich:1'", "host:port"),
        ("discovery_s = inf", "finite"),
        ("api_key = 'top secret'", "setting api_key is wrong"),
        ("api_key_file = 'missing'", "cannot read"),
        ("server = lora:8080", "not valid TOML"),
    ],
)
def test_a_mistake_is_named(config, text, cause):
    config.write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=cause) as refusal:
        load_settings(config, {})
    assert "secret" not in str(refusal.value)


def test_a_command_does_not_read_secrets_that_it_has_no_use_for(config):
    (config.parent / "key").unlink()
    assert "no service at" in refusal("devices", "--config", config)


def test_a_command_does_not_ask_for_a_url_that_only_the_service_is_given(config):
    config.write_text('source = "redis"')
    assert "no service at" in refusal("pause", "--config", config)


@pytest.mark.parametrize(
    "command", [("status", "--config"), ("plugin", "--install"), ("export", "file", "--data-dir")]
)
def test_a_tilde_that_names_no_user_gets_one_line(command):
    assert "~.local" in refusal(*command, "~.local")


def test_the_limits_reach_the_core_and_are_spelt_as_their_tags_are(monkeypatch):
    monkeypatch.setenv("CDLORA_BATTERY_MAH_PER_YEAR", "150 mAh")
    options = load_settings(None, {"margin_db": "12,5 dB"}).options()
    assert (options.margin_db, options.battery_mah_per_year) == (12.5, 150)


def test_the_sdk_port_reaches_the_core():
    assert Settings(sdk_port=7).options().control_port == 7
