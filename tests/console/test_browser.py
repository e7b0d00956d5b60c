"""The console in real Chromium, with JavaScript off, against the demo."""

import pytest
from chirpstack_api import api
from selenium.common.exceptions import WebDriverException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.virtual.sdk import SdkFirmware
from tests.console import rig

pytestmark = pytest.mark.skipif(
    not (rig.CHROMIUM and rig.CHROMEDRIVER), reason="needs chromium and chromedriver on PATH"
)
MARKUP = '</title></a>"><img src=/x onerror=alert(1)><script>alert(1)</script>{{7*7}}&amp;' + "W" * 40


@pytest.fixture(scope="module")
def chromium():
    with rig.open_browser() as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    """Chromium logs whatever the content security policy blocks, and whatever fails to load."""
    rig.emulate(chromium, 1280)
    chromium.get_log("browser")
    yield chromium
    assert not chromium.get_log("browser")
    chromium.get("about:blank")


def find(browser, selector):
    return browser.find_element(By.CSS_SELECTOR, selector)


def shows(browser, text, selector="main"):
    """Wait for the page that has this text."""
    wait = WebDriverWait(browser, 60, 0.05, ignored_exceptions=[WebDriverException])
    wait.until(lambda _: text in find(browser, selector).text, f"no {text!r} in {selector}")


def press(browser, text):
    browser.find_element(By.XPATH, f'(//button|//a)[normalize-space()="{text}"]').click()


def test_find_the_worst_device_switch_it_see_that_confirmed_and_pause(browser):
    with rig.open_demo(devices=5) as demo:
        demo.play(30)
        devices = [device for network in demo.stage.networks.values() for device in network.devices]
        rated = demo.call("ListDevices", pb.ListDevicesRequest(order="ORDER_EUI")).devices
        worst = devices[min(range(len(devices)), key=lambda number: rated[number].recent_pdr)]
        assert worst.delivered < worst.mac.frames
        browser.get(demo.url)
        shows(browser, "20 devices in 4 applications")
        press(browser, "Devices")
        shows(browser, "Devices", "h1")
        find(browser, "tbody a").click()
        shows(browser, "Why this setting?")
        assert browser.current_url == f"{demo.url}/devices/{worst.dev_eui}"
        assert "in use: SF" in find(browser, ".plot").text and "target 96%" in find(browser, ".plot").text

        Select(find(browser, "[name=mode]")).select_by_visible_text("distributed")
        press(browser, "Preview")
        shows(browser, "not set → distributed")
        assert "cdlora.mode" not in demo.tags(worst.dev_eui)
        press(browser, "Apply")
        shows(browser, "Waiting for its next uplink", "[role=status]")
        assert demo.tags(worst.dev_eui)["cdlora.mode"] == "distributed"
        for _ in range(40):
            demo.play(1)
            if (
                demo.call("GetDevice", pb.GetDeviceRequest(dev_eui=worst.dev_eui)).device.mode
                == "distributed"
            ):
                break
        shows(browser, "Switch confirmed: it runs in mode distributed", "[role=status]")  # It reloads itself.
        assert isinstance(worst.firmware, SdkFirmware)

        press(browser, "Pause…")
        shows(browser, "Pause all steering?")
        assert "distributed → observe\n6 devices" in find(browser, ".changes").text
        assert not demo.paused()
        press(browser, "Pause steering")
        shows(browser, "Steering is paused", "h1")
        assert demo.paused()
        browser.get("about:blank")


def test_names_and_tags_that_are_markup_stay_text_and_fit_a_phone(browser, demo):
    dev_eui = demo.euis[2]

    async def rename(client):
        device = await client.device(dev_eui)
        device.name, device.tags["cdlora.mode"] = MARKUP, MARKUP
        await client.devices.Update(api.UpdateDeviceRequest(device=device))
        found = await client.applications.Get(api.GetApplicationRequest(id=device.application_id))
        found.application.name = MARKUP
        await client.applications.Update(api.UpdateApplicationRequest(application=found.application))

    def check():
        assert MARKUP in find(browser, "main").text
        assert not browser.find_elements(By.CSS_SELECTOR, "script, main img, [onerror]")
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360

    demo.chirpstack(rename)
    demo.play(3)
    rig.emulate(browser, 360, dark=True)
    for path in ("/", "/devices?search=<script>", f"/devices/{dev_eui}"):
        browser.get(demo.url + path)
        check()
    assert browser.title == f"{MARKUP} · cdlora"
    assert find(browser, "body").value_of_css_property("background-color") == "rgba(16, 21, 28, 1)"
    press(browser, "Preview")
    shows(browser, "dry run")
    check()


def test_sign_in_and_pause_by_keyboard_alone(browser, redis_server):
    def tab_to(text):
        for _ in range(20):
            ActionChains(browser).send_keys(Keys.TAB).perform()
            if browser.switch_to.active_element.text == text:
                return ActionChains(browser).send_keys(Keys.ENTER).perform()
        raise AssertionError(f"the keyboard does not reach {text}")

    with rig.open_service(redis_server, control_token="a-token-of-twenty-ch") as port:
        browser.get(f"http://127.0.0.1:{port}/channels")
        WebDriverWait(browser, 60, 0.05).until(lambda _: browser.switch_to.active_element.tag_name == "input")
        ActionChains(browser).send_keys("a-token-of-twenty-ch", Keys.ENTER).perform()
        shows(browser, "Channels", "h1")
        tab_to("Pause…")
        shows(browser, "Pause all steering?")
        tab_to("Pause steering")
        shows(browser, "Steering is paused", "h1")
        browser.get("about:blank")
