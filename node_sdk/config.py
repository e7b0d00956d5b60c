"""What a device is: its region, its radio and its owner's choices. None of it changes at run time."""

from node_sdk import frames
from node_sdk.fixed import clamp, exp2, log2
from node_sdk.regions import SFS, RegionRules, airtime_ms

MAX_CHANNELS = 16
MAX_LEVELS = 12
_TYPICAL_SIZE = 20
_LISTEN_MS = 50


class RadioProfile:
    """A radio's supply current in steps of 0.1 mA: sending at `max_dbm`, 2 dB less, and so on."""

    def __init__(self, max_dbm: int, supply: tuple[int, ...], listen: int) -> None:
        self.max_dbm = max_dbm
        self.supply = supply
        self.listen = listen


GENERIC = RadioProfile(14, (440, 340, 310, 250, 250, 240, 240), 110)
# From LoRa Basics Modem's tables, interpolated to steps of 2 dB.
SX1261 = RadioProfile(14, (255, 220, 185, 166, 147, 131, 114), 46)
SX1262 = RadioProfile(22, (1179, 1038, 982, 934, 893, 799, 705, 638, 570, 516, 462), 46)
RADIATED = RadioProfile(14, (251, 158, 100, 63, 40, 25, 16), 0)  # The paper's measure: milliwatts sent.


class Config:
    """A device's fixed settings; docs/device/sdk.md describes each.

    A power *level* counts the distinct powers that both region and radio allow, from 0 for the
    highest. LoRaWAN's first few power indices often all emit the same.
    """

    def __init__(
        self,
        region: RegionRules,
        *,
        channels: int = 8,
        radio: RadioProfile = GENERIC,
        mode: int = frames.CENTRALIZED,
        learner: int = frames.BAYES,
        controls: int = frames.EVERYTHING,
        port: int = frames.DEFAULT_PORT,
        target_pdr: float = 0.96,
        min_channels: int = 1,
        link_checks_per_100: int = 3,
        standalone: bool = False,
    ) -> None:
        self.region = region
        self.channels = channels
        self.radio = radio
        self.mode = mode
        self.learner = learner
        self.controls = controls
        self.port = port
        self.loss_steps = frames.loss_steps(target_pdr)
        self.min_channels = max(min_channels, region.min_channels)
        self.link_checks_per_100 = link_checks_per_100
        self.standalone = standalone

        self.first_index = max(0, region.max_eirp_dbm - radio.max_dbm) // 2
        self.dbm = self._powers()
        self.supply = [radio.supply[(radio.max_dbm - dbm) // 2] for dbm in self.dbm]
        self._check()
        # What a frame costs at [SF][level], as log2 of its charge in Q8.
        levels = range(len(self.dbm))
        costs = [[log2(self.charge(sf, n, _TYPICAL_SIZE), 8) for n in levels] for sf in range(len(SFS))]
        # The same over that of SF7 at full power, to the power of 0.9, in Q8. At a power of 1 far
        # devices would be starved; at 0 they would spend without limit.
        self.energy = [
            [exp2(clamp(((cost - costs[0][0]) * 230 >> 8) + 2048, 0, 20 << 8)) >> 8 for cost in row]
            for row in costs
        ]

    def charge(self, sf: int, level: int, size: int) -> int:
        """Return what one transmission and its receive windows draw, in steps of 0.1 mA x 1 ms."""
        return airtime_ms(sf + 7, size) * self.supply[level] + _LISTEN_MS * self.radio.listen

    def power_index(self, level: int) -> int:
        """Return LoRaWAN's index for a level. Full power is always index 0."""
        return self.first_index + level if level else 0

    def level(self, power_index: int) -> int:
        """Return the level nearest to one of LoRaWAN's power indices."""
        return min(max(power_index - self.first_index, 0), len(self.dbm) - 1)

    def _powers(self) -> list[int]:
        region, radio = self.region, self.radio
        nominal = range(self.first_index, region.max_power_index + 1)
        powers = [min(region.max_eirp_dbm - 2 * index, radio.max_dbm) for index in nominal]
        known = [dbm for dbm in powers if (radio.max_dbm - dbm) // 2 < len(radio.supply)]
        return known[: MAX_LEVELS if self.controls & frames.POWER else 1]

    def _check(self) -> None:
        for holds, problem in (
            (1 <= self.channels <= MAX_CHANNELS, "channels must be from 1 to 16"),
            (
                1 <= self.min_channels <= min(self.channels, frames.SLOTS),
                "min_channels must be at most 8, and at most the number of channels",
            ),
            (1 <= self.port <= 223, "port must be from 1 to 223"),
            (0 <= self.mode <= frames.DISTRIBUTED, "mode must be one of the three modes"),
            (self.learner in (frames.BAYES, frames.CUCB), "learner must be BAYES or CUCB"),
            (0 <= self.link_checks_per_100 <= 100, "link_checks_per_100 must be from 0 to 100"),
            (self.supply and min(self.supply) > 0, "the radio has no power that the region allows"),
            (
                self.mode == frames.CENTRALIZED or self.controls & frames.DATA_RATE,
                "a device can only learn if it controls its data rate",
            ),
        ):
            if not holds:
                raise ValueError(problem)


# The name in the first release.
Radio = RadioProfile
