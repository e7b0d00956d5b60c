"""What is known about each gateway: its noise, its traffic, its outages and our share of its airtime."""

from msgspec import Struct, field

from ns_plugin.core.channel_quality import MAX_CHANNELS, Arrivals
from ns_plugin.core.events import Reception, Uplink
from ns_plugin.core.stored_names import stored_as
from ns_plugin.core.traffic import NO_COLLISIONS, Collisions, Traffic

#: Reported SNR stops following the signal from about here up.
SATURATED_SNR_DB = 8.0
#: Assumed until measured. Higher than most sites', so that RSSI does not overstate a link.
ASSUMED_NOISE_DBM = -110.0
#: No site is this noisy on all its channels, so a gateway that says so has a wrong offset to its RSSI.
IMPLAUSIBLE_NOISE_DBM = -90.0
STUCK_AFTER_FRAMES = 8
BUDGET_WINDOW_S = 3600.0
#: A silence is an outage when it is this many times the longest usual one.
OUTAGE_FACTOR = 3.0
OUTAGE_MIN_FRAMES = 50
OUTAGES_KEPT = 8
_DAY_S = 86_400.0


class Gateway(Struct, array_like=True, gc=False):
    time: float = 0.0
    frames: int = 0
    #: `devices_heard`, roughly: the mean number of frames between two from the same device.
    crowd: float = 1.0
    usual_silence_s: float = 0.0
    outages: list[tuple[float, float]] = []
    noise_dbm: float | None = None
    zero_snr_run: int = 0
    #: Frequency -> devices that CAASI has placed there. The keys are the channels in use.
    channels: dict[int, int] = {}
    traffic: Traffic = field(default_factory=Traffic)
    #: `airtime_spent_s`: our downlink airtime that the budget has yet to earn back, as of `spent_time`.
    debt_s: float = 0.0
    debt_time: float = 0.0
    #: What arrives on each channel, and the verdict on them.
    arrivals: Arrivals = field(default_factory=Arrivals)
    #: The noise on each channel where it was measured. Interference raises it, and RSSI with it.
    channel_noise_dbm: dict[int, float] = {}
    #: The first `frames` that came from replayed histories, and so taught nothing of the usual silence.
    replayed_frames: int = 0

    devices_heard = stored_as("crowd", float)
    airtime_spent_s = stored_as("debt_s", float)
    spent_time = stored_as("debt_time", float)

    @property
    def has_stuck_snr(self) -> bool:
        return self.zero_snr_run >= min(self.frames, STUCK_AFTER_FRAMES)

    def hear(
        self, uplink: Uplink, reception: Reception, sf: int, copies: int, complete_since: float = 0.0
    ) -> tuple[float, bool]:
        """Take a frame that stands for `copies` transmissions.

        A silence that began before `complete_since` may be ours and not the gateway's, and is no outage.
        Returns the best guess at its true SNR, and whether that is a measurement.
        """
        time, channels, snr = uplink.time, self.channels, reception.snr
        if not self.frames:
            self.time = self.traffic.since = time
        elif time > self.time:
            if self.time >= complete_since:
                self._watch_silence(time)
            self.time = time
        self.frames += 1
        if time <= complete_since and not self.usual_silence_s:
            self.replayed_frames = self.frames
        if uplink.frequency_hz not in channels and len(channels) < MAX_CHANNELS:
            channels[uplink.frequency_hz] = 0
        self.zero_snr_run = 0 if snr else self.zero_snr_run + 1
        if 0 < snr < SATURATED_SNR_DB:
            noise = reception.rssi - snr
            self.noise_dbm = noise if self.noise_dbm is None else 0.95 * self.noise_dbm + 0.05 * noise
            if uplink.frequency_hz in channels:
                usual = self.channel_noise_dbm.get(uplink.frequency_hz, noise)
                self.channel_noise_dbm[uplink.frequency_hz] = 0.9 * usual + 0.1 * noise
        elif snr < 0 and self.noise_dbm is None and reception.rssi > IMPLAUSIBLE_NOISE_DBM:
            self.noise_dbm = float(reception.rssi)  # Under the noise, RSSI is no more than the noise.
        reading = (snr, True) if snr and snr < SATURATED_SNR_DB else self._from_rssi(reception, uplink)
        self.traffic.count(time, sf, reading[0], copies, uplink.payload_size, len(channels))
        return reading

    def _watch_silence(self, time: float) -> None:
        silence, usual = time - self.time, self.usual_silence_s
        if silence <= usual:
            self.usual_silence_s = usual * (1 - silence / (2 * _DAY_S + 4 * usual))
        elif self.frames - self.replayed_frames < OUTAGE_MIN_FRAMES:
            self.usual_silence_s = silence
        else:
            # With only a device or two in range, silence cannot be told from their own bad luck.
            if silence > OUTAGE_FACTOR * usual and self.devices_heard >= 2.5:
                self.outages = [*self.outages[1 - OUTAGES_KEPT :], (self.time, time)]
            # One outage barely moves the usual silence; a fleet that reports in bursts soon sets it.
            self.usual_silence_s = min(silence, 2 * usual + 1)

    def _from_rssi(self, reception: Reception, uplink: Uplink) -> tuple[float, bool]:
        """For an SNR that may be saturated, or stuck at zero."""
        snr = reception.snr
        noise_dbm = ASSUMED_NOISE_DBM if self.noise_dbm is None else self.noise_dbm
        above_noise = reception.rssi - self.channel_noise_dbm.get(uplink.frequency_hz, noise_dbm)
        if snr != 0:
            return max(snr, above_noise), True
        if not self.has_stuck_snr:
            return 0.0, True
        # Under the noise, RSSI measures the noise and not the frame.
        return above_noise, above_noise > 3

    def outage_s(self, start: float, end: float) -> float:
        return sum(max(0.0, min(end, stop) - max(start, begin)) for begin, stop in self.outages)

    def affords(self, time: float, airtime_s: float, duty: float) -> bool:
        """Whether a downlink fits a budget of `duty` of the gateway's time."""
        return self._spent_s(time, duty) + airtime_s <= duty * BUDGET_WINDOW_S

    def spend(self, time: float, airtime_s: float, duty: float) -> None:
        """A negative `airtime_s` gives some back."""
        spent_s = min(self._spent_s(time, duty) + airtime_s, duty * BUDGET_WINDOW_S)
        self.airtime_spent_s, self.spent_time = max(0.0, spent_s), max(time, self.spent_time)

    def _spent_s(self, time: float, duty: float) -> float:
        return max(0.0, self.airtime_spent_s - duty * max(0.0, time - self.spent_time))


class Network(Struct):
    """The state that devices share."""

    gateways: dict[str, Gateway] = {}
    #: Events before this time may have been missed for any device.
    blind_until: float = 0.0
    #: This state sees one device in `scale`, and so owns that part of each gateway's budget.
    scale: int = 1
    #: Gateways changed since the store last emptied this set.
    touched: set[str] = field(default_factory=set)
    #: Events before this time come from each device's own history, so not in order across devices.
    replayed_until: float = 0.0

    def collisions(self, gateway_id: str) -> Collisions:
        gateway = self.gateways.get(gateway_id)
        return NO_COLLISIONS if gateway is None else gateway.traffic.collisions

    def weak_hz(self, gateway_id: str) -> frozenset[int]:
        gateway = self.gateways.get(gateway_id)
        return frozenset() if gateway is None else gateway.arrivals.weak_hz

    def gateway(self, gateway_id: str) -> Gateway:
        """The gateway's state, for changing."""
        self.touched.add(gateway_id)
        gateway = self.gateways.get(gateway_id)
        if gateway is None:
            gateway = self.gateways[gateway_id] = Gateway()
        return gateway
