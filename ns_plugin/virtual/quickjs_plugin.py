"""Runs an ADR plugin in QuickJS, the engine in which ChirpStack runs it."""

import json
from collections.abc import Mapping
from typing import Any

import quickjs

from ns_plugin.core import Setting
from ns_plugin.core.radio import SNR_FLOOR_DB
from ns_plugin.world.server import ServerSession

# A module's exports are out of the binding's reach, so the module hands them over itself.
_EXPOSE = """
globalThis.identity = JSON.stringify([id(), name()]);
globalThis.run = (request, now) => {
  Date.now = () => now * 1000;
  return JSON.stringify(handle(JSON.parse(request)));
};
"""


class Plugin:
    """One loaded plugin. ChirpStack loads it afresh for each uplink; to be quick, this does not."""

    def __init__(self, source: str) -> None:
        self._context = quickjs.Context()
        self._context.module(source + _EXPOSE)
        self.id, self.name = json.loads(self._context.get("identity"))
        self._run = self._context.get("run")

    def handle(self, request: Mapping[str, Any], now: float) -> Setting | None:
        """The plugin's answer at Unix time `now`, or None if it throws."""
        try:
            answer = json.loads(self._run(json.dumps(request), now))
        except quickjs.JSException:
            return None
        return Setting(answer["dr"], answer["txPowerIndex"], answer["nbTrans"])


def plugin_request(session: ServerSession, variables: Mapping[str, str]) -> dict[str, Any]:
    """What ChirpStack tells a plugin about a session, as far as `ServerSession` keeps it."""
    dr, power, nb_trans = session.setting
    history = zip(session.f_cnts, session.snrs, session.powers, strict=True)
    return {
        "regionCommonName": session.region.name,
        "adr": True,
        "dr": dr,
        "txPowerIndex": power,
        "nbTrans": nb_trans,
        "maxTxPowerIndex": session.max_power_index,
        "requiredSnrForDr": SNR_FLOOR_DB[session.region.sfs[dr]],
        "installationMargin": session.margin_db,
        "minDr": session.min_dr,
        "maxDr": session.max_dr,
        "deviceVariables": dict(variables),
        "uplinkHistory": [{"fCnt": n, "maxSnr": snr, "txPowerIndex": index} for n, snr, index in history],
    }
