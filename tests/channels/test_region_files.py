"""Edits to ChirpStack's region files: what they write, what they keep, and what they refuse."""

import itertools
import tomllib

import pytest

from ns_plugin.chirpstack.region_edit import BACKUP_SUFFIX, drop_channels, find_block, undo_edits
from ns_plugin.chirpstack.region_files import as_toml
from ns_plugin.errors import InputError
from ns_plugin.virtual.plans import EU868
from tests.channels.rig import EU868_FILE, US915_FILE, write_folder

INLINE = (
    'regions = [{id = "eu868", common_name = "EU868", network = {extra_channels = ['
    + ", ".join(f"{{frequency = {hz}, min_dr = 0, max_dr = 5}}" for hz in EU868.extra_channels_hz)
    + "]}}]\n"
)
SPELLINGS = {
    "plain": EU868_FILE,
    "windows": "\ufeff" + EU868_FILE.replace("\n", "\r\n"),
    "no final line end": EU868_FILE.rstrip(),
    "data_rates": EU868_FILE.replace("min_dr = 0\n      max_dr = 5", "data_rates = [0, 1, 2, 3, 4, 5]"),
    "inline": INLINE,
    "empty mask": EU868_FILE.replace("# SF7\n", "# SF7\n    enabled_uplink_channels = []\n"),
    "ends in the network table": EU868_FILE.replace("[regions.network]\n", "[regions.other]\n")
    + "[regions.network]\nmax_dr = 5",
    "variables": EU868_FILE.replace("qos = $MQTT_QOS", "a-b = [$A, 1$B]  # it's $C\nc = {d = $D, e = '$E'}"),
    "second of two": US915_FILE + EU868_FILE,
    "first of two": EU868_FILE + US915_FILE,
}


def drop(folder, drop_hz, remove=True, config_id="eu868", region="EU868"):
    edit = drop_channels(find_block(folder, config_id, region), drop_hz, remove)
    edit.write()
    return edit


def undo(folder, config_id=""):
    edits = undo_edits(folder, config_id)
    for edit in edits:
        edit.write()
    return edits


def network(path, config_id="eu868"):
    blocks = tomllib.loads(as_toml(path.read_bytes().decode()))["regions"]
    return next(block["network"] for block in blocks if block["id"] == config_id)


def enabled_hz(path):
    table = network(path)
    channels = [*EU868.region.default_channels_hz, *(each["frequency"] for each in table["extra_channels"])]
    return {channels[index] for index in table.get("enabled_uplink_channels") or range(len(channels))}


