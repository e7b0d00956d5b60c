"""docs/run/getting-started.md, typed into a shell, against a real ChirpStack and a real Prometheus.

Only the addresses, the token, the folder and the scrape interval are the test's own. cdlora is already
installed, nothing needs sudo, and the test stands in for systemctl.
"""

import asyncio
import contextlib
import os
import re
import shlex
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import tomlkit

from ns_plugin.control.remote import Remote
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings
from ns_plugin.virtual.console import Console
from ns_plugin.virtual.network import Network
from ns_plugin.virtual.plans import EU868
from ns_plugin.world.air import Physics
from tests.control.rig import ServedSite
from tests.grafana.prometheus import Prometheus, needs
from tests.support.aio import in_loop, until
from tests.support.chirpstack import ChirpStack
from tests.support.servers import free_port

GUIDE = (Path(__file__).parents[2] / "docs/run/getting-started.md").read_text(encoding="utf-8")
RESTART = "sudo systemctl restart chirpstack"
DEVICES = 20


def blocks(section, language):
    text = GUIDE.partition(f"\n## {section}\n")[2].partition("\n## ")[0]
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def commands(section):
    return "".join(blocks(section, "sh")).splitlines()


class OperatorsChirpStack(ChirpStack):
    """Its configuration has sections, as the packaged one does, and a restart reads it as it stands."""

    def _write_config(self):
        path = self.folder / "config/chirpstack.toml"
        if not path.exists():
            super()._write_config()
            settings = tomllib.loads(path.read_text())
            del settings["network"]["adr_plugins"]
            path.write_text(tomlkit.dumps(settings))


class Operator(contextlib.ExitStack):
    def __init__(self, chirpstack, home):
        super().__init__()
        metrics, control = (f"127.0.0.1:{free_port()}" for _ in range(2))
        self.prometheus = Prometheus()
        self.home, self.service = home, Remote(Settings(control=control))
        self._own = {
            "sudo ": "",
            "/etc/chirpstack": shlex.quote(str(chirpstack.folder / "config")),
            "127.0.0.1:8080": chirpstack.server,
            "YOUR-TOKEN": chirpstack.api_key,
            "127.0.0.1:9877": metrics,
            "127.0.0.1:9090": self.prometheus.address,
            "30s": "1s",
        }
        path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
        self._environment = os.environ | {"PATH": path, "CDLORA_LISTEN": metrics, "CDLORA_CONTROL": ""}
        self._environment["CDLORA_CONTROL_LISTEN"] = control

    def fill_in(self, text):
        return re.sub("|".join(map(re.escape, self._own)), lambda match: self._own[match[0]], text)

    def _start(self, line, **streams):
        command = ["sh", "-c", "exec " + self.fill_in(line)]
        return subprocess.Popen(command, cwd=self.home, env=self._environment, text=True, **streams)

    async def type(self, line):
        process = self._start(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        output, _ = await asyncio.to_thread(process.communicate)
        assert process.returncode == 0, f"{line}\n{output}"
        return output

    def leave_running(self, line):
        log = self.enter_context((self.home / f"{line.split()[0]}.log").open("w"))
        self.callback(self.enter_context(self._start(line, stdout=log, stderr=log)).terminate)

    def ask(self, method, request):
        with contextlib.suppress(InputError):
            return self.service.call(method, request)

    def query(self, promql):
        """Group -> value. Nothing while Prometheus is starting."""
        with contextlib.suppress(OSError, AssertionError):
            return {labels.get("group"): value for labels, value in self.prometheus.query(promql)}
        return {}


async def traffic(operator, network, rounds):
    """The service has dealt with each uplink before the next, as on a real network."""

    def caught_up():
        page = operator.ask("ListDevices", pb.ListDevicesRequest())
        heard = page and sum(device.received for device in page.devices) == network.totals().delivered
        return heard and not operator.ask("GetStatus", pb.GetStatusRequest()).unsent_writes

    for _ in range(rounds):
        await network.round()
        await until(caught_up, every=0.1)


@needs("prometheus")
@in_loop
async def test_in_with_five_commands_and_one_restart_and_out_with_one(tmp_path):
    way_in, (uninstall,) = commands("The way in"), commands("The way out")
    way_in.remove(RESTART)
    _install, plugin, run, mode, prometheus = way_in
    with OperatorsChirpStack(tmp_path, plugins=[]) as chirpstack, Operator(chirpstack, tmp_path) as operator:
        chirpstack.needs(7)
        (tmp_path / "cdlora.toml").write_text(operator.fill_in(*blocks("Before you start", "toml")))
        (tmp_path / "prometheus.yml").write_text(operator.fill_in(*blocks("The way in", "yaml")))
        async with chirpstack.backhaul(EU868, window_s=0.3) as backhaul:
            network = Network(EU868, backhaul, DEVICES, Physics(radius_m=1500, shadowing_db=3, fading_db=2))
            async with Console(chirpstack.server, chirpstack.api_key) as console:
                site = ServedSite(chirpstack, console, network, await network.provision(console, "default"))
                await console.edit_device(site.euis[0], variables={"token": "ü s"}, tags={"floor": "2"})
                await network.join()
                await network.round()
                before = await site.records()

            await operator.type(plugin)
            chirpstack.restart()
            async with Console(chirpstack.server, chirpstack.api_key) as site.console:
                operator.leave_running(run)
                await traffic(operator, network, 1)
                assert await site.records() == before

                await operator.type(mode)
                operator.leave_running(prometheus)
                await traffic(operator, network, 3)
                await until(
                    lambda: len(operator.query('sum by (group) (cdlora_payload_bits_total{group!=""})')) == 2
                )
                await traffic(operator, network, 3)
                await check_steering(operator, site)

                doctor, devices, trial, everything = [
                    await operator.type(c) for c in commands("See what it does")
                ]
                assert all(line.startswith("ok") for line in doctor.splitlines()), doctor
                assert all(dev_eui in devices for dev_eui in site.euis)
                assert "95% interval" in trial and f"{DEVICES} centralized" in everything

                await operator.type(uninstall)
                assert await site.records() == before
                await traffic(operator, network, 2)
                assert await site.records() == before


async def check_steering(operator, site):
    listed = operator.ask("ListDevices", pb.ListDevicesRequest()).devices
    steered = {device.dev_eui for device in listed if device.status == "steering"}
    assert 5 <= len(steered) <= DEVICES - 5 and await site.with_variable() == steered
    obeyed = [
        device
        for device in site.network.devices
        for command in operator.ask("GetDevice", pb.GetDeviceRequest(dev_eui=device.dev_eui)).commands
        if command.fate == "acknowledged"
        and device.mac.setting == (command.setting.dr, command.setting.power_index, command.setting.nb_trans)
    ]
    assert obeyed and {device.dev_eui for device in obeyed} <= steered

    def both_groups(promql):
        values = operator.query(promql)
        return (
            values
            if values.keys() == {"steered", "control"} and all(v > 0 for v in values.values())
            else None
        )

    pdr, ee = [
        await until(lambda promql=promql: both_groups(promql)) for promql in blocks("The way in", "promql")
    ]
    truth = site.network.totals()
    assert all(0.7 < value <= 1.05 for value in pdr.values()), pdr
    assert all(truth.ee_bits_per_mj / 5 < value < truth.ee_bits_per_mj * 10 for value in ee.values()), (
        ee,
        truth,
    )
