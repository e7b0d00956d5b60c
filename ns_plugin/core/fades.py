"""Deep fades that last for several frames and end, such as a car over a parking sensor.

The link estimate follows the present level. This remembers the weak state that may come back: a device
that enters it at too weak a setting is not heard, and so cannot be told to change.
"""

from math import exp

from msgspec import Struct

from ns_plugin.core.link import normal_cdf

#: A level is in a fade when it is this far under the usual one: in dB, and in standard deviations.
DEPTH_DB, DEPTH_DEVIATIONS = 7.0, 3.0
#: A shorter one is fast fading, and a longer one is the link's new level.
SHORTEST_FRAMES, LONGEST_FRAMES = 3, 256
MEMORY_FRAMES = 2000.0
#: One fade need not mean a second, so it counts for at most this share of all frames, and n of them for
#: n² times that. A blackout counts for less, since it may have been the gateway's.
MAX_SHARE_PER_FADE, MAX_SHARE_PER_BLACKOUT = 0.06, 0.02
#: Of blackouts, in which nothing is heard, this share outlasts any setting. The depth of the others is
#: exponential, with this mean.
PRIOR_TOTAL_SHARE, MEAN_DEPTH_DB = 0.5, 8.0
_DEVIATIONS_PER_MEAN_ERROR = 1.25


class PastFades(Struct, array_like=True, gc=False):
    """Past fades of one kind."""

    count: float
    frames: float
    #: The level in them. For blackouts, the least level that was needed in one.
    level_db: float
    #: For blackouts: the chance that no setting is heard in them.
    total: float = 0.0


class Fades(Struct, array_like=True, gc=False):
    #: Frames seen or lost, of late.
    frames: float = 0.0
    #: The level outside fades, and its mean absolute error.
    usual_db: float = 0.0
    error_db: float = 2.4
    #: The fade under way: its frames, those of them that were heard, and their mean level.
    run: int = 0
    run_heard: int = 0
    run_db: float = 0.0
    heard: PastFades | None = None
    blackouts: PastFades | None = None

    @property
    def deviation_db(self) -> float:
        return _DEVIATIONS_PER_MEAN_ERROR * self.error_db

    @property
    def is_recurring(self) -> bool:
        return self.heard is not None and self.heard.count > 1.2

    def observe(self, level_db: float, lost: int, need_db: float, improbable: bool) -> bool:
        """Take a frame's best level. True if it, or the `lost` frames before it, fell in a fade.

        `need_db` is what the lost frames needed, and `improbable` says that chance would not lose so many.
        """
        if not self.frames:
            self.usual_db = level_db
        self._age(1 + lost)
        error_db, deviation_db = level_db - self.usual_db, _DEVIATIONS_PER_MEAN_ERROR * self.error_db
        if error_db < -DEPTH_DB and error_db < -DEPTH_DEVIATIONS * deviation_db:
            return self._extend(level_db, lost)
        faded = self.run > 0 and self._end(lost)
        if not faded and improbable and lost >= SHORTEST_FRAMES:
            faded = level_db > max(
                self.usual_db - 1.5 * deviation_db, need_db + deviation_db * (self.blackouts is None)
            )
            if faded:
                self._add_blackout(lost, need_db)
        self.usual_db += error_db / (self.frames if self.frames < 16 else 16)
        self.error_db += (min(abs(error_db), 3 * deviation_db + 1) - self.error_db) / 32
        return faded

    def loss(self, need_db: float) -> float:
        """The share of frames that fades will take at a setting that needs this level."""
        heard, blackouts, loss = self.heard, self.blackouts, 0.0
        if heard is not None:
            loss = self._share(heard) * normal_cdf((need_db - heard.level_db) / max(self.deviation_db, 1.0))
        if blackouts is not None:
            deeper = exp(min(0.0, need_db - blackouts.level_db) / MEAN_DEPTH_DB)
            loss += self._share(blackouts) * (blackouts.total + (1 - blackouts.total) * deeper)
        return min(loss, 1.0)

    @property
    def incurable_loss(self) -> float:
        """The share of frames that is lost in blackouts which keep coming at any setting."""
        blackouts = self.blackouts
        return 0.0 if blackouts is None or blackouts.count < 2.5 else self._share(blackouts) * blackouts.total

    def _share(self, past: PastFades) -> float:
        most = MAX_SHARE_PER_FADE if past is self.heard else MAX_SHARE_PER_BLACKOUT
        return min(past.frames / self.frames, most * past.count * max(1.0, past.count))

    def _age(self, frames: int) -> None:
        kept = 1 / (1 + frames / MEMORY_FRAMES)
        self.frames = kept * self.frames + frames
        if self.heard or self.blackouts:
            for past in (self.heard, self.blackouts):
                if past is not None:
                    past.count, past.frames = kept * past.count, kept * past.frames

    def _extend(self, level_db: float, lost: int) -> bool:
        self.run, self.run_heard = self.run + 1 + lost, self.run_heard + 1
        self.run_db += (level_db - self.run_db) / self.run_heard
        if self.run > LONGEST_FRAMES:
            self.usual_db, self.run, self.run_heard = self.run_db, 0, 0
        return self.run >= SHORTEST_FRAMES

    def _end(self, lost: int) -> bool:
        frames, heard, self.run, self.run_heard = self.run + lost, self.run_heard, 0, 0
        if frames < SHORTEST_FRAMES or (heard == 1 and frames < 2 * SHORTEST_FRAMES):
            return False
        # Where some frames were lost, those that arrived were the strong ones.
        level_db = self.run_db - 1.7 * self.deviation_db * (1 - heard / frames)
        past = self.heard = self.heard or PastFades(0.0, 0.0, level_db)
        past.level_db += (level_db - past.level_db) * frames / (frames + min(past.frames, 64))
        past.count, past.frames = past.count + 1, past.frames + frames
        if (blackouts := self.blackouts) is not None and level_db < blackouts.level_db:
            past.count, past.frames = past.count + blackouts.count, past.frames + blackouts.frames
            self.blackouts = None  # They were fades like this one.
        return True

    def _add_blackout(self, frames: int, need_db: float) -> None:
        heard = self.heard
        if heard is not None and heard.level_db < need_db + self.deviation_db:
            heard.count, heard.frames = heard.count + 1, heard.frames + frames
            return
        past = self.blackouts = self.blackouts or PastFades(0.0, 0.0, need_db, PRIOR_TOTAL_SHARE)
        if need_db < past.level_db:  # More margin did not help.
            deeper = exp((need_db - past.level_db) / MEAN_DEPTH_DB)
            past.total /= past.total + (1 - past.total) * deeper
            past.level_db = need_db
        past.count, past.frames = past.count + 1, past.frames + min(frames, LONGEST_FRAMES)
