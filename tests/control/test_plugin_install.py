"""`cdlora plugin --install` edits the one file that an operator least wants broken."""

import tomllib

import pytest

from ns_plugin.chirpstack.plugin import plugin_source
from tests.support.cli import cdlora, refusal

CONFIG = """\
# Größe matters
[postgresql]
  dsn = "postgres://chirpstack:secret@$POSTGRESQL_HOST/chirpstack"

[network]
  net_id = "000000"  # ours
  enabled_regions = [
    "eu868",
  ]

  [network.scheduler]
    interval = "1s"

[api]
  bind = "127.0.0.1:8080"
"""


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_only_the_list_of_plugins_changes(tmp_path, line_end):
    config, text = tmp_path / "chirpstack.toml", CONFIG.replace("\n", line_end).encode()
    config.write_bytes(text)
    config.chmod(0o640)
    (tmp_path / "a_region.toml").write_text("[[regions]]\n[regions.network]\nrx1_delay = 1\n")
    assert "Restart ChirpStack to load it" in cdlora("plugin", "--install", tmp_path).out

    expected = tomllib.loads(CONFIG)
    expected["network"]["adr_plugins"] = [str(tmp_path / "cdlora.js")]
    edited = config.read_bytes()
    assert tomllib.loads(edited.decode()) == expected
    assert [line for line in edited.splitlines() if b"adr_plugins" not in line] == text.splitlines()
    assert f"[network]{line_end}  adr_plugins".encode() in edited
    assert (tmp_path / "cdlora.js").read_text() == plugin_source() == cdlora("plugin").out
    backup = tmp_path / "chirpstack.toml.before-cdlora"
    assert backup.read_bytes() == text and backup.stat().st_mode == config.stat().st_mode == 0o100640

    assert "is current" in cdlora("plugin", "--install", tmp_path).out
    assert config.read_bytes() == edited


def test_other_plugins_stay_and_an_old_copy_of_ours_goes(tmp_path):
    config = tmp_path / "chirpstack.toml"
    config.write_text('[network]\nadr_plugins = ["/old/cdlora.js", "/theirs.js"]\n')
    assert cdlora("plugin", "--install", tmp_path, "--seen-as", "/etc/chirpstack/").code == 0
    assert tomllib.loads(config.read_text())["network"]["adr_plugins"] == [
        "/theirs.js",
        "/etc/chirpstack/cdlora.js",
    ]


@pytest.mark.parametrize(
    ("text", "more", "cause"),
    [
        (b"[api]\n", (), "has a [network] section"),
        (b"[network]\nnet_id = $NET_ID\n", (), "list it in adr_plugins"),
        (b"# caf\xe9\n[network]\n", (), "list it in adr_plugins"),
        (b'[network]\nadr_plugins = "x.js"\n', (), "not a list"),
        (b"[network]\n", ("--seen-as", "etc"), "absolute path"),
        (b"[network]\n", ("--install", "no/such/folder"), "check the path"),
    ],
)
def test_what_cannot_be_edited_safely_is_left_alone(tmp_path, text, more, cause):
    config = tmp_path / "chirpstack.toml"
    config.write_bytes(text)
    assert cause in refusal("plugin", "--install", tmp_path, *more)
    assert list(tmp_path.iterdir()) == [config] and config.read_bytes() == text
