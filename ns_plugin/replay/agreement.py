"""The core's estimate of a link, brought into agreement with the log's last frames.

The service predicts the next few frames, and corrects itself when they come. Advice from a log is given
once, so it must hold for the link as it was over the whole of that last stretch.
"""

from collections.abc import Callable
from copy import deepcopy
from math import log, sqrt
from statistics import fmean

from msgspec import structs

from ns_plugin.core import Arms, Device
from ns_plugin.core.calibration import Correction
from ns_plugin.replay.margins import SignalLoss, signal_loss
from ns_plugin.replay.study import LastFrames

#: A smaller share of frames than this is not worth a correction.
LEAST_LOSS = 0.015
#: Less unexplained loss than this may be chance.
NOTABLE_LOSS = 0.04
#: A link may have just got worse, so a prediction is raised only if these last frames also beat it.
NEWEST_FRAMES = 32
#: If this many last frames are this much weaker than the rest, the link has changed, and the estimate stands.
FALL_FRAMES, FALL_DB = 12, 5.0
#: Where signal probably takes this share, the frames that are left cannot show that it takes no more.
HEAVY_SIGNAL_LOSS = 0.15
MAX_SHIFT_DB, MAX_LOSS_DIVISOR, MAX_EXPONENT_FACTOR = 12.0, 20.0, 8.0


def in_agreement(arms: Arms, recent: LastFrames) -> tuple[Arms, float]:
    """`arms` with a corrected estimate, and the share of frames lost in runs that it still leaves out."""
    signal, margins_db = None, recent.margins_db
    if margins_db and fmean(margins_db[-FALL_FRAMES:]) < fmean(margins_db) - FALL_DB:
        return arms, 0.0
    if margins_db and arms.device.link.paths[0].measured:
        signal = signal_loss(margins_db, arms.region.sfs[arms.device.session.setting.dr])
        arms = _with_signal_loss_raised(_with_signal_loss_limited(arms, signal), signal)
    most_lost = 1 - min(recent.pdr, recent.pdr_of_last(NEWEST_FRAMES))
    if (
        recent.frames >= NEWEST_FRAMES
        and (own := arms.forecast().correction).frame_loss > most_lost + LEAST_LOSS
    ):
        arms = _changed(arms, correction=structs.replace(own, frame_loss=most_lost))
    error = max(LEAST_LOSS, sqrt((recent.pdr * (1 - recent.pdr) + 1 / recent.frames) / recent.frames))
    if _delivery(arms) > (most := recent.pdr + error):
        if signal is not None and signal.likeliest >= LEAST_LOSS:
            arms = _weakened(arms, most, _with_other_causes(arms, signal.most))
        if arms.forecast().correction.frame_loss < NOTABLE_LOSS:
            return arms, max(0.0, 1 - most / _delivery(arms))
        return _with_unexplained_loss(arms, arms.forecast().correction, recent.pdr), 0.0
    if _delivery(arms) < (least := min(recent.pdr, recent.pdr_of_last(NEWEST_FRAMES)) - error):
        arms = _with_less_loss(arms, least)
    return arms, 0.0


def with_shared_loss(arms: Arms, shared_loss: float) -> Arms:
    """A weak signal is not blamed for the share of frames that devices with a strong one lose too."""
    correction, delivery = arms.forecast().correction, _delivery(arms)
    frame_loss = min(shared_loss, 1 - delivery)
    if frame_loss < correction.frame_loss + NOTABLE_LOSS or _explained(arms) < LEAST_LOSS:
        return arms

    def by(factor: float) -> Arms:
        exponent = correction.exponent * factor
        return _changed(
            arms, correction=structs.replace(correction, frame_loss=frame_loss, exponent=exponent)
        )

    return by(_first(lambda factor: _delivery(by(factor)) >= delivery - LEAST_LOSS, 1.0, MAX_EXPONENT_FACTOR))


