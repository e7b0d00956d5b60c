"""What a device's page needs beyond its explanation: every setting, the limits, and its channels."""

from ns_plugin.control.cells import _Cell
from ns_plugin.control.devices import show_alternative
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import Arms, Network, Setting, ranked, weak_for
from ns_plugin.service.rules import Rules
from ns_plugin.store.codec import Record


def add_detail(
    reply: pb.GetDeviceResponse, record: Record, rules: Rules, network: Network, all_settings: bool
) -> None:
    device, options, region = record.device, rules.of(record).options, rules.regions.get(record.region)
    alone = _Cell()
    alone.add(device)
    reply.channels.extend(alone.finish("", record.region).channels)
    weak_hz = weak_for(device, network)
    if device.sdk is None or not device.sdk.mode.on_device:  # It leaves them at its next uplink.
        reply.channels_hz[:] = [hz for hz in reply.channels_hz if hz not in weak_hz]
    for channel in reply.channels:
        channel.weak = channel.frequency_hz in weak_hz
    in_use = next((other for other in reply.alternatives if other.current), None)
    if options.margin_db:
        reply.least_margin_db = options.margin_db
    if options.battery_mah_per_year:
        reply.most_mah_per_year = options.battery_mah_per_year
        if in_use is not None and (drawn := reply.device.battery_mah_per_year):
            reply.most_energy_mj = in_use.energy_mj * options.battery_mah_per_year / drawn
    if all_settings and region is not None and device.link.paths:
        current = None if in_use is None else device.session.setting
        reply.settings.extend(_every_setting(Arms(device, region, options, network), current))


def _every_setting(arms: Arms, current: Setting | None) -> list[pb.Alternative]:
    repeats = range(1, arms.options.max_nb_trans + 1)
    settings = {Setting(dr, power, n) for dr in arms.drs for power in arms.distinct_powers for n in repeats}
    allowed = {setting for _, setting in ranked(arms)}
    if current is not None:
        # Power indices above the radio's ceiling all emit the same, and are one setting here.
        twins = {
            other
            for other in settings
            if other._replace(power=current.power) == current
            and arms.emitted_dbm(other.power) == arms.emitted_dbm(current.power)
        }
        settings = settings - twins | {current}
        allowed |= {current} if twins & allowed else set()
    shown = []
    for setting in sorted(settings, key=lambda setting: (arms.energy_mj(setting), setting)):
        shown.append(show_alternative(arms, setting, current))
        shown[-1].ruled_out = setting not in allowed
    return shown
