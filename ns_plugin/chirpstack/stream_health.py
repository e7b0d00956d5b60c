"""Which devices' log streams fail, when to try each again, and what to tell the operator."""

import asyncio
import contextlib
import math
import random
import time

import structlog

log = structlog.get_logger()

#: The first wait before a device's streams are opened again. It doubles with each failure.
RETRY_S = 3.0
#: It grows to this, or until all failing devices together try `TRIES_PER_S` times a second.
LONGEST_RETRY_S, TRIES_PER_S = 15.0, 2.0
WARN_EVERY_S = 300.0
ADVICE = "see ChirpStack's log, and let any proxy pass api.InternalService and keep idle gRPC streams open"


class StreamHealth:
    def __init__(self) -> None:
        #: DevEUI -> failures in a row.
        self.failures: dict[str, int] = {}
        self._cause = ""
        self._recovery = asyncio.Event()
        self._warned: dict[str, float] = {}

    def works(self, dev_eui: str) -> None:
        """Note that the device's streams work. If they had failed, all failing devices try again now."""
        if self.failures.pop(dev_eui, 0):
            self._recovery.set()
            self._recovery = asyncio.Event()
            if not self.failures:
                self._warned.clear()
                log.info("log streams work again")

    def failed(self, dev_eui: str, cause: str) -> None:
        self.failures[dev_eui] = self.failures.get(dev_eui, 0) + 1
        self._cause = cause
        self._warn("a device's log streams fail", dev_eui, cause)

    def was_cut(self, dev_eui: str, cause: str, seconds: float) -> None:
        """The streams had worked. ChirpStack replays its history to the next, so nothing is lost."""
        self._warn(
            "a device's log streams were cut, and are reopened", dev_eui, f"{cause} after {seconds:.0f} s"
        )

    def fault(self, devices: int) -> str:
        """Why the source is not ready, or empty. A few failures may be devices that were just deleted."""
        if 2 * len(self.failures) <= devices:
            return ""
        return f"most devices' log streams fail ({self._cause}): {ADVICE}"

    async def wait_to_retry(self, dev_eui: str) -> None:
        """At random moments, so that streams that were cut together do not return together."""
        if failures := self.failures.get(dev_eui, 0):
            longest_s = max(LONGEST_RETRY_S, len(self.failures) / TRIES_PER_S)
            wait_s = min(RETRY_S * 2 ** min(failures - 1, 16), longest_s) * random.uniform(0.5, 1)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._recovery.wait()
        await asyncio.sleep(random.uniform(0, RETRY_S))

    def _warn(self, what: str, dev_eui: str, cause: str) -> None:
        if time.monotonic() - self._warned.get(what, -math.inf) >= WARN_EVERY_S:
            self._warned[what] = time.monotonic()
            log.warning(what, dev_eui=dev_eui, cause=cause, fix=ADVICE)
