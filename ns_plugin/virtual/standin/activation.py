"""One device's session on the stand-in: `world.ServerSession` with keys, counters and real MAC commands."""

from typing import Any

from msgspec import structs

from ns_plugin.core import Setting
from ns_plugin.core.events import Answer
from ns_plugin.core.radio import SNR_FLOOR_DB
from ns_plugin.virtual import mac
from ns_plugin.virtual.frames import MAX_F_OPTS, DataFrame, Keys, Kind
from ns_plugin.virtual.mac import Cid, LinkAdrReq, NewChannelReq
from ns_plugin.virtual.plans import Plan
from ns_plugin.world.device import Frame
from ns_plugin.world.server import Algorithm, Reply, ServerSession

NEW_CHANNELS_PER_DOWNLINK = 3


def cf_list(plan: Plan) -> bytes:
    if plan.region.fixed_plan:
        return mac.mask_list([*range(len(plan.channels_hz)), 64])
    return mac.channel_list(plan.extra_channels_hz)


class Activation:
    def __init__(self, dev_eui: str, plan: Plan, keys: Keys, algorithm: Algorithm) -> None:
        self.dev_eui = dev_eui
        self.plan = plan
        self.keys = keys
        self.session = ServerSession(plan.region, algorithm, channels_hz=plan.channels_hz, mask_known=True)
        self._f_cnt_down = 0
        #: Extra channels that the device may have forgotten.
        self._channels_due: list[int] = []

    def respond(self, uplink: DataFrame, dr: int, snrs: list[float], queue: list[Any]) -> DataFrame | None:
        """Record an uplink and build its downlink, if any, which takes the head of `queue` when that fits."""
        commands = list(mac.split(uplink.mac_commands, downlink=False))
        answers = [mac.parse_link_adr_ans(payload) for cid, payload in commands if cid == Cid.LINK_ADR]
        answer = Answer(*map(all, zip(*answers, strict=True))) if answers else None
        frame = Frame(uplink.f_cnt, dr, uplink.adr, uplink.adr_ack_req, answer, 0, 0, uplink.confirmed)
        reply = self.session.uplink(frame, max(snrs))
        del self._channels_due[: sum(cid == Cid.NEW_CHANNEL for cid, _ in commands)]
        if uplink.adr_ack_req:
            self._channels_due = list(self.plan.extra_channels_hz)
        # ChirpStack never sends the two together, and LinkADRReq gives way.
        requests = self._new_channel_requests() or self._link_adr_requests(reply or Reply())
        if any(cid == Cid.LINK_CHECK for cid, _ in commands):
            margin_db = max(0, int(max(snrs) - SNR_FLOOR_DB[self.plan.region.sfs[dr]]))
            requests = bytes([Cid.LINK_CHECK, margin_db, len(snrs)]) + requests
        if reply is None and not requests and not queue:
            return None
        return self._downlink(uplink, requests, queue)

    def _new_channel_requests(self) -> bytes:
        due = self._channels_due[:NEW_CHANNELS_PER_DOWNLINK]
        return b"".join(NewChannelReq(self.plan.channels_hz.index(hz), hz).pack() for hz in due)

    def _link_adr_requests(self, reply: Reply) -> bytes:
        if reply.request is None:
            return b""
        # The block that narrows a fixed plan first turns off all but one 500 kHz channel. Only its
        # last setting counts, and ChirpStack fills in the first only when ADR wants a change.
        first = Setting(0, 0, 0) if reply.request == self.session.setting else reply.request
        all_off = LinkAdrReq(first, 1, 7).pack() if reply.channels_hz else b""
        return all_off + LinkAdrReq(reply.request, (1 << len(self.plan.channels_hz)) - 1).pack()

    def _downlink(self, uplink: DataFrame, requests: bytes, queue: list[Any]) -> DataFrame:
        frame = DataFrame(Kind.UnconfirmedDataDown, uplink.dev_addr, self._f_cnt_down, ack=uplink.confirmed)
        self._f_cnt_down += 1
        if len(requests) > MAX_F_OPTS:
            return structs.replace(frame, f_port=0, payload=requests, f_pending=bool(queue))
        if not queue:
            return structs.replace(frame, f_opts=requests)
        item = queue.pop(0)
        kind = Kind.ConfirmedDataDown if item.confirmed else frame.kind
        return structs.replace(
            frame, kind=kind, f_opts=requests, f_port=item.f_port, payload=item.data, f_pending=bool(queue)
        )
