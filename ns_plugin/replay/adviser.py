"""The core's predictions for one device at the end of a log."""

import statistics
from collections.abc import Collection
from enum import Enum, auto
from math import inf

from msgspec import Struct, structs

from ns_plugin.core import Arms, Limit, Options, Setting, caasi, ranked
from ns_plugin.core.calibration import Correction
from ns_plugin.replay.agreement import NOTABLE_LOSS, in_agreement, with_shared_loss
from ns_plugin.replay.plans import usual_channels
from ns_plugin.replay.study import DeviceHistory, Study

#: A prediction this little under the target reaches it, as it prints the same.
ROUNDING = 0.005
#: With this much unexplained loss, a log says too little of the signal to blame it.
HEAVY_LOSS = 0.15
#: A link is plainly weak if it loses this share of the frames that unexplained loss leaves.
WEAK_LINK_LOSS = 0.2
#: Costs that differ by less than this share are closer than a log can predict the gain from a repeat.
NEAR_TIE = 0.1


class Prediction(Struct, frozen=True):
    """A setting, and what the core expects of it at the end of the log."""

    dr: int
    sf: int
    tx_power_index: int
    tx_power_dbm: float
    nb_trans: int
    predicted_pdr: float
    predicted_mj_per_frame: float
    predicted_ee_bits_per_mj: float
    #: What the radio draws from the battery. None unless the log's times show how often it sends.
    predicted_mah_per_year: float | None = None


class Obstacle(Enum):
    """What can keep a device from its target at every setting."""

    UNEXPLAINED_LOSS = auto()
    WEAK_CHANNELS = auto()
    BLACKOUTS = auto()
    LIMITS = auto()
    DUTY_CYCLE = auto()
    SIGNAL = auto()