def _with_signal_loss_limited(arms: Arms, signal: SignalLoss) -> Arms:
    """Count as unexplained the loss that the received frames' SNR cannot account for."""
    if not max(LEAST_LOSS, _with_other_causes(arms, signal.most)) < _explained(arms) < 1:
        return arms
    correction, explained = arms.forecast().correction, max(_with_other_causes(arms, signal.likeliest), 1e-4)
    exponent = correction.exponent * log(explained) / log(_explained(arms))
    return _with_unexplained_loss(arms, structs.replace(correction, exponent=exponent), _delivery(arms))


def _with_signal_loss_raised(arms: Arms, signal: SignalLoss) -> Arms:
    """Count as signal's the unexplained loss that the received frames' SNR does account for."""
    correction, delivery = arms.forecast().correction, _delivery(arms)
    loss = signal.most if signal.likeliest >= HEAVY_SIGNAL_LOSS else signal.likeliest
    if min(correction.frame_loss, loss - _explained(arms)) < LEAST_LOSS:
        return arms
    without = _changed(arms, correction=structs.replace(correction, frame_loss=0.0))
    return _with_unexplained_loss(_weakened(without, delivery, loss), correction, delivery)


def _with_unexplained_loss(arms: Arms, correction: Correction, delivery: float) -> Arms:
    """Give `correction` the unexplained loss with which it predicts `delivery`."""

    def losing(share: float) -> Arms:
        return _changed(arms, correction=structs.replace(correction, frame_loss=share))

    return losing(_first(lambda share: _delivery(losing(share)) <= delivery, 0.0, 0.99))


def _weakened(arms: Arms, delivery: float, most_explained: float) -> Arms:
    """Lower and widen the levels until it predicts `delivery`, or explains all the loss that it may."""

    def by(db: float) -> Arms:
        link = deepcopy(arms.device.link)
        link.shift(-db)
        link.spread_db2 += db * db  # The variance of a level that is 0 or 2 * db lower, equally often.
        return _changed(arms, device=structs.replace(arms.device, link=link))

    def is_enough(db: float) -> bool:
        weaker = by(db)
        return _delivery(weaker) <= delivery or _explained(weaker) >= most_explained

    return by(_first(is_enough, 0.0, MAX_SHIFT_DB))


def _with_less_loss(arms: Arms, delivery: float) -> Arms:
    """Shrink the losses until it predicts `delivery`. The levels stay, so no further setting is in reach."""
    old, explained = arms.forecast().correction, min(max(_explained(arms), 1e-9), 0.999)

    def by(divisor: float) -> Arms:
        correction = structs.replace(
            old,
            frame_loss=old.frame_loss / divisor,
            copy_loss=old.copy_loss / divisor,
            exponent=old.exponent * log(explained / divisor) / log(explained),
        )
        fades = deepcopy(arms.device.fades)
        if fades.blackouts is not None:
            fades.blackouts.frames /= divisor
        return _changed(arms, structs.replace(arms.device, fades=fades), correction)

    # A fade whose depth was measured may come back, so its loss stays.
    delivery = min(delivery, _delivery(by(MAX_LOSS_DIVISOR)))
    return by(_first(lambda divisor: _delivery(by(divisor)) >= delivery, 1.0, MAX_LOSS_DIVISOR))


def _delivery(arms: Arms) -> float:
    return arms.delivery(arms.device.session.setting)


def _explained(arms: Arms) -> float:
    """The share of transmissions that signal, weak channels and collisions take at the setting in use."""
    forecast, (dr, power, _) = arms.forecast(), arms.device.session.setting
    misses = forecast.misses(arms.region.sfs[dr], arms.backoff_db(power))
    return float(fmean(misses) ** forecast.correction.exponent)


def _with_other_causes(arms: Arms, loss: float) -> float:
    link = arms.device.link
    return 1 - (1 - loss) * (1 - link.weak_share) * (1 - link.paths[0].collision)


def _changed(arms: Arms, device: Device | None = None, correction: Correction | None = None) -> Arms:
    return Arms(device or arms.device, arms.region, arms.options, arms.network, correction or arms.correction)


def _first(holds: Callable[[float], bool], low: float, high: float) -> float:
    """By bisection, the least value at which `holds`, or `high` if there is none."""
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
