"""A check on a link whose gateways report no SNR, so that its estimate rests on RSSI alone."""

from ns_plugin.core.link import Levels
from ns_plugin.core.network import Network
from ns_plugin.core.state import Device

#: RSSI has misled if recent delivery is under this, over at least this many frames.
LEAST_PDR, LEAST_FRAMES = 0.45, 24


def rssi_misled(device: Device, network: Network, levels: Levels) -> bool:
    """Whether the levels come from RSSI, and most frames are lost in spite of them."""
    totals = device.totals
    if totals.recent_pdr >= LEAST_PDR or totals.received + totals.lost < LEAST_FRAMES:
        return False
    is_stuck = all(network.gateway(name).has_stuck_snr for name in levels)
    return is_stuck and any(measured for _, measured in levels.values())
