"""Made `first-release.json`, which must never change. It runs only in a checkout of 4e9e543:

PYTHONPATH=. python record.py > first-release.json
"""

import json

from ns_plugin.core.events import Uplink
from ns_plugin.core.options import Mode
from tests.modes.rig import DEVICES, SdkRig

CASES = {
    "hybrid": (Mode.HYBRID, "bayes"),
    "distributed": (Mode.DISTRIBUTED, "bayes"),
    "cucb": (Mode.DISTRIBUTED, "cucb"),
}


class Recorder(SdkRig):
    def __init__(self, mode, policy):
        self.rows = []
        super().__init__(-3, firmware=mode, mode=mode, policy=policy, min_dr=1)
        self.collisions = 0.05

    def tell(self, event):
        super().tell(event)
        if isinstance(event, Uplink):
            [heard], queued = event.receptions, self.outcomes[-1].enqueue
            radio = [event.dr, event.frequency_hz, heard.rssi, round(heard.snr, 4)]
            self.rows.append([event.f_cnt, *radio, event.data.hex(), queued[1].hex() if queued else ""])


def record(mode, policy):
    rig = Recorder(mode, policy)
    rig.send(100)
    service = {"after_uplinks": len(rig.rows), "state": DEVICES.encode(rig.state).hex()}
    rig.send(80)
    status = rig.node.status
    device = {"status": [status.seq, status.mode, status.learner], "state": rig.node.save().hex()}
    return {"mode": mode, "policy": policy, "service": service, "device": device, "uplinks": rig.rows}


if __name__ == "__main__":
    print(json.dumps({name: record(*case) for name, case in CASES.items()}).replace("], [", "],\n["))
