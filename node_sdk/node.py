"""The SDK's API. It does no I/O: an adapter carries its settings to a LoRaWAN stack.

For each uplink: `next_uplink`, send, `report`, then `handle_downlink` if one came.
"""

from node_sdk import frames, orders, outbox, storage
from node_sdk.bayes import Bayes
from node_sdk.belief import GAIN_VAR
from node_sdk.config import Config
from node_sdk.fixed import clamp
from node_sdk.history import History
from node_sdk.losses import MOST_COPIES
from node_sdk.regions import airtime_ms
from node_sdk.steering import Steering
from node_sdk.uplink import DELIVERED, HEARD, LOST, UNANSWERED, UNKNOWN, UplinkSettings
from node_sdk.watchdog import DEAD, FULL_POWER_MISSES, SEARCHING, SILENCE, SUMMARY_SILENCE, Watchdog

_BACK_OFF_UPLINKS = 96  # Uplinks without a downlink at which the stack's own ADR starts to back off.
# Uplinks without a frame from the service at which its limits lapse: centralized, learning from
# Feedback, and learning from Summaries.
_LAPSE, _LAPSE_LEARNING, _LAPSE_SUMMARISED = 1024, 256, 512
_FIRST_SAVE, _SAVE_EVERY = 128, 2048


class Node:
    """One device's side of cdlora. `save_due` turns true when `save()` is worth a flash write."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.save_due = False
        self._steering = Steering(config)
        self._history = History()
        self._watchdog = Watchdog(config.link_checks_per_100)
        self._outbox = outbox.Outbox()
        self._uplinks = 0
        self._unheard = self._unserved = 0
        self._hand_over = False  # The stack's ADR is about to take over, and needs a start.
        self._last_sf = -1
        self._confirmed = False  # The fate of the last uplink without a LinkCheck was known.
        self._sent_ms = self._off_ms = 0
        self._pending: tuple[UplinkSettings, tuple[int, int, int], int, int, int] | None = None

    @property
    def status(self) -> frames.NodeStatus:
        """The mode and Command that the device is following."""
        steering = self._steering
        command = steering.command
        return frames.NodeStatus(command.seq, command.mode, steering.learner_id, steering.fallback)

    def next_uplink(self, size: int, now_ms: "int | None" = None, control: bool = False) -> UplinkSettings:
        """Return the settings for a payload of `size` bytes. Asking again uses nothing up.

        `now_ms` is any millisecond clock that wraps at 2**32; without it the duty cycle is left
        to the stack. `control` says that the payload is the one from `control_frame()`.
        """
        config, steering, watchdog = self.config, self._steering, self._watchdog
        slowest = steering.slowest(size)
        learning = steering.command.mode != frames.CENTRALIZED
        check = learning and watchdog.wants_check()
        if check and size < config.region.payloads[0]:
            slowest = steering.slowest(size + 1)  # The question takes a byte of the frame.
        watched = check or watchdog.served or not watchdog.quiet
        # Until the link is taken for dead, only an uplink that can bring an answer pays for the search.
        searching = check or self._confirmed or watchdog.misses >= DEAD
        misses = watchdog.misses if searching else min(watchdog.misses, FULL_POWER_MISSES)
        # A question that follows a miss, or a Summary that never came, is sent so as to be answered.
        sturdy = check and (misses > 0 or watchdog.silence == SUMMARY_SILENCE)
        choice = steering.choose((self._history.fcnt + 1) & 0xFFFF, slowest, misses, watched, sturdy)
        channel, sf, level = choice
        settings = UplinkSettings(steering.limits[0], level < 0)
        if level < 0 and self._hand_over:
            sf, level = self._stack_start(slowest)
        if channel >= 0 and config.controls & frames.CHANNELS:
            settings.channel, settings.channel_mask = channel, 1 << channel
            settings.repeat_mask = steering.repeat_mask or steering.limits[0]
        if sf >= 0:
            settings.sf, settings.dr = sf + 7, config.region.dr0_sf - 7 - sf
        if level >= 0:
            settings.power_index, settings.power_dbm = config.power_index(level), config.dbm[level]
        if learning:
            settings.nb_trans = steering.orders.nb_trans or steering.copies
            settings.link_check = check and size < config.region.payloads[sf]
        elif self._hand_over:
            settings.nb_trans = steering.orders.nb_trans
        if now_ms is not None:
            settings.wait_ms = max(self._off_ms - ((now_ms - self._sent_ms) & 0xFFFFFFFF), 0)
        start_ms = -1 if now_ms is None else (now_ms + settings.wait_ms) & 0xFFFFFFFF
        kind = self._outbox.due() if control else outbox.NOTHING
        self._pending = (settings, choice, size, kind, start_ms)
        return settings

    def report(
        self,
        fcnt: int,
        outcome: int = UNKNOWN,
        margin_db: "float | None" = None,
        channel: "int | None" = None,
        dr: "int | None" = None,
    ) -> None:
        """Say that the uplink went out with counter `fcnt`, and what is known of its fate.

        `margin_db` is LinkCheckAns's. Give `channel` and `dr` if the stack tells which it used.
        Do not report an uplink that the stack refused to send.
        """
        if self._pending is None:
            raise ValueError("report() must follow next_uplink()")
        if not UNKNOWN <= outcome <= LOST:
            raise ValueError(f"{outcome} is not an outcome")
        settings, (planned, sf, level), size, kind, start_ms = self._pending
        self._pending = None
        config = self.config
        if not self._history.follows(fcnt):
            self.joined()
        if dr is not None:
            sf = config.region.sf_index(dr)
        copies = settings.nb_trans or 1
        # After repeats, the stack names the last channel. That is the one to credit only with an answer.
        told = settings.channel is not None and (copies == 1 or outcome == DELIVERED)
        if not told or channel is None or not 0 <= channel < config.channels:
            channel = planned
        if start_ms >= 0 and sf >= 0:
            on_air = airtime_ms(sf + 7, size + settings.link_check) * copies
            self._sent_ms, self._off_ms = start_ms, on_air * config.region.duty_divisor
        if outcome == UNKNOWN and settings.link_check:
            outcome = UNANSWERED
        choice = (channel, sf, level) if sf >= 0 and level >= 0 else None
        if not settings.link_check:
            self._confirmed = outcome > HEARD
        if kind == outbox.NOTHING:
            usual = self._steering.usual_size
            self._steering.usual_size = usual + (((size << 4) - usual) >> 3) if usual else size << 4
        self._history.add(fcnt, choice, outcome <= HEARD, min(copies, MOST_COPIES))
        self._outbox.sent(kind)
        if choice is not None:
            self._steering.used(channel)
            on_air = 1 if outcome in (HEARD, DELIVERED) else copies  # A downlink ends the repeats.
            self._outbox.spent(
                sf, config.dbm[level], config.supply[level], on_air, config.radio.listen * 11 >> 4
            )
            if outcome > HEARD:
                self._learn(choice, min(copies, MOST_COPIES), outcome, margin_db)
        self._advance(sf)
        if kind == outbox.ANSWER and not self._outbox.refused:
            self._steering.start_survey()
        self._watch(outcome, settings.link_check)

    def handle_downlink(self, port: int, payload: bytes) -> bool:
        """Take any downlink. Return False if it is the application's, which is left untouched."""
        self._heard()
        if port != self.config.port:
            return False
        try:
            frame = frames.decode_downlink(bytes(payload))
        except frames.VersionError:
            self._outbox.greet()  # Hello tells the service which version to speak.
        except frames.FrameError:
            pass
        else:
            if isinstance(frame, frames.Command):
                self._obey(frame)
            else:
                self._take_feedback(frame)
        return True

    def control_frame(self) -> "bytes | None":
        """Return the payload that waits to go up on the control port, if one does."""
        config, steering, box = self.config, self._steering, self._outbox
        kind = box.due()
        if kind == outbox.NOTHING or config.standalone:
            return None
        if kind == outbox.HELLO:
            return frames.Hello(
                self.status,
                config.controls,
                config.region.code,
                steering.available,
                config.dbm[0],
                config.dbm[-1],
                config.min_channels,
            ).encode()
        channels, sfs, _, _ = steering.limits
        learner = steering.learner
        link = learner.link(self._learnt_channels()) if isinstance(learner, Bayes) else None
        if kind == outbox.ANSWER:
            answer = frames.Answer(self.status, box.heard_seq, box.refused, channels, sfs, link, True)
            return answer.encode()
        radiated_mw, supply_ma = box.means()
        return frames.Report(self.status, box.uplinks, radiated_mw, supply_ma, link).encode()

    def set_channels(self, mask: int) -> None:
        """Say which channels the stack has and the network allows. An empty mask is ignored."""
        mask &= (1 << self.config.channels) - 1
        if mask and mask != self._steering.available:
            self._steering.available = mask
            self._steering.refresh()
            self._outbox.greet()

    def joined(self) -> None:
        """Say that a new session has begun. The device may have been moved, so it checks its link."""
        if self._history.fcnt >= 0 and isinstance(self._steering.learner, Bayes):
            self._steering.learner.widen(GAIN_VAR)
        self._expect_summaries(False)
        self._watchdog.look_again()
        self._history = History()
        self._outbox.greet()
        self._heard()

    def save(self) -> bytes:
        """Return the state to keep over a reboot."""
        self.save_due = False
        steering = self._steering
        words = steering.learner.words()
        return storage.pack(self.config, steering.learner_id, steering.fallback, steering.command, words)

    def restore(self, data: bytes) -> bool:
        """Take back saved state, at start-up. Return False, changing nothing, if it is unusable."""
        steering = self._steering
        state = storage.unpack(self.config, bytes(data))
        if state is None or orders.refusal(self.config, state[2].channel_mask, state[2]):
            return False
        learner_id, steering.fallback, command, words = state
        if command.seq:  # Otherwise the mode was the firmware's, which may have changed since.
            steering.command = command
        steering.refresh()
        if command.seq or learner_id == steering.learner_id:
            steering.use(learner_id)
            steering.learner.load(words)
        if isinstance(steering.learner, Bayes):
            steering.learner.widen(GAIN_VAR)  # It may have been moved while it was off.
            steering.learner.replan()
        return True

    def _stack_start(self, slowest: int) -> tuple[int, int]:
        """Return the SF and level that the stack's ADR starts from: by default, a safe pair."""
        command = self._steering.orders
        sf = self._last_sf if command.dr is None else self.config.region.sf_index(command.dr)
        return min(sf, slowest), self.config.level(command.power_index or 0)

    def _learnt_channels(self) -> int:
        return self._steering.limits[0] if self.config.controls & frames.CHANNELS else 1

    def _learn(
        self, choice: tuple[int, int, int], copies: int, outcome: int, margin_db: "float | None"
    ) -> None:
        learner = self._steering.learner
        # Later misses may be an outage's or the downlink's. LinkChecks are sent ever more sturdily, so
        # for them that is likely sooner, and the answer will bring a margin.
        telling = SEARCHING if self._confirmed else 2
        if outcome == DELIVERED:
            if margin_db is not None and isinstance(learner, Bayes):
                margin = 256 * clamp(int(margin_db + 0.5), 0, 63)
                margin = margin if copies == 1 else learner.untruncated(margin + 128)
                learner.measured(choice[0], margin - learner.margin(*choice), 1)
            learner.arrived(choice, margin_db is not None, copies)
        elif self._watchdog.misses < (telling if isinstance(learner, Bayes) else DEAD):
            learner.missed(choice, outcome == LOST, copies)
        if self._watchdog.quiet and isinstance(learner, Bayes):  # A LinkCheck is rare, so act on it at once.
            learner.replan()

    def _advance(self, sf: int) -> None:
        steering = self._steering
        self._hand_over = steering.survey_left > 0
        if steering.survey_left:
            steering.survey_left -= 1
        elif sf >= 0:
            self._last_sf = sf
        self._uplinks += 1
        if self._uplinks % 32 == 0:
            if isinstance(steering.learner, Bayes):
                steering.learner.forget()
            milestone = self._uplinks == _FIRST_SAVE or self._uplinks % _SAVE_EVERY == 0
            if milestone and steering.command.mode != frames.CENTRALIZED:
                self.save_due = True

    def _watch(self, outcome: int, asked: bool) -> None:
        watchdog, steering = self._watchdog, self._steering
        watchdog.sent(asked)
        if outcome > HEARD:
            watchdog.quiet = 0
        if watchdog.misses > 1:
            self._history.skip_summary()
        if outcome in (HEARD, DELIVERED):
            self._heard()
        elif steering.command.mode == frames.CENTRALIZED:
            self._unheard = min(self._unheard + 1, _BACK_OFF_UPLINKS)
        elif outcome != UNKNOWN:
            watchdog.missed()
            if watchdog.misses == FULL_POWER_MISSES and isinstance(steering.learner, Bayes):
                steering.learner.doubt()
        lost = watchdog.misses >= SEARCHING or self._unheard >= _BACK_OFF_UPLINKS
        if not steering.command.seq or steering.fallback:
            return
        self._unserved += 1
        lapse = _LAPSE_LEARNING if watchdog.silence == SILENCE else _LAPSE_SUMMARISED
        if lost or self._unserved >= (lapse if steering.command.mode else _LAPSE):
            self._expect_summaries(False)
            steering.fallback = self.save_due = True
            steering.survey_left = 0
            steering.refresh()
            self._outbox.greet()

    def _served(self) -> None:
        self._watchdog.served = True
        self._watchdog.quiet = self._unserved = 0

    def _heard(self) -> None:
        lost = self._watchdog.misses >= SEARCHING or self._unheard >= _BACK_OFF_UPLINKS
        if lost and self._steering.fallback:  # The link is back, so tell the service of the fallback.
            self._outbox.greet()
        self._unheard = 0
        self._watchdog.alive()

    def _take_feedback(self, feedback: "frames.Feedback | frames.Summary") -> None:
        learner = self._steering.learner
        self._unserved = 0  # The service is running, even if this feedback holds nothing new.
        if isinstance(feedback, frames.Feedback):
            news = self._history.teach(feedback, learner)
        else:
            news = isinstance(learner, Bayes) and self._history.teach_summary(feedback, learner)
        if news:
            self._served()
            self._expect_summaries(isinstance(feedback, frames.Summary))

    def _expect_summaries(self, expected: bool) -> None:
        self._watchdog.silence = SUMMARY_SILENCE if expected else SILENCE
        learner = self._steering.learner
        if isinstance(learner, Bayes):
            learner.summarised = expected
            learner.replan()

    def _obey(self, command: frames.Command) -> None:
        steering = self._steering
        old = steering.command
        ahead = (command.seq - old.seq) & 0xFF
        if not command.seq or (old.seq and ahead >= 128):
            refused = frames.STALE
        elif not ahead:
            refused = 0 if _lasting(command) == _lasting(old) else frames.STALE
        else:
            refused = orders.refusal(self.config, steering.available, command)
        self._outbox.answer(command.seq, refused)
        if refused or not ahead:
            return
        if steering.fallback or not old.seq or _lasting(command) != _lasting(old):
            self.save_due = True
        steering.command, steering.fallback = command, False
        if not command.mode or steering.learner_id != (command.learner or self.config.learner):
            self._expect_summaries(False)
        steering.use(command.learner or self.config.learner)
        steering.refresh()
        if old.mode or (command.dr, command.power_index, command.nb_trans) != (None, None, None):
            self._hand_over = True
        steering.survey_left = 0
        self._served()
        learner, channels = steering.learner, self._learnt_channels()
        if command.link is None or not isinstance(learner, Bayes):
            return
        if old.mode == frames.CENTRALIZED or learner.link(channels) is None:
            learner.adopt(command.link, channels)


def _lasting(command: frames.Command) -> bytes:
    """Return the part of a Command that stays in force: not its number, estimate or survey."""
    payload = command.encode()
    return payload[2:8] if command.bounds is None else payload[2:10]
