"""The report in a browser."""

import shutil
from pathlib import Path

import pytest
from selenium.webdriver import Chrome, ChromeOptions, ChromeService

from tests.replay.samples import lines, up

COLUMN = "return [...arguments[0].tBodies[0].rows].map(row => row.cells[arguments[1]].textContent)"


@pytest.fixture
def browser():
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("install chromium and chromium-driver")
    options = ChromeOptions()
    options.binary_location = binary
    for argument in (
        "headless=new",
        "no-sandbox",
        "window-size=1200,900",
        "host-resolver-rules=MAP * ~NOTFOUND",
    ):
        options.add_argument(f"--{argument}")
    with Chrome(options, ChromeService(driver)) as chrome:
        yield chrome


def test_the_table_of_devices_fits_and_sorts(cdlora, browser):
    devices = [("b" * 100, 9, 5), ("a 10", 1200, 0), ("a 9", 80, 6)]
    log = [
        up(n, eui=f"{number:016x}", name=name, dr=dr)
        for number, (name, frames, dr) in enumerate(devices)
        for n in range(frames)
    ]
    Path("a.log").write_text(lines(log))
    assert cdlora("replay", "a.log").code == 0
    browser.get(Path("cdlora-replay.html").absolute().as_uri())
    table = browser.find_elements("css selector", "table")[-1]
    assert browser.execute_script("return arguments[0].getBoundingClientRect().right", table) < 1200

    def sort_by(column):
        table.find_elements("css selector", "th button")[column].click()
        return browser.execute_script(COLUMN, table, column)

    assert (sort_by(2), sort_by(2)) == (["9", "80", "1,200"], ["1,200", "80", "9"])
    assert sort_by(1)[:2] == ["a 9", "a 10"]
    assert sort_by(9)[-1] == sort_by(9)[-1] == ""
