"""The estimate of one device's link to each gateway that hears it. docs/judge/method.md has the derivation.

A frame's *level* is the SNR that it would have had at full power. Levels scatter around a mean per
gateway. A heard frame is a reading of that; a missed one is a censored reading, a collision, or a
stray loss that neither explains. Each updates a Gaussian estimate by matching moments.

Channels that are far weaker than the rest have an estimate of their own, so that they neither widen the
spread nor call for a slower rate on the others.
"""

from collections.abc import Mapping
from math import erfc, exp, sqrt

from msgspec import Struct, field

from ns_plugin.core.calibration import Correction
from ns_plugin.core.stored_names import stored_as
from ns_plugin.core.trend import STEP_FRAMES, Trend

MAX_PATHS = 4
#: The variance of levels that is assumed at first, and the frames that this guess is worth.
PRIOR_SPREAD_DB2, PRIOR_SPREAD_FRAMES = 9.0, 5.0
MIN_SPREAD_DB2 = 2.0
#: A reading's squared error counts as at most this many variances.
MAX_SURPRISE = 12.0
#: Frames over which the spread and the stray losses are remembered.
MEMORY_FRAMES = 300.0
PRIOR_STRAY, PRIOR_HEARD = 0.2, 40.0
#: The variance by which the mean drifts per frame: on a steady link, and at most.
STEADY_DRIFT_DB2, MAX_DRIFT_DB2 = 0.001, 1.0
#: The share of the excess drift that is forgotten per frame.
DRIFT_DECAY = 0.01
#: The drift decays to this share of what the trend shows, so that a link which has settled is seen to.
DRIFT_SHARE = 0.85
#: Errors beyond the slack add up, in standard deviations; at the threshold the link has changed.
CHANGE_SLACK, CHANGE_THRESHOLD = 0.75, 6.0
#: Losses less likely than these call for a decision, and widen the whole estimate.
ODD_RUN, IMPOSSIBLE_RUN = 0.02, 0.001
#: The most transmissions that one gap counts for, and that a blackout does.
MAX_MISSES, BLACKOUT_MISSES = 24, 3
#: The share of the best gateway's misses that no other gateway makes good.
SHARED_MISSES = 0.15
#: Real receivers decode a little under the floor, and report much the same SNR for all frames near it.
#: On a path with this share of readings under the floor, a reading this near it says only "heard".
UNDER_FLOOR_SHARE, NEAR_FLOOR_DB = 0.05, 3.0
#: Where a gateway cannot measure: the variance at first, and what each frame adds so that we probe.
UNMEASURED_VARIANCE_DB2, UNMEASURED_DRIFT_DB2 = 36.0, 0.01
#: The autocorrelation of successive readings: the most that is put down to chance, and the most believed.
CHANCE_CORRELATION, MAX_SLOW_SHARE = 0.1, 0.4
#: Interference comes and goes, so the estimate about weak channels starts wide and drifts more.
WEAK_VARIANCE_DB2, WEAK_DRIFT_DB2 = 16.0, 0.02
ROOT_HALF = sqrt(0.5)

#: Gateway -> level in dB, and whether that was measured rather than guessed.
Levels = Mapping[str, tuple[float, bool]]


def normal_cdf(z: float) -> float:
    return 0.5 * erfc(-z * ROOT_HALF)


def copies_missed(miss: float, nb_trans: int) -> float:
    """How many copies of a delivered frame were lost before the first that arrived, on average."""
    weight, total, missed = 1.0, 1.0, 0.0
    for copy in range(1, nb_trans):
        weight *= miss
        total += weight
        missed += copy * weight
    return missed / total