class Adviser:
    """For a device in a known region that some gateway measured.

    The service can try a repeat against loss that it cannot explain, and step back if that does not help.
    A log cannot, so here such loss is taken to stay whatever the setting.
    """

    def __init__(self, device: DeviceHistory, study: Study) -> None:
        assert device.region is not None and device.recent.setting is not None
        self._is_timed = study.log.span is not None
        dead_share = _dead_share(with_silent_channels(device, study))
        correction = (device.state.calibration.correction or Correction()).untested(dead_share)
        # A join at the very end of the log has wiped the session, and with it the setting that was measured.
        session = structs.replace(device.state.session, setting=device.recent.setting)
        arms = Arms(
            structs.replace(device.state, session=session),
            device.region,
            device.options,
            study.network,
            correction,
        )
        self._arms, self._lost_in_runs = in_agreement(arms, device.recent)
        self._arms = with_shared_loss(self._arms, study.shared_loss - dead_share)
        self.correction = self._arms.correction or correction

    def predict(self, setting: Setting) -> Prediction:
        arms = self._arms
        pdr, mj = self._delivery(setting), arms.energy_mj(setting)
        return Prediction(
            setting.dr,
            arms.region.sfs[setting.dr],
            setting.power,
            arms.emitted_dbm(setting.power),
            setting.nb_trans,
            pdr,
            mj,
            8 * arms.device.payload_size * pdr / mj,
            arms.mah_per_year(setting) if self._is_timed else None,
        )

    def current(self) -> Prediction:
        return self.predict(self._arms.device.session.setting)

    def best(self, *, may_spend: bool = True) -> Prediction:
        """The policy's choice, but a near tie goes to the setting that adds no repeat.

        Unless it `may_spend`, or where most of the loss is unexplained, it adds no repeat and spends no
        more than now. A link that is plainly weak as well may still be slowed.
        """
        arms, now = self._arms, self._arms.device.session.setting
        choices = ranked(arms)
        unexplained = self.correction.frame_loss
        if not may_spend or (unexplained >= NOTABLE_LOSS and 2 * unexplained > 1 - arms.delivery(now)):
            is_weak_too = may_spend and arms.delivery(now) < (1 - unexplained) * (1 - WEAK_LINK_LOSS)
            most_mj = inf if is_weak_too else arms.energy_mj(now)
            choices = [
                (cost, setting)
                for cost, setting in choices
                if setting.nb_trans <= now.nb_trans and arms.energy_mj(setting) <= most_mj
            ] or choices
        tied = [setting for cost, setting in choices if cost <= (1 + NEAR_TIE) * choices[0][0]]
        return self.predict(min(tied, key=lambda setting: setting.nb_trans > now.nb_trans))

    def cheapest_on_target(self) -> Prediction | None:
        arms = self._arms
        enough = [setting for _, setting in ranked(arms) if self.is_on_target(self._delivery(setting))]
        return self.predict(min(enough, key=arms.energy_mj)) if enough else None

    def broken_limit(self) -> Limit | None:
        """The limit of the operator or of the law that the setting in use breaks, if any."""
        arms, now = self._arms, self._arms.device.session.setting
        return None if arms.allows(now) else arms.limit_against(now)

    def is_on_target(self, pdr: float) -> bool:
        return pdr >= self._arms.options.target_pdr - ROUNDING

    def obstacle(self) -> Obstacle:
        """What keeps every setting from the target. The signal is blamed only if nothing else would do."""
        if self.correction.frame_loss >= max(HEAVY_LOSS, 1 - self._arms.options.target_pdr):
            return Obstacle.UNEXPLAINED_LOSS
        others = [obstacle for obstacle in Obstacle if obstacle is not Obstacle.SIGNAL]
        if not self.is_on_target(self._most_delivery(without=others)):
            return Obstacle.SIGNAL
        return max(others, key=lambda obstacle: self._most_delivery(without=[obstacle]))

    def _delivery(self, setting: Setting) -> float:
        return self._arms.delivery(setting) * (1 - self._lost_in_runs)

    def _most_delivery(self, without: Collection[Obstacle]) -> float:
        device, region, options = self._arms.device, self._arms.region, self._arms.options
        correction, lost_in_runs = self.correction, self._lost_in_runs
        if Obstacle.LIMITS in without:
            options = Options(target_pdr=options.target_pdr, radio=options.radio)
        if Obstacle.DUTY_CYCLE in without:
            region = region.without_duty_cycle
        if Obstacle.UNEXPLAINED_LOSS in without:
            correction = structs.replace(correction, frame_loss=0.0)
        if Obstacle.WEAK_CHANNELS in without:
            correction = structs.replace(correction, copy_loss=0.0)
        if Obstacle.BLACKOUTS in without:
            device = structs.replace(device, fades=structs.replace(device.fades, blackouts=None))
            lost_in_runs = 0.0
        arms = Arms(device, region, options, self._arms.network, correction)
        return (1 - lost_in_runs) * max(arms.delivery(setting) for _, setting in ranked(arms))


def _dead_share(channels: dict[int, int]) -> float:
    """The share of transmissions that the weak channels take."""
    weak = caasi.weak_channels(channels)
    if not weak:
        return 0.0
    usual = statistics.median(count for hz, count in channels.items() if hz not in weak)
    return sum(max(0.0, 1 - channels[hz] / usual) for hz in weak) / len(channels)


def with_silent_channels(device: DeviceHistory, study: Study) -> dict[int, int]:
    """A dead channel never shows in a log. It differs from an unused one by the frames that are lost."""
    channels, heard = dict(device.channels), set(device.channels)
    if heard and device.region is not None:
        best = device.state.link.paths[:1]
        others = {hz for path in best for hz in study.network.gateways[path.gateway].channels if hz}
        silent = (others | usual_channels(device.region, heard)) - heard
        expected = statistics.median(channels.values()) * len(silent)
        if len(silent) < len(heard) and device.lost - device.lost_in_outages >= expected / 2:
            channels |= dict.fromkeys(silent, 0)
    return dict(sorted(channels.items()))