@pytest.mark.parametrize("remove", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_channels_go_and_come_back_byte_for_byte(tmp_path, spelling, remove):
    text = SPELLINGS[spelling]
    path = write_folder(tmp_path, region=text) / "region.toml"
    pairs = [*itertools.combinations(EU868.channels_hz[2:], 2)] if spelling == "plain" else []
    for drop_hz in [(868_100_000,), (867_100_000, 867_900_000), (868_300_000, 867_500_000), *pairs]:
        edit = drop(tmp_path, drop_hz, remove)
        assert enabled_hz(path) == set(edit.keep_hz) == set(EU868.channels_hz) - set(drop_hz)
        assert edit.masked_extra_hz == ([] if remove else sorted(set(drop_hz) & set(EU868.extra_channels_hz)))
        assert all(line.strip() in edit.after for line in text.removeprefix("\ufeff").splitlines())
        assert path.with_name(path.name + BACKUP_SUFFIX).read_bytes() == text.encode()
        assert [edit.drop_hz for edit in undo(tmp_path)] == [sorted(drop_hz)]
        assert path.read_bytes() == text.encode()


@pytest.mark.parametrize("regions", ['["$REGION"]', "[$REGIONS]", "$REGIONS"])
def test_the_enabled_regions_may_come_from_the_environment(tmp_path, regions):
    write_folder(tmp_path, a=EU868_FILE, chirpstack=f"[network]\nenabled_regions = {regions}\n")
    assert drop(tmp_path, {867_100_000}).drop_hz == [867_100_000]


def test_inline_tables_may_span_lines(tmp_path):
    entries = "".join(f"{{\nfrequency = {hz},\nmax_dr = 5,\n}},\n" for hz in EU868.extra_channels_hz)
    text = f'[[regions]]\nid = "eu868"\n[regions.network]\nextra_channels = [\n{entries}]\n'
    path = write_folder(tmp_path, region=text) / "region.toml"
    assert len(drop(tmp_path, {867_300_000}).keep_hz) == 7
    assert undo(tmp_path, "EU868") and path.read_text() == text


def test_entries_that_cannot_be_removed_safely_are_masked(tmp_path):
    text = EU868_FILE.replace("      max_dr = 5\n", "      max_dr = 5\n[[regions.gateway.channels]]\n")
    assert drop(write_folder(tmp_path, region=text), {867_300_000}).masked_extra_hz == [867_300_000]


def test_a_removed_entry_is_commented_out_whole_and_a_mask_stands_with_its_table(tmp_path):
    edit = drop(write_folder(tmp_path), {868_100_000, 867_300_000})
    assert "# SF7\n    enabled_uplink_channels = [1, 2, 3, 4, 5, 6]  # cdlora-on:eu868\n" in edit.after
    gone = [line.split()[1] for line in edit.after.splitlines() if line.startswith("#cdlora-off:eu868")]
    assert gone == ["[[regions.network.extra_channels]]", "frequency", "min_dr", "max_dr"]


def test_a_fixed_plan_keeps_its_wide_channel_and_each_block_is_undone_alone(tmp_path):
    path = write_folder(tmp_path, both=US915_FILE + EU868_FILE) / "both.toml"
    drop(tmp_path, {904_100_000, 905_300_000}, config_id="us915_1", region="US915")
    drop(tmp_path, {867_100_000})
    assert network(path, "us915_1")["enabled_uplink_channels"] == [8, 10, 11, 12, 13, 14, 65]
    undo(tmp_path, "us915_1")
    assert path.read_text().startswith(US915_FILE) and 867_100_000 not in enabled_hz(path)


def test_plans_add_up_and_undoing_keeps_the_operators_later_edits(tmp_path):
    path = write_folder(tmp_path) / "region_eu868.toml"
    drop(tmp_path, {867_100_000}, remove=False)
    assert drop(tmp_path, {867_100_000}, remove=False).diff() == []
    edit = drop(tmp_path, {867_100_000, 867_700_000})
    assert (edit.drop_hz, edit.masked_extra_hz) == ([867_100_000, 867_700_000], [])
    assert "enabled_uplink_channels" not in network(path)
    path.write_text(path.read_text().replace("ping_slot_dr = 3", "ping_slot_dr = 2"))
    undo(tmp_path)
    assert path.read_text() == EU868_FILE.replace("ping_slot_dr = 3", "ping_slot_dr = 2")
    assert path.with_name(path.name + BACKUP_SUFFIX).read_text() == EU868_FILE


def test_a_wide_channel_on_a_dropped_frequency_stays(tmp_path):
    wide = "[[regions.network.extra_channels]]\nfrequency = 868300000\nmin_dr = 6\nmax_dr = 6\n"
    path = write_folder(tmp_path, region=EU868_FILE + wide) / "region.toml"
    drop(tmp_path, {868_300_000})
    assert network(path)["enabled_uplink_channels"] == [0, 2, 3, 4, 5, 6, 7, 8]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"chirpstack": "[network]\n"}, "no TOML file"),
        ({"a": US915_FILE}, "no enabled EU868 block with the id 'eu868'"),
        ({"a": EU868_FILE, "chirpstack": '[network]\nenabled_regions = ["us915_1"]\n'}, "no enabled EU868"),
        ({"a": EU868_FILE, "copy": EU868_FILE}, "several blocks"),
        ({"a": EU868_FILE, "other": "[api\n"}, "other.toml is not valid TOML"),
        ({"a": EU868_FILE.encode("utf-16")}, "not UTF-8"),
        ({"a": EU868_FILE.encode("cp1252")}, "not UTF-8"),
        ({"a": EU868_FILE.replace("867100000", "$FIRST")}, "write that value out"),
        ({"a": EU868_FILE.replace("# SF7", "\nenabled_uplink_channels = [0, 1, 9]")}, "would not load"),
        ({"a": EU868_FILE.replace("# SF7", "\nenabled_uplink_channels = [0, 3]")}, "fewer than 2 channels"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(tmp_path, files, cause):
    before = {path: path.read_bytes() for path in write_folder(tmp_path, **files).iterdir()}
    with pytest.raises(InputError, match=cause):
        drop(tmp_path, {867_100_000})
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_undo_that_would_not_load_is_refused(tmp_path):
    path = write_folder(tmp_path, region=US915_FILE) / "region.toml"
    drop(tmp_path, {904_100_000}, config_id="us915_1", region="US915")
    path.write_text(path.read_text().replace("  # cdlora-on:us915_1", ""))
    with pytest.raises(InputError, match=f"without the plan.*not valid TOML.*{BACKUP_SUFFIX}"):
        undo(tmp_path)
