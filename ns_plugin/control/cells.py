"""CAASI as it stands, summed over the devices of each cell."""

from collections import Counter, defaultdict
from collections.abc import Collection

from ns_plugin.control.names import NotFound
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import Device
from ns_plugin.store.store import Store


class _Cell:
    def __init__(self) -> None:
        self.shown = pb.Cell()
        self._frames: dict[int, float] = defaultdict(float)
        self._levels: dict[int, float] = defaultdict(float)
        self._assigned = Counter[int]()

    def add(self, device: Device) -> None:
        self.shown.devices += 1
        self.shown.sdk += device.sdk is not None
        if device.assignment is not None:
            self.shown.assigned += 1
            self._assigned.update(device.assignment.channels_hz)
        for hz, (frames, level_db) in device.survey.channels.items():
            self._frames[hz] += frames
            self._levels[hz] += frames * level_db

    def finish(self, gateway: str, region: str) -> pb.Cell:
        self.shown.gateway, self.shown.region = gateway, region
        for hz in sorted({*self._frames, *self._assigned}):
            frames = self._frames[hz]
            self.shown.channels.add(
                frequency_hz=hz,
                frames=frames,
                snr_db=self._levels[hz] / frames if frames else None,
                devices=self._assigned[hz],
            )
        return self.shown


async def list_cells(store: Store, gateways: Collection[str]) -> list[pb.Cell]:
    """The cells of `gateways`, or all."""
    cells: dict[tuple[str, str], _Cell] = defaultdict(_Cell)
    async for _, record in store.records():
        for path in record.device.link.paths[:1]:
            if not gateways or path.gateway in gateways:
                cells[path.gateway, record.region].add(record.device)
    if missing := sorted(set(gateways) - {gateway for gateway, _ in cells}):
        raise NotFound(f"gateway {missing[0]} is no device's best: `cdlora caasi` lists those that are")
    return [cells[key].finish(*key) for key in sorted(cells)]
