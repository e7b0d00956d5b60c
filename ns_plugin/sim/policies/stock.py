"""The ADR algorithms that operators have today. All run on ChirpStack's session bookkeeping."""

from ns_plugin.core import Setting
from ns_plugin.core.radio import SNR_FLOOR_DB
from ns_plugin.sim.policies.base import SimulatedPolicy
from ns_plugin.world.server import HISTORY, Session, default_adr, nb_trans_for_loss


class ChirpStackAdr(SimulatedPolicy):
    """ChirpStack's default algorithm, with its default margin of 10 dB."""


class ChirpStack15(SimulatedPolicy):
    """The usual cure for loss: a margin of 15 dB."""

    margin_db = 15.0


class AdrPlus(SimulatedPolicy):
    """ADR+ (Slabicki et al., 2018): the history's mean SNR in place of its maximum."""

    @staticmethod
    def adr(session: Session) -> Setting:
        return default_adr(session, sum(session.snrs) / len(session.snrs))


class ThingsStack(SimulatedPolicy):
    """The Things Stack's dynamic ADR with its defaults (pkg/networkserver/mac/adr.go, October 2024)."""

    margin_db = 15.0

    @staticmethod
    def adr(session: Session) -> Setting:
        dr, power, nb_trans = session.setting
        f_cnts = session.f_cnts
        # Until the history is full, it keeps 2.5 dB more margin.
        safety_db = 2.5 if len(f_cnts) < HISTORY else 0.0
        margin = max(session.snrs) - SNR_FLOOR_DB[session.region.sfs[dr]] - session.margin_db - safety_db
        faster = min(int(margin / 2.5), session.max_dr - dr)
        if faster > 0:  # A faster rate resets the power, and the margin is not credited for that.
            dr, power, margin = dr + faster, 0, margin - 2.5 * faster
        wanted = min(max(power + int(margin // 2), 0), session.max_power_index)
        if not 0 < 2 * (power - wanted) <= safety_db:
            power = wanted
        if len(f_cnts) >= HISTORY // 2:
            span = f_cnts[-1] - f_cnts[0] + 1
            nb_trans = nb_trans_for_loss(nb_trans, (span - len(f_cnts)) / span)
        return Setting(dr, power, nb_trans)


#: The name in the first release.
ChirpStack = ChirpStackAdr
