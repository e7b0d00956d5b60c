"""Make the README's screenshot from the demo: python -m tests.console.screenshot [FILE]"""

import io
import sys
from pathlib import Path

from PIL import Image
from selenium.webdriver.common.by import By

from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.service.logs import configure_logs
from tests.console import rig

IMAGE = Path(__file__).parents[2] / "docs/images/console.png"
WIDTH, SCALE = 1200, 1.5


def take(path, rounds=100):
    """The page of the steered device that spends most per bit, as it has the hardest choice."""
    with rig.open_demo(devices=20) as demo, rig.open_browser() as browser:
        demo.play(rounds)
        request = pb.ListDevicesRequest(filter={"mode": "centralized"}, order="ORDER_EE")
        rig.emulate(browser, WIDTH)
        browser.get(f"{demo.url}/devices/{demo.call('ListDevices', request).devices[0].dev_eui}")
        last = browser.find_element(By.CSS_SELECTOR, ".why").rect
        rig.emulate(browser, WIDTH, round(last["y"] + last["height"] + 20), scale=SCALE)
        image = Image.open(io.BytesIO(browser.get_screenshot_as_png()))
    image.convert("RGB").save(path, optimize=True)


if __name__ == "__main__":
    if not (rig.CHROMIUM and rig.CHROMEDRIVER):
        sys.exit("this needs chromium and chromedriver on PATH")
    configure_logs("error", "text")
    take(Path(sys.argv[1]) if sys.argv[1:] else IMAGE)
