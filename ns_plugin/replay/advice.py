"""What to tell the operator about one device. These structures are the command's JSON."""

import statistics

from msgspec import Struct

from ns_plugin.core import caasi
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting
from ns_plugin.core.network import Network
from ns_plugin.core.policies import bayes
from ns_plugin.replay.plans import usual_channels
from ns_plugin.replay.readers.fields import NO_DATA_RATE, NO_GATEWAYS
from ns_plugin.replay.study import History, Study

#: Advice from fewer frames than this is marked as tentative.
FEW_FRAMES = 20
#: A device that ends the log with this many frames overdue is called silent.
SILENT_FRAMES = 20
_NO_ADVICE = {
    "unknown_region": "its region is unknown: give --region",
    "data_rate": "its last data rate is not 125 kHz LoRa",
    "fsk": "its last uplink used FSK",
    "lr_fhss": "its last uplink used LR-FHSS",
    "relayed": "its last uplink came through a relay",
    NO_GATEWAYS: "the log has no gateway readings (rxInfo) for it",
    NO_DATA_RATE: "the log gives neither its data rate nor its spreading factor",
}


class Prediction(Struct, frozen=True):
    """A setting, and what the link estimate expects of it at the end of the log."""

    dr: int
    sf: int
    tx_power_index: int
    tx_power_dbm: float
    nb_trans: int
    predicted_pdr: float
    predicted_mj_per_frame: float
    predicted_ee_bits_per_mj: float


class Verdict(Struct, frozen=True, kw_only=True):
    #: Its DevEUI, unless `identified_by` is `dev_addr` or `name`.
    dev_eui: str
    identified_by: str = "dev_eui"
    name: str
    region: str | None
    received: int
    lost: int
    lost_in_outages: int
    pdr: float
    resets: int
    repeats: int
    #: Frames received on each frequency, with 0 for one that should have had some.
    channels_hz: dict[int, int]
    weak_channels_hz: list[int]
    #: The last setting. Unless the log shows a LinkADRReq, full power and one transmission are assumed.
    current: Prediction | None
    advice: Prediction | None
    notes: list[str]


def verdicts(study: Study) -> list[Verdict]:
    """One for each device, worst delivery first."""
    found = [_verdict(device, study) for device in study.devices.values()]
    return sorted(found, key=lambda verdict: (verdict.pdr, verdict.dev_eui))


def _verdict(device: History, study: Study) -> Verdict:
    network = study.network
    current = advice = None
    if device.region is not None and not device.unsupported and device.state.link.paths:
        arms = Arms(device.state, device.region, device.options, network)
        current = _predict(arms, device.state.session.setting)
        advice = _predict(arms, bayes.ranked(arms)[0][1])
    channels = _with_silent_channels(device, network)
    return Verdict(
        dev_eui=device.dev_eui,
        identified_by=study.log.devices[device.dev_eui].identified_by,
        name=device.name,
        region=device.region.name if device.region else None,
        received=device.received,
        lost=device.lost,
        lost_in_outages=device.lost_in_outages,
        pdr=device.pdr,
        resets=device.resets,
        repeats=device.repeats,
        channels_hz=channels,
        weak_channels_hz=caasi.weak_channels(channels),
        current=current,
        advice=advice,
        notes=[*_silence(device, study), *_notes(device, advice)],
    )


def _predict(arms: Arms, setting: Setting) -> Prediction:
    pdr, mj = arms.delivery(setting), arms.energy_mj(setting)
    return Prediction(
        setting.dr,
        arms.region.sfs[setting.dr],
        setting.power,
        arms.emitted_dbm(setting.power),
        setting.nb_trans,
        pdr,
        mj,
        8 * arms.device.payload_size * pdr / mj,
    )


def _with_silent_channels(device: History, network: Network) -> dict[int, int]:
    """A dead channel never shows in a log. It differs from an unused one by the frames that are lost."""
    channels, heard = dict(device.channels), set(device.channels)
    if heard and device.region is not None:
        best = device.state.link.paths[:1]
        others = {hz for path in best for hz in network.gateways[path.gateway].channels if hz}
        silent = (others | usual_channels(device.region, heard)) - heard
        expected = statistics.median(channels.values()) * len(silent)
        if len(silent) < len(heard) and device.lost - device.lost_in_outages >= expected / 2:
            channels |= dict.fromkeys(silent, 0)
    return dict(sorted(channels.items()))


def _silence(device: History, study: Study) -> list[str]:
    """Frames lost after the last one heard leave no gap, so a dead device would look perfect."""
    if study.log.span is None or device.received < 2:
        return []
    interval_s = (device.state.time - device.first_time) / (device.received + device.lost - 1)
    silent_s = study.log.span[1] - device.state.time
    if silent_s < max(SILENT_FRAMES * interval_s, 7200):
        return []
    return [f"Not heard in the log's last {silent_s / 3600:,.0f} hours, which its figures leave out."]


def _notes(device: History, advice: Prediction | None) -> list[str]:
    notes = [f"All its tags are ignored, as {problem}." for problem in device.tag_problems]
    if device.lost_in_outages:
        notes.append(
            f"{device.lost_in_outages:,} of its lost frames fell while its gateway or the log was silent."
        )
    if advice is None:
        return [*notes, f"No advice: {_NO_ADVICE.get(device.unsupported, 'no gateway measured it')}."]
    if not device.adr:
        notes.append("Its ADR bit is off, so only its firmware can take this advice.")
    if device.received < FEW_FRAMES:
        notes.append(f"Tentative: fewer than {FEW_FRAMES} frames.")
    elif advice.predicted_pdr < device.options.target_pdr - 0.05:
        notes.append("It stays short of the target: move it, its antenna or a gateway.")
    return notes
