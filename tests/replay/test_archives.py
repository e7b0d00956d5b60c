"""Folders and archives are read as one log, within the same limits."""

import gzip
import io
import json
import os
import subprocess
import sys
import tarfile
import tracemalloc
import zipfile

import pytest

from ns_plugin.errors import InputError
from ns_plugin.replay import files, log
from tests.replay.samples import as_v3, lines, replay, up
from tests.replay.test_reading import EVENTS, PLAIN, REFUSED


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def zipped(members, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(members, compression="gz"):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=f"w:{compression}") as archive:
        for name, content in members.items():
            (member := tarfile.TarInfo(name)).size = len(as_bytes(content))
            archive.addfile(member, io.BytesIO(as_bytes(content)))
    return buffer.getvalue()


ONE_EACH = {f"pump/{event.get('fCnt', 0)}.json": json.dumps(event, indent=2) for event in EVENTS}
ARCHIVES = {
    "zip": zipped({"pump/": ""} | ONE_EACH | {"__MACOSX/._a": "x", ".DS_Store": "x"}),
    "tar": tarred(ONE_EACH, ""),
    "tar.xz": tarred({f"./{name}": text for name, text in ONE_EACH.items()}, "xz"),
    "mixed encodings": zipped({"a": lines(EVENTS[:9]).encode("utf-16"), "b": lines(EVENTS[9:])}),
    "gzips in a zip in a tar.gz": tarred({"a.zip": zipped({"a.gz": gzip.compress(PLAIN.encode())})}),
}


@pytest.mark.parametrize("kind", ARCHIVES)
def test_an_archive_gives_the_same_answer(read, kind):
    assert read(ARCHIVES[kind]) == read(PLAIN)


def test_a_folder_may_hold_other_things(tmp_path, read):
    expected = read(PLAIN)["devices"]
    (folder := tmp_path / "logs").joinpath("pump").mkdir(parents=True)
    others = {"README": "one\ntwo\n", "old.html": "<!doctype html>" + "x" * (2 << 20)}
    for name, text in (ONE_EACH | others).items():
        (folder / name).write_text(text)
    (folder / "loop").symlink_to(folder)
    os.mkfifo(folder / "pipe")
    answer = replay(folder)
    assert (answer["devices"], answer["skipped"]) == (expected, 2)


def test_files_without_times_go_by_their_numbers(read):
    answer = read(tarred({f"{n}.json": json.dumps(as_v3(up(n))) for n in (10, 2, 30, 9, 1, 100)}))
    assert (answer["received"], answer["lost"], answer["devices"][0].resets) == (6, 94, 0)


def test_a_zip_may_be_piped_in_and_no_member_is_unpacked(tmp_path):
    command = [sys.executable, "-m", "ns_plugin", "replay", "-", "--json"]
    archive = zipped({"../out.json": PLAIN})
    (inner := tmp_path / "in").mkdir()
    answer = subprocess.run(command, input=archive, capture_output=True, check=True, cwd=inner).stdout
    assert (json.loads(answer)["received"], list(tmp_path.rglob("*"))) == (27, [inner])


@pytest.mark.parametrize("pack", [zipped, tarred])
@pytest.mark.parametrize("cause", ["line 28: an object is over the limit", "nested more than 100"])
def test_the_limits_hold_inside_an_archive(read, pack, cause):
    with pytest.raises(InputError, match=f"events.log/b.*{cause}"):
        read(pack({"a": PLAIN, "b": REFUSED[cause]}))


def test_the_limits_hold_across_members(read, monkeypatch):
    monkeypatch.setattr(log, "MAX_UNUSABLE", 50)
    monkeypatch.setattr(log, "MAX_IDLE_CHARACTERS", 50_000)
    monkeypatch.setattr(files, "MAX_ZIP_INDEX_BYTES", 5000)
    for count, text, cause in (
        (60, "{}", "50 records"),
        (9, " " * 9000, "no event in"),
        (200, "", "too many"),
    ):
        with pytest.raises(InputError, match=cause):
            read(zipped({str(number): text for number in range(count)}))


def nested(times):
    return zipped({"a": nested(times - 1)}) if times else PLAIN


UNUSABLE = {
    "nested in more than 4": nested(5),
    "damaged or cut short": ARCHIVES["zip"][:-30],
    "archive that is damaged": tarred({"a": PLAIN}, "")[:4000],
    "a header of over": tarred({"a" * (2 << 20): PLAIN}),
    "a spreadsheet.*save it as CSV": zipped({"[Content_Types].xml": "<a/>"}),
    "other than deflate": zipped({"a": PLAIN}, zipfile.ZIP_BZIP2),
    "it is empty": zipped({}),
}


@pytest.mark.parametrize("cause", UNUSABLE)
def test_an_archive_that_cannot_be_used_says_why(read, cause):
    with pytest.raises(InputError, match=cause):
        read(UNUSABLE[cause])


def test_memory_does_not_grow_with_the_files_in_a_tar(tmp_path):
    def peak(count):
        (path := tmp_path / "a.tar").write_bytes(tarred({f"{n}.json": "{}" for n in range(count)}, ""))
        tracemalloc.start()
        try:
            assert sum(1 for _ in files.log_files(str(path))) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(100) + 40_000 > peak(1000)
