"""Each format version's sample must open whole. Never change a sample that has been released.

`format-N.backup` is an export, and `format-N.json` spells out what was in it. For a new version, run
`python -m tests.store.test_samples`.
"""

import asyncio
import json
from pathlib import Path

import pytest
from msgspec import Struct

from ns_plugin.chirpstack.entries import UplinkFrame
from ns_plugin.core.events import Answer, Downlink, Mac, Reception, Setting, Uplink
from ns_plugin.core.machine import step
from ns_plugin.core.network import Network
from ns_plugin.core.options import Options
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.sdk.state import Pending, Sweep
from ns_plugin.store import archive
from ns_plugin.store.backup import export_state, import_state
from ns_plugin.store.codec import FORMAT, GATEWAYS, RECORDS
from ns_plugin.store.connect import connect
from ns_plugin.store.store import Store
from ns_plugin.virtual.device import Firmware
from ns_plugin.virtual.sdk import SdkFirmware
from ns_plugin.world.air import Physics
from tests.support.aio import in_loop
from tests.support.fleet import open_fleet
from tests.support.servers import RedisServer
from tests.support.service import play, running

SAMPLES = Path(__file__).with_name("samples")
each_format = pytest.mark.parametrize("version", range(1, FORMAT + 1))


def spelled(value):
    """As JSON would have it, with every field named."""
    if names := value.__struct_fields__ if isinstance(value, Struct) else getattr(value, "_fields", ()):
        return {name: spelled(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {str(key): spelled(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set):
        return [spelled(item) for item in (sorted(value) if isinstance(value, set) else value)]
    return value.hex() if isinstance(value, bytes) else value


def contents(path):
    found = {}
    for item in archive.read(path):
        if isinstance(item, archive.Devices):
            found |= {dev_eui: RECORDS.decode(raw) for dev_eui, raw in item.records.items()}
        elif isinstance(item, archive.ShardState):
            found |= {gateway_id: GATEWAYS.decode(raw) for gateway_id, raw in item.gateways.items()}
    return spelled(found)


def cut_to(then, now):
    """`now`, without the fields that were added after `then`."""
    if isinstance(then, dict) and isinstance(now, dict):
        return {key: cut_to(item, now[key]) for key, item in then.items()}
    if isinstance(then, list) and isinstance(now, list):
        return [cut_to(*pair) for pair in zip(then, now, strict=True)]
    return now


@each_format
def test_every_field_keeps_its_name_and_value(version):
    then = json.loads((SAMPLES / f"format-{version}.json").read_text())
    assert cut_to(then, contents(SAMPLES / f"format-{version}.backup")) == then


@each_format
@in_loop
async def test_each_device_goes_on_from_its_sample(redis_server, version):
    async with connect(redis_server.url, "url") as redis:
        store = await Store.open(redis, "cdlora:")
        assert await import_state(store, SAMPLES / f"format-{version}.backup") == (4, 0)
        async for _, record in store.records():
            device, received = record.device, record.device.totals.received
            heard = (Reception(device.link.paths[0].gateway, -110, 3),)
            uplink = Uplink(device.time + 600, device.session.f_cnt + 2, 5, 868_100_000, heard, 7, mac=Mac())
            assert step(device, uplink, REGIONS[record.region], Options(), Network()).lost == 1
            assert device.totals.received == received + 1


async def write_sample():
    """Devices under both policies, in a trial, and running the SDK: one settled, one in mid-survey."""
    ground, backup = Physics(gateways=2, shadowing_db=4, fading_db=4), SAMPLES / f"format-{FORMAT}.backup"
    with RedisServer() as redis:
        async with (
            open_fleet(
                devices=4, physics=ground, firmware=lambda n: SdkFirmware() if n > 1 else Firmware()
            ) as fleet,
            running(fleet.server, redis.url, source="redis") as service,
        ):
            tags = [{"cdlora.mode": "centralized 99%"}, {"cdlora.policy": "cucb"}, {"cdlora.mode": "hybrid"}]
            for dev_eui, own in zip(fleet.euis, tags, strict=False):
                await fleet.console.edit_device(dev_eui, tags=own)
            await fleet.join()
            await play(fleet, service, 150)
            fleet.devices[3].reboot()
            await fleet.join()
            await play(fleet, service, 1)
            async with service.replica.runners[0].worker.transaction(fleet.euis) as work:
                record, surveyed = work.get(fleet.euis[0]), work.get(fleet.euis[3])
                sdk = surveyed.device.sdk
                record.frame = UplinkFrame(record.device.time + 600, 150, Mac(Answer(power=False), True, 2))
                record.downlink = Downlink(record.device.time + 601, "6a" * 8, 0.05, Setting(5, 2, 1))
                sdk.pending = Pending(sdk.held, survey_rounds=2, tries=1, wait=3)
                sdk.sweep = Sweep(7, 16, record.device.survey, {0: {868_100_000: 2}})
                work.put(fleet.euis[0], record)
                work.put(fleet.euis[3], surveyed)
            await export_state(service.store, backup)
    backup.with_suffix(".json").write_text(json.dumps(contents(backup), separators=(",", ":")) + "\n")


if __name__ == "__main__":
    asyncio.run(write_sample())
