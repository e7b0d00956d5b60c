"""What a device really emits, which no frame says: its radio's ceiling, and resets to full power."""

from itertools import pairwise
from math import log, log10

from msgspec import Struct

from ns_plugin.core.events import Reception
from ns_plugin.core.link import CHANCE_CORRELATION, Levels, Link
from ns_plugin.core.stored_names import stored_as

#: The readings from before and after a change of power that are compared.
READINGS_BEFORE, READINGS_AFTER, MAX_READINGS = 16, 24, 48
#: How far under its rating a radio may top out.
DEFICITS_DB = (2, 4, 6, 8, 10)
#: The log-likelihood ratio at which a deficit is believed, and the most that is ever held for or against.
CEILING_EVIDENCE, MAX_CEILING_EVIDENCE = 5, 20
#: The same, at which a jump in level is taken for a return to full power.
RESET_EVIDENCE = 10.0
#: A second jump within this many frames means that the link itself got better.
RESET_HOLDOFF_FRAMES = 128
#: A reading is one byte: half dB above this.
_LEAST_DBM = -150


class PowerWatch(Struct, array_like=True, gc=False):
    #: The most that the radio was found to emit; None trusts its profile.
    ceiling_dbm: float | None = None
    #: The gateway whose readings are compared.
    gateway: str = ""
    #: Two bytes a frame: the dB under its rating that was asked for, and the strength that arrived.
    readings: bytes = b""
    #: `readings_due`: those still to come before a change of power is judged.
    trial: int = 0
    #: The evidence for each of `DEFICITS_DB`, against none.
    deficits: tuple[int, ...] = (0,) * len(DEFICITS_DB)
    #: The estimate from before levels began to rise, and the evidence that a reset raised them.
    before_db: float = 0.0
    before_doubt_db2: float = 0.0
    evidence: float = 0.0
    #: `holdoff_frames`: those for which no further reset is looked for.
    truce: int = 0

    readings_due = stored_as("trial", int)
    before_variance_db2 = stored_as("before_doubt_db2", float)
    holdoff_frames = stored_as("truce", int)

    def follow(self, gateway: str) -> None:
        """Start afresh: readings at another gateway, or at an unknown power, cannot be compared."""
        self.gateway, self.readings, self.readings_due, self.evidence = gateway, b"", 0, 0.0

    def weigh(self, reception: Reception, asked_db: int, rated_dbm: float) -> None:
        """Take a frame sent `asked_db` under the radio's rating. May move `ceiling_dbm`."""
        # Unlike the SNR, this neither saturates nor moves with the noise.
        half_db = 2 * (reception.rssi - 10 * log10(1 + 10 ** (-max(reception.snr, -30) / 10)) - _LEAST_DBM)
        if not 0 <= half_db <= 255:
            return
        readings = self.readings
        if readings and readings[-2] != asked_db:
            self.readings_due = READINGS_AFTER
        readings += bytes((asked_db, round(half_db)))
        if self.readings_due > 1 and len(readings) < 2 * MAX_READINGS:
            self.readings_due, self.readings = self.readings_due - 1, readings
            return
        if self.readings_due:
            self._add_evidence(readings, rated_dbm)
        self.readings_due, self.readings = 0, readings[-2 * READINGS_BEFORE :]

    def _add_evidence(self, readings: bytes, rated_dbm: float) -> None:
        """Add the evidence for each deficit: by how much better it fits the readings than none."""
        asked, arrived = readings[::2], readings[1::2]
        if min(asked) >= DEFICITS_DB[-1]:
            return
        fits = [_squared_error(asked, arrived, deficit) for deficit in (0, *DEFICITS_DB)]
        # Errors that follow one another are a drifting link, and count as fewer readings.
        likeness = max(0.0, min(fits)[1] - CHANCE_CORRELATION)
        weight = (len(asked) - 2) / 2 * (1 - likeness) / (1 + likeness)
        most = MAX_CEILING_EVIDENCE
        self.deficits = tuple(
            max(-most, min(most, held + round(weight * log(fits[0][0] / error))))
            for held, (error, _) in zip(self.deficits, fits[1:], strict=True)
        )
        best = max(self.deficits)
        deficit = DEFICITS_DB[self.deficits.index(best)]
        self.ceiling_dbm = rated_dbm - deficit if best >= CEILING_EVIDENCE else None

    def sees_reset(self, link: Link, levels: Levels, backoff_db: float) -> bool:
        """Whether levels have jumped by just what going back to full power would add."""
        if self.holdoff_frames:
            self.holdoff_frames -= 1
            return False
        best = link.paths[0]
        if self.evidence == 0:
            self.before_db, self.before_variance_db2 = best.mean_db, best.variance_db2 + 8 * link.drift_db2
        excess = levels[best.gateway][0] - self.before_db
        ratio = backoff_db * (excess - backoff_db / 2) / (self.before_variance_db2 + link.spread_db2)
        if ratio <= -self.evidence:
            self.evidence = 0.0
            return False
        self.evidence += min(ratio, RESET_EVIDENCE / 3)
        if self.evidence < RESET_EVIDENCE:
            return False
        self.follow(self.gateway)
        self.holdoff_frames = RESET_HOLDOFF_FRAMES
        # Undo what the link learnt from levels that were worked out from the wrong power.
        link.shift(self.before_db - best.mean_db)
        return True


def _squared_error(asked: bytes, arrived: bytes, deficit_db: int) -> tuple[float, float]:
    """The squared error if the radio tops out `deficit_db` low, and the correlation of successive errors."""
    full = [half_db / 2 + max(under, deficit_db) for under, half_db in zip(asked, arrived, strict=True)]
    mean = sum(full) / len(full)
    errors = [level - mean for level in full]
    # Gateways round RSSI, so no fit is closer than this.
    squares = sum([error * error for error in errors]) + 0.1 * len(errors)
    return squares, sum([a * b for a, b in pairwise(errors)]) / squares


# Earlier names.
RESET_TRUCE_FRAMES = RESET_HOLDOFF_FRAMES