class Path(Struct, array_like=True, gc=False):
    """The link to one gateway."""

    gateway: str
    mean_db: float
    #: `variance_db2`: that of our estimate of the mean.
    doubt_db2: float
    #: Recent transmissions that were heard, and that were lost for no reason that we model.
    heard: float = 0.0
    stray: float = 0.0
    #: The chance of a collision there at the device's present setting.
    collision: float = 0.0
    #: False while the gateway reports no usable level.
    measured: bool = True
    #: The share of recent readings that were under the floor.
    under_floor: float = 0.0

    variance_db2 = stored_as("doubt_db2", float)

    @property
    def stray_rate(self) -> float:
        """Most links have next to no stray loss, but the first few show that this one may have much."""
        stray = self.stray
        return (stray + PRIOR_STRAY) / (stray + self.heard + PRIOR_STRAY + PRIOR_HEARD / (1 + stray))


class Link(Struct, array_like=True, gc=False):
    #: Best first.
    paths: list[Path] = []
    spread_db2: float = PRIOR_SPREAD_DB2
    spread_frames: float = PRIOR_SPREAD_FRAMES
    #: `drift_db2`: the variance by which the means drift per frame.
    wander_db2: float = STEADY_DRIFT_DB2
    frames: int = 0
    #: The two sums of the CUSUM test for a change in level.
    rise: float = 0.0
    fall: float = 0.0
    #: `needs_decision`: something happened that a policy should look at now. `steering` clears it.
    news: bool = False
    #: The weak channels, the share of transmissions that hop onto them, and the best level there.
    weak_hz: frozenset[int] = frozenset()
    weak_share: float = 0.0
    weak: Path | None = None
    #: Of the errors of successive readings at the best gateway; and the last one, in standard deviations.
    autocorrelation: float = 0.0
    last_error: float = 0.0
    #: The last frame's level by its SNR alone, for as long as the estimate rests on RSSI.
    snr_level_db: float | None = None
    trend: Trend = field(default_factory=Trend)
    #: Its levels come from RSSI, at a gateway whose noise floor has not been measured yet.
    assumes_noise: bool = False
    #: Where the SNR is stuck, most frames were lost at a setting that RSSI called strong enough.
    ignores_rssi: bool = False

    drift_db2 = stored_as("wander_db2", float)
    needs_decision = stored_as("news", bool)

    @property
    def slow_share(self) -> float:
        """The share of the spread that lasts from one frame to the next, and so is common to repeats."""
        share = self.autocorrelation - CHANCE_CORRELATION
        return 0.0 if share < 0 else share if share < MAX_SLOW_SHARE else MAX_SLOW_SHARE

    def reach(self, need_db: float) -> float:
        """The chance that one transmission is strong enough for the best-placed gateway."""
        return max([self._clears(path, need_db) for path in self.paths] or [0.0])

    def hear(self, levels: Levels, need_db: float, nb_trans: int, frequency_hz: int = 0) -> None:
        """Learn from a delivered frame, which needed level `need_db`."""
        paths = self.paths
        if nb_trans > 1 and paths:
            # To save time, a tight estimate takes the unseen copies of four frames at once.
            batch = 4 if paths[0].variance_db2 < 0.5 else 1
            if not self.frames % batch:
                self._miss_everywhere(need_db, batch * copies_missed(self._miss_chance(need_db), nb_trans))
        usual_db2 = max(STEADY_DRIFT_DB2, DRIFT_SHARE * self.trend.change_db2 / STEP_FRAMES)
        drift = self.drift_db2 = self.drift_db2 + DRIFT_DECAY * (usual_db2 - self.drift_db2)
        if (weak := self.weak) is not None:
            weak.variance_db2 += drift + WEAK_DRIFT_DB2
            if levels and frequency_hz in self.weak_hz:
                self._hear_weak(weak, max(levels.values()), need_db)
                return
        known = 0
        for path in paths:
            path.variance_db2 += drift
            level = levels.get(path.gateway)
            if level is None:
                self._miss(path, need_db, 1.0)
                continue
            known += 1
            path.heard += 1 - path.heard / MEMORY_FRAMES
            path.stray -= path.stray / MEMORY_FRAMES
            level_db, path.measured = level
            if not path.measured:
                self._hit(path, need_db)
                path.variance_db2 += UNMEASURED_DRIFT_DB2
            elif (path.under_floor or level_db < need_db) and _is_near_floor(path, level_db - need_db):
                self._hit(path, need_db)
                if path is paths[0]:  # Such readings hide the spread, so fall back on the prior.
                    self._learn_spread(PRIOR_SPREAD_DB2 / self.spread_db2 - 1, self.spread_db2, 1.0)
            else:
                self._read(path, level_db)
        if known < len(levels):
            self._add_paths(levels, need_db)
        if len(paths) > 1 and (known < len(levels) or self.needs_decision or not self.frames & 7):
            paths.sort(key=_worth, reverse=True)
        self._count_frame()

    def lose(
        self, frames: int, need_db: float, nb_trans: int, after: Levels, correction: Correction | None = None
    ) -> None:
        """Learn from frames that no gateway heard. `after` are the levels of the frame that followed.

        A loss counts only by the chance that it is none of those which the `correction` accounts for.
        Where no gateway reports a level, losses are all that shows a weak signal, so they count in full.
        """
        misses, miss = min(frames * nb_trans, MAX_MISSES), self._miss_chance(need_db)
        lost, weight = miss**nb_trans, 1.0
        if correction is not None and any(path.measured for path in self.paths):
            lost, weight = correction.frames_lost(miss, nb_trans), correction.explained_share(miss, nb_trans)
        chance = lost ** (misses / nb_trans)
        self.needs_decision |= chance < ODD_RUN
        has_fallen = False
        if frames > 1 and chance < IMPOSSIBLE_RUN:
            has_fallen, weight = not self._is_back(after, need_db), 1.0
            if has_fallen:
                self.widen(5.0)
            elif len(self.paths) == 1:  # No setting outlasts a blackout, unless it reaches another gateway.
                misses = min(misses, BLACKOUT_MISSES)
        for _ in range(misses):
            self._miss_everywhere(need_db, weight)
        if has_fallen:  # It may have risen again since.
            self.widen(sqrt(self.spread_db2))

    def set_weak_channels(self, weak_hz: frozenset[int], share: float, level_db: float) -> None:
        """Keep these channels apart from now on. `level_db` is the mean of what was heard on them."""
        added = not weak_hz <= self.weak_hz
        self.weak_hz, self.weak_share, self.needs_decision = weak_hz, share, True
        if not weak_hz:
            self.weak = None
        elif self.weak is None:
            self.weak = Path("", level_db, WEAK_VARIANCE_DB2)
        if added:  # Their readings and losses have gone into the estimate about the others.
            self.spread_frames = min(self.spread_frames, 4 * PRIOR_SPREAD_FRAMES)
            self.spread_db2 = min(self.spread_db2, 2 * PRIOR_SPREAD_DB2)
            self.widen(1.5)
            for path in self.paths:
                path.heard, path.stray = path.heard / 2, path.stray / 4

    def miss_on_weak_channels(self, copies: int, need_db: float) -> None:
        """Learn from transmissions that must have hopped onto them, and were not heard."""
        if self.weak is not None:
            for _ in range(min(copies, MAX_MISSES)):
                self._miss(self.weak, need_db, 1.0)

    def widen(self, by_db: float) -> None:
        """Widen the estimate of each mean to a standard deviation of at least `by_db`."""
        for path in self._all_paths():
            path.variance_db2 = max(path.variance_db2, by_db * by_db)
        self.rise = self.fall = 0.0
        self.needs_decision = True

    loosen = widen  # Its earlier name.

    def shift(self, by_db: float) -> None:
        for path in self._all_paths():
            path.mean_db += by_db
        self.trend.usual_db += by_db
        self.trend.last_db += by_db
        self.rise = self.fall = 0.0
        self.needs_decision = True

    def speed_up(self, steps: int) -> None:
        """Discount the stray losses seen at a rate that is slower by `steps`.

        Each step halves the airtime, and so the chance of meeting a downlink or an unknown sender.
        A gateway that misses most frames is out of range for much of the time, which no rate changes.
        """
        for path in self.paths:
            if path.stray_rate < 0.5:
                path.stray *= 0.5**steps

    def forget(self, gateways: frozenset[str]) -> None:
        self.paths = [path for path in self.paths if path.gateway not in gateways]

    def _clears(self, path: Path, need_db: float) -> float:
        return 0.5 * erfc((need_db - path.mean_db) / sqrt(2 * (path.variance_db2 + self.spread_db2)))

    def _all_paths(self) -> list[Path]:
        return self.paths if self.weak is None else [*self.paths, self.weak]

    def _miss_chance(self, need_db: float) -> float:
        """The chance that no gateway hears one transmission at the present setting."""
        miss = self._miss_on(self.paths, need_db)
        if self.weak is None:
            return miss
        return miss + self.weak_share * (self._miss_on([self.weak], need_db) - miss)

    def _miss_on(self, paths: list[Path], need_db: float) -> float:
        everywhere = best = 1.0
        for path in paths:
            miss = 1 - (1 - path.stray_rate) * (1 - path.collision) * self._clears(path, need_db)
            everywhere *= miss
            best = miss if miss < best else best
        return everywhere + SHARED_MISSES * (best - everywhere)

    def _is_back(self, levels: Levels, need_db: float) -> bool:
        """Whether a level is as strong as ever and well clear of the need: the gap was a blackout."""
        spread_db = sqrt(self.spread_db2)
        for path in self.paths:
            level_db, measured = levels.get(path.gateway, (0.0, False))
            if measured and level_db > max(path.mean_db - 1.5 * spread_db, need_db + spread_db):
                return True
        return False

    def _add_paths(self, levels: Levels, need_db: float) -> None:
        known = {path.gateway for path in self.paths}
        # A gateway that turns up late has missed the frames so far, which count as stray losses.
        missed = float(min(self.frames, 20))
        for gateway, (level_db, measured) in levels.items():
            if gateway not in known:
                variance = self.spread_db2 if measured else UNMEASURED_VARIANCE_DB2
                self.paths.append(Path(gateway, level_db, variance, 1.0, missed, 0.0, measured))
        if len(self.paths) > MAX_PATHS:
            self.paths.sort(key=lambda path: (path.stray_rate - 1) * self._clears(path, need_db))
            del self.paths[MAX_PATHS:]

    def _hear_weak(self, path: Path, level: tuple[float, bool], need_db: float) -> None:
        path.heard += 1 - path.heard / MEMORY_FRAMES
        path.stray -= path.stray / MEMORY_FRAMES
        level_db, path.measured = level
        if path.measured:
            gain = path.variance_db2 / (path.variance_db2 + self.spread_db2)
            path.mean_db += gain * (level_db - path.mean_db)
            path.variance_db2 *= 1 - gain
        else:
            self._hit(path, need_db)
        self._count_frame()

    def _count_frame(self) -> None:
        self.frames += 1
        if not self.frames % STEP_FRAMES and self.paths and self.paths[0].measured:
            self.trend.sample(self.paths[0].gateway, self.paths[0].mean_db)

    def _read(self, path: Path, level_db: float) -> None:
        error, total = level_db - path.mean_db, path.variance_db2 + self.spread_db2
        if path is self.paths[0] and self._has_changed(error / sqrt(total)):
            self.widen(2 * sqrt(self.spread_db2))
            self.drift_db2 = min(4 * self.drift_db2 + 0.02, MAX_DRIFT_DB2)
            total = path.variance_db2 + self.spread_db2
        gain = path.variance_db2 / total
        path.mean_db += gain * error
        path.variance_db2 *= 1 - gain
        surprise = error * error / total
        self._learn_spread((surprise if surprise < MAX_SURPRISE else MAX_SURPRISE) - 1, total, 1.0)

    def _has_changed(self, z: float) -> bool:
        z = 3.0 if z > 3 else -3.0 if z < -3 else z
        self.autocorrelation += (z * self.last_error - self.autocorrelation) / (self.spread_frames + 32)
        self.last_error = z
        rise, fall = self.rise + z - CHANGE_SLACK, self.fall - z - CHANGE_SLACK
        self.rise, self.fall = rise if rise > 0 else 0.0, fall if fall > 0 else 0.0
        return rise > CHANGE_THRESHOLD or fall > CHANGE_THRESHOLD

    def _miss_everywhere(self, need_db: float, weight: float) -> None:
        if self.weak is not None:  # The channel is unknown, so each estimate takes its posterior share.
            share = self.weak_share * self._miss_on([self.weak], need_db) / self._miss_chance(need_db)
            self._miss(self.weak, need_db, weight * share)
            weight *= 1 - share
        for path in self.paths:
            self._miss(path, need_db, weight)

    def _miss(self, path: Path, need_db: float, weight: float) -> None:
        total = path.variance_db2 + self.spread_db2
        z = (need_db - path.mean_db) / sqrt(total)
        weak, stray, clear = 0.5 * erfc(-z * ROOT_HALF), path.stray_rate, 1 - path.collision
        survives = (1 - stray) * clear
        likelihood = 1 - survives * (1 - weak)
        self._bound(path, z, survives * _density(z) / likelihood, total, weight)
        if path.measured:  # With no levels to say otherwise, every loss is put down to signal.
            strays = weight * (1 - weak) * clear * stray / likelihood
            path.heard -= path.heard * strays / MEMORY_FRAMES
            path.stray += strays * (1 - path.stray / MEMORY_FRAMES)

    def _hit(self, path: Path, need_db: float) -> None:
        """Learn from a frame whose gateway gave no usable level."""
        total = path.variance_db2 + self.spread_db2
        z = min((need_db - path.mean_db) / sqrt(total), 5.0)
        self._bound(path, z, -_density(z) / normal_cdf(-z), total, 1.0)

    def _bound(self, path: Path, z: float, pull: float, total: float, weight: float) -> None:
        """Apply a one-sided reading; `pull` is the slope of its log-likelihood in `z`."""
        share = weight * path.variance_db2 / total
        path.mean_db -= share * pull * sqrt(total)
        kept = 1 - share * pull * (pull + z)
        path.variance_db2 *= kept if kept > 0.1 else 0.1
        if path.measured and path is self.paths[0]:
            self._learn_spread(-z * pull, total, weight)
            if self.rise and pull > 0:  # Near the floor only the strong frames are read, which is no rise.
                self.rise = max(0.0, self.rise - weight * pull)

    def _learn_spread(self, excess: float, total: float, weight: float) -> None:
        frames, spread = self.spread_frames, self.spread_db2
        if frames < MEMORY_FRAMES:
            frames = self.spread_frames = frames + weight
        spread += weight * spread * spread / total * excess / frames
        self.spread_db2 = spread if spread > MIN_SPREAD_DB2 else MIN_SPREAD_DB2


def _is_near_floor(path: Path, margin_db: float) -> bool:
    share = path.under_floor + ((margin_db < 0) - path.under_floor) / 64
    path.under_floor = share if share > 0.001 else 0.0
    return margin_db < (NEAR_FLOOR_DB if share > UNDER_FLOOR_SHARE else 0)


def _density(z: float) -> float:
    return 0.3989422804014327 * exp(-0.5 * z * z)


def _worth(path: Path) -> float:
    return path.mean_db - 40 * path.stray_rate


# Earlier names.
BLURRED_SHARE, BLUR_DB = UNDER_FLOOR_SHARE, NEAR_FLOOR_DB
STEADY_WANDER_DB2, MAX_WANDER_DB2, CALMING = STEADY_DRIFT_DB2, MAX_DRIFT_DB2, DRIFT_DECAY
UNMEASURED_DOUBT_DB2, UNMEASURED_WANDER_DB2 = UNMEASURED_VARIANCE_DB2, UNMEASURED_DRIFT_DB2
