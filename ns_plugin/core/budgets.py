"""What our downlinks may cost: commands per uplink for a device, and a share of a gateway's time."""

from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Downlink, Uplink
from ns_plugin.core.network import Gateway
from ns_plugin.core.options import Options
from ns_plugin.core.radio import airtime_s
from ns_plugin.core.state import Device

#: A downlink that carries one LinkADRReq.
REQUEST_BYTES = 17
#: A command that rides on an ACK counts as this much of one: it still costs a write to ChirpStack.
ON_ACK_SHARE = 0.25


def refill(device: Device, frames: int, options: Options) -> None:
    """Each uplink gives a share of a command back to the device's budget."""
    if device.commands_spent:
        device.commands_spent = max(0.0, device.commands_spent - frames * options.commands_per_100 / 100)


def affords(arms: Arms, uplink: Uplink, size: int = REQUEST_BYTES) -> bool:
    within_burst = arms.device.commands_spent + _commands(uplink) <= arms.options.command_burst
    return within_burst and _gateway(arms).affords(uplink.time, _airtime_s(arms, uplink, size), _duty(arms))


def pay(arms: Arms, uplink: Uplink, size: int = REQUEST_BYTES) -> bool:
    """Take one command from the device's budget and from its gateway's, if both have room."""
    if not affords(arms, uplink, size):
        return False
    device = arms.device
    device.billed_s = _airtime_s(arms, uplink, size)
    _gateway(arms).spend(uplink.time, device.billed_s, _duty(arms))
    device.commands_spent += _commands(uplink)
    return True


def see_downlink(arms: Arms, downlink: Downlink) -> None:
    """Replace the airtime that was charged in advance with the real one: RX2 and Class C have own rates."""
    device, region = arms.device, arms.region
    in_rx1_s = airtime_s(region.sfs[device.session.setting.dr], 64, region.rx1_bandwidth_hz, crc=False)
    device.downlink_s = downlink.airtime_s if downlink.airtime_s > in_rx1_s else 0.0
    command = device.command
    if device.billed_s and device.link.paths and (command is None or device.session.f_cnt >= command.start):
        _gateway(arms).spend(downlink.time, downlink.airtime_s - device.billed_s, _duty(arms))
        device.billed_s = 0.0


def _commands(uplink: Uplink) -> float:
    return ON_ACK_SHARE if uplink.confirmed else 1.0


def _airtime_s(arms: Arms, uplink: Uplink, size: int) -> float:
    """In RX1, unless the device's last downlink went at a slower rate."""
    region = arms.region
    in_rx1_s = airtime_s(region.sfs[uplink.dr], size, region.rx1_bandwidth_hz, crc=False)
    return max(in_rx1_s, arms.device.downlink_s)


def _gateway(arms: Arms) -> Gateway:
    return arms.network.gateway(arms.device.link.paths[0].gateway)


def _duty(arms: Arms) -> float:
    return arms.options.gateway_duty / arms.network.scale
