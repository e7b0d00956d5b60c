"""The energy that a device has spent, worked out from the frames that we saw and those we missed."""

from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Downlink, Setting, Uplink
from ns_plugin.core.link import copies_missed
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.state import Device


def charge_uplink(arms: Arms, uplink: Uplink, during_gap: Setting, outcome: Outcome) -> None:
    device = arms.device
    copy_mj = arms.transmitter.copy_mj
    if outcome.lost:
        dr, power, _ = during_gap
        copies = outcome.lost * device.copies(during_gap)
        _charge(outcome, copy_mj(dr, power, round(device.payload_size)), copies)
    dr, power, _ = setting = device.session.setting
    device.copy_mj = copy_mj(dr, power, uplink.payload_size + (uplink.mac.size if uplink.mac else 0))
    device.copies_owed = device.copies(setting) - 1
    _charge(outcome, device.copy_mj, 1)


def charge_downlink(arms: Arms, downlink: Downlink, outcome: Outcome) -> None:
    """A downlink keeps the receiver on, and ends the repeats at the first copy that was heard."""
    device, setting = arms.device, arms.device.session.setting
    outcome.battery_mj += arms.radio.listen_mj(downlink.airtime_s)
    if device.copies_owed:
        miss = 1 - arms.delivery(setting._replace(nb_trans=1))
        device.copies_owed = copies_missed(miss, setting.nb_trans)
        settle(device, outcome)


def settle(device: Device, outcome: Outcome) -> None:
    """Charge the last frame's repeats, now that no downlink can cut them short."""
    if device.copies_owed:
        _charge(outcome, device.copy_mj, device.copies_owed)
        device.copies_owed = 0.0


def _charge(outcome: Outcome, copy_mj: tuple[float, float], copies: float) -> None:
    outcome.radiated_mj += copies * copy_mj[0]
    outcome.battery_mj += copies * copy_mj[1]
