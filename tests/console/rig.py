"""A service in a thread of its own, and two ways to visit it: Chromium, and plain HTTP."""

import asyncio
import contextlib
import html
import http.client
import os
import re
import shutil
import threading
from typing import NamedTuple
from unittest import mock
from urllib.parse import urlencode

from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from ns_plugin.control.remote import Remote
from ns_plugin.demo.stage import Layout, open_stage
from ns_plugin.service.settings import Settings
from ns_plugin.store.codec import RECORDS
from ns_plugin.virtual.console import Console
from ns_plugin.virtual.standin import StandIn
from tests.support.service import running

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
CHROMEDRIVER = shutil.which("chromedriver")
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--no-proxy-server --disable-component-update --disable-sync --disable-dev-shm-usage --hide-scrollbars"
)


@contextlib.contextmanager
def background_loop():
    """Yields a function that runs a coroutine there, and one that enters an `async with` until the end."""
    loop, stack = asyncio.new_event_loop(), contextlib.AsyncExitStack()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result()

    try:
        yield run, lambda manager: run(stack.enter_async_context(manager))
    finally:
        run(stack.aclose())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


class Demo:
    """The network of `cdlora demo`, which stands still between calls of `play`."""

    def __init__(self, run, stage):
        self.run, self.stage, self.port = run, stage, stage.service.port
        self.euis = [device.dev_eui for network in stage.networks.values() for device in network.devices]
        self.context = stage.service.replica.context
        self.url = f"http://127.0.0.1:{self.port}"

    def play(self, rounds):
        for _ in range(rounds):
            self.run(self.stage.round())

    def chirpstack(self, job):
        """What the coroutine function `job` returns, given a client of ChirpStack's API."""

        async def connected():
            settings = self.context.settings
            async with Console(settings.server, settings.api_key.get_secret_value()) as client:
                return await job(client)

        return self.run(connected())

    def tags(self, dev_eui):
        return dict(self.chirpstack(lambda client: client.device(dev_eui)).tags)

    def paused(self):
        return self.run(self.context.store.paused())

    def call(self, method, request):
        """The control API, over gRPC."""
        return Remote(Settings(control=f"127.0.0.1:{self.stage.service.control_port}")).call(method, request)

    def rewrite(self, changes):
        """Store each DevEUI's record, which is a copy of another device's, changed by a function."""

        async def write():
            worker = self.stage.service.replica.runners[0].worker
            async with worker.transaction({source for source, _ in changes.values()}) as work:
                sources = {source: work.get(source) for source, _ in changes.values()}
                for dev_eui, (source, change) in changes.items():
                    change(record := RECORDS.decode(RECORDS.encode(sources[source])))
                    work.put(dev_eui, record)

        self.run(write())


@contextlib.contextmanager
def open_demo(devices, seed=1):
    with background_loop() as (run, enter):
        yield Demo(run, enter(open_stage(Layout(devices, seed))))


@contextlib.contextmanager
def open_browser():
    """Chromium with JavaScript off in its pages. It can reach nothing but 127.0.0.1."""
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    resolver = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    for flag in (*_FLAGS.split(), resolver, *["--no-sandbox"] * as_root):
        options.add_argument(flag)
    options.add_experimental_option("prefs", {"profile.managed_default_content_settings.javascript": 2})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with (
        mock.patch.dict(os.environ, no_proxy="*"),
        webdriver.Chrome(options, Service(CHROMEDRIVER)) as browser,
    ):
        yield browser


def emulate(browser, width, height=900, *, dark=False, scale=1):
    size = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    scheme = {"name": "prefers-color-scheme", "value": "dark" if dark else "light"}
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [scheme]})


class HttpReply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    text: str

    def hidden_fields(self):
        pairs = re.findall(r'<input type="hidden" name="(\w+)" value="([^"]*)"', self.text)
        return {name: html.unescape(value) for name, value in pairs}


class Visitor:
    """Keeps its cookie as a browser does, follows no redirect, and sends any header that it is told to."""

    def __init__(self, port):
        self.port, self.cookie = port, ""

    def send(self, method, path, form=None, headers=None):
        sent = {"Cookie": self.cookie, "Content-Type": "application/x-www-form-urlencoded"} | (headers or {})
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, path, None if form is None else urlencode(form), sent)
            reply = connection.getresponse()
            self.cookie = reply.headers.get("Set-Cookie", self.cookie).partition(";")[0]
            return HttpReply(reply.status, reply.headers, reply.read().decode())

    def get(self, path, headers=None):
        return self.send("GET", path, headers=headers)

    def preview(self, path, **form):
        return self.send("POST", path, form | {"csrf": self.get("/channels").hidden_fields()["csrf"]})

    def change(self, path, **form):
        """Ask for the dry run, and confirm it."""
        return self.send("POST", path, self.preview(path, **form).hidden_fields())

    def sign_in(self, token, path="/sign-in"):
        return self.send("POST", path, self.get(path).hidden_fields() | {"token": token})


@contextlib.contextmanager
def open_service(redis_server, **settings):
    """A service with these settings and no device. Yields its port."""
    with background_loop() as (_, enter):
        yield enter(running(enter(StandIn()), redis_server.url, **settings)).port
