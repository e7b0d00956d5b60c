"""How long an uplink waits for its frame before it is applied without."""

import time

from ns_plugin.chirpstack.merge import PATIENCE_S

#: While a backlog is read, the frame may be further on in it.
BACKLOG_PATIENCE_S = 60.0
#: The most that one batch counts for: while we ourselves were stalled, no frame could be read.
MAX_STEP_S = 1.0


class Patience:
    """The devices that have an uplink waiting, and since when."""

    def __init__(self) -> None:
        #: DevEUI -> the time of its first waiting uplink, and our clock when that wait began.
        self._waits: dict[str, tuple[float, float]] = {}
        self._clock, self._last_tick = 0.0, time.monotonic()

    def watch(self, dev_eui: str, uplink_time: float) -> None:
        if dev_eui not in self._waits or self._waits[dev_eui][0] != uplink_time:
            self._waits[dev_eui] = uplink_time, self._clock

    def forget(self, dev_eui: str) -> None:
        self._waits.pop(dev_eui, None)

    def tick(self, *, backlog: bool) -> list[str]:
        """Call once a batch. Returns the devices that have waited long enough."""
        now = time.monotonic()
        self._clock += min(now - self._last_tick, MAX_STEP_S)
        self._last_tick = now
        began_by = self._clock - (BACKLOG_PATIENCE_S if backlog else PATIENCE_S)
        return [dev_eui for dev_eui, (_, began) in self._waits.items() if began <= began_by]

    def is_overdue(self, dev_eui: str) -> bool:
        """For a device that `tick` returned: whether its wait has since neither ended nor begun anew."""
        return dev_eui in self._waits and self._waits[dev_eui][1] < self._clock
