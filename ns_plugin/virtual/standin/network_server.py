"""The stand-in's radio side: joins, uplinks and downlinks, logged as ChirpStack logs them."""

import functools
import itertools
import time
import uuid
from collections.abc import Sequence
from typing import Any

from chirpstack_api import common, gw, integration, stream
from google.protobuf.timestamp_pb2 import Timestamp

from ns_plugin.core import Setting
from ns_plugin.virtual.frames import BadFrame, DataFrame, JoinAccept, JoinRequest, Kind, kind_of
from ns_plugin.virtual.plans import PLANS, Plan
from ns_plugin.virtual.quickjs_plugin import Plugin, plugin_request
from ns_plugin.virtual.standin.activation import Activation, cf_list
from ns_plugin.virtual.standin.config import POOLED_CONNECTIONS, ServerConfig
from ns_plugin.virtual.standin.log_items import event_item, frame_item
from ns_plugin.virtual.standin.logs import Log
from ns_plugin.virtual.standin.registry import Registry
from ns_plugin.world.server import ServerSession, default_adr

DOWNLINK_DBM = {"EU868": 16, "US915": 21}
JOIN_DELAY_S = 5

Uplinks = Sequence[Any]


class NetworkServer:
    """Its clock follows the gateways' timestamps, so it runs as fast as the network that feeds it."""

    def __init__(self, plugins: Sequence[Plugin], config: ServerConfig | None = None) -> None:
        self.config = config or ServerConfig()
        self.now = time.time()
        self._plugins = {plugin.id: plugin for plugin in plugins}
        algorithms = {"default": "Default ADR algorithm (LoRa only)"} | {p.id: p.name for p in plugins}
        self.registry = Registry(algorithms, self.config)
        self.events = Log("device:stream:event", event_item)
        kind_key = "m_type" if self.config.is_before(13) else "f_type"
        self.frames = Log("device:stream:frame", functools.partial(frame_item, kind_key=kind_key))
        #: By DevAddr.
        self._activations: dict[int, Activation] = {}
        self._numbers = itertools.count(1)

    def handle(self, uplinks: Uplinks) -> Any:
        """Nothing here waits, so no API call can come between an uplink's event and its downlink."""
        uplinks = [uplink for uplink in uplinks if uplink.rx_info.gateway_id in self.registry.gateways.rows]
        if not uplinks or self._has_no_connection():
            return None
        heard = uplinks[0].rx_info.gw_time.ToMilliseconds() / 1000 or time.time()
        # Only the streams in Redis, which all devices share, need one clock that never goes back.
        self.now = heard if self.events.unsaved is None else max(self.now, heard)
        for uplink in uplinks:
            uplink.rx_info.ns_time.CopyFrom(self._timestamp())
            uplink.rx_info.location.SetInParent()
        try:
            joining = kind_of(uplinks[0].phy_payload) == Kind.JoinRequest
            return self._join(uplinks) if joining else self._data(uplinks)
        except BadFrame:
            return None

    def _has_no_connection(self) -> bool:
        if not self.config.is_before(7):
            return False
        return self.events.open_streams() + self.frames.open_streams() >= POOLED_CONNECTIONS

    def _join(self, uplinks: Uplinks) -> Any:
        phy = uplinks[0].phy_payload
        request = JoinRequest.parse(phy)
        dev_eui, app_key = request.dev_eui, self.registry.app_keys.get(request.dev_eui)
        if dev_eui not in self.registry.devices.rows or not app_key or request.seal(app_key) != phy:
            raise BadFrame("unknown device")
        plan = self.config.plan(PLANS[common.Region.Name(self._profile(dev_eui).region)])
        accept = JoinAccept(number := next(self._numbers), dev_addr=number, cf_list=cf_list(plan))
        keys, adr = accept.keys(app_key, request.dev_nonce), functools.partial(self._adr, dev_eui)
        self._activations[accept.dev_addr] = activation = Activation(dev_eui, plan, keys, adr)
        activation.session.max_refusals = self.config.max_mac_command_error_count
        if self.config.max_dr is not None:
            activation.session.max_dr = self.config.max_dr
        self._log_uplink(dev_eui, plan, uplinks, phy)
        self._publish_frame_event(dev_eui, "join", integration.JoinEvent, plan, accept.dev_addr)
        downlink = self._downlink(plan, uplinks, accept.seal(app_key), JOIN_DELAY_S)
        self._log_downlink(dev_eui, downlink, downlink.items[0].phy_payload)
        return downlink

    def _data(self, uplinks: Uplinks) -> Any:
        phy = uplinks[0].phy_payload
        activation = self._activations.get(DataFrame.parse(phy).dev_addr)
        if activation is None or activation.dev_eui not in self.registry.devices.rows:
            raise BadFrame("unknown address")
        dev_eui, plan = activation.dev_eui, activation.plan
        frame = DataFrame.open(phy, activation.keys, max(activation.session.f_cnt, 0))
        if frame.f_cnt == activation.session.f_cnt:
            if not self.registry.devices[dev_eui].skip_fcnt_check:
                self._publish_repeat(dev_eui, frame)
                return None
            activation.session.expect_repeat()
        dr = plan.region.sfs.index(uplinks[0].tx_info.modulation.lora.spreading_factor)
        self.registry.devices.stamp(dev_eui, "last_seen_at")
        self._log_uplink(dev_eui, plan, uplinks, frame.pack() + phy[-4:])
        self._publish_uplink(activation, uplinks, frame, dr)
        queue = self.registry.queues[dev_eui]
        if not self.config.is_before(10):
            queue[:] = [item for item in queue if not 0 < item.expires_at.seconds < self.now]
        item_id = queue[0].id if queue else ""
        response = activation.respond(frame, dr, [uplink.rx_info.snr for uplink in uplinks], queue)
        if response is None:
            return None
        downlink = self._downlink(plan, uplinks, sealed := response.seal(activation.keys))
        if response.f_port:
            self._publish_sent(dev_eui, downlink, item_id, response.f_cnt)
        # The log shows MAC commands in clear, and an application's payload as it was sent.
        self._log_downlink(dev_eui, downlink, sealed if response.f_port else response.pack() + sealed[-4:])
        return downlink

    def _profile(self, dev_eui: str) -> Any:
        return self.registry.profiles[self.registry.devices[dev_eui].device_profile_id]

    def _adr(self, dev_eui: str, session: ServerSession) -> Setting:
        algorithm = self._profile(dev_eui).adr_algorithm_id
        if algorithm == "default":
            return default_adr(session)
        plugin, variables = self._plugins.get(algorithm), self.registry.devices[dev_eui].variables
        answer = plugin.handle(plugin_request(session, variables), self.now) if plugin else None
        return answer or session.setting

    def _downlink(self, plan: Plan, uplinks: Uplinks, phy: bytes, delay_s: int = 1) -> Any:
        best = max(uplinks, key=lambda uplink: uplink.rx_info.snr)
        downlink = gw.DownlinkFrame(downlink_id=next(self._numbers), gateway_id=best.rx_info.gateway_id)
        tx = downlink.items.add(phy_payload=phy).tx_info
        tx.modulation.CopyFrom(best.tx_info.modulation)
        tx.modulation.lora.polarization_inversion = True
        tx.frequency, tx.modulation.lora.bandwidth = plan.rx1(best.tx_info.frequency)
        tx.power, tx.context = DOWNLINK_DBM[plan.region.name], best.rx_info.context
        tx.timing.delay.delay.seconds = delay_s
        return downlink

    def _timestamp(self) -> Timestamp:
        stamp = Timestamp()
        stamp.FromMilliseconds(int(self.now * 1000))
        return stamp

    def _publish(self, dev_eui: str, kind: str, event_type: Any, **fields: Any) -> None:
        event = event_type(time=self._timestamp(), device_info=self.registry.device_info(dev_eui), **fields)
        self.events.add(self.now, dev_eui, kind, event)

    def _publish_frame_event(
        self, dev_eui: str, kind: str, event_type: Any, plan: Plan, dev_addr: int, **fields: Any
    ) -> None:
        ids = {"deduplication_id": str(uuid.uuid4())}
        if not self.config.is_before(11):
            ids["region_config_id"] = plan.config_id
        self._publish(dev_eui, kind, event_type, dev_addr=f"{dev_addr:08x}", **ids, **fields)

    def _publish_uplink(self, activation: Activation, uplinks: Uplinks, frame: DataFrame, dr: int) -> None:
        self._publish_frame_event(
            activation.dev_eui,
            "up",
            integration.UplinkEvent,
            activation.plan,
            frame.dev_addr,
            adr=frame.adr,
            dr=dr,
            f_cnt=frame.f_cnt,
            f_port=frame.f_port,
            confirmed=frame.confirmed,
            data=frame.payload if frame.is_for_application else b"",
            rx_info=self._receptions(activation.plan, uplinks),
            tx_info=uplinks[0].tx_info,
        )

    def _publish_repeat(self, dev_eui: str, frame: DataFrame) -> None:
        self._publish(
            dev_eui,
            "log",
            integration.LogEvent,
            level=integration.WARNING,
            code=integration.UPLINK_F_CNT_RETRANSMISSION,
            description="Uplink was flagged as re-transmission / frame-counter did not increment",
            context={"deduplication_id": str(uuid.uuid4()), "f_cnt_up": str(frame.f_cnt)},
        )

    def _publish_sent(self, dev_eui: str, downlink: Any, item_id: str, f_cnt: int) -> None:
        fields = {"queue_item_id": item_id, "f_cnt_down": f_cnt, **_transmission(downlink)}
        self._publish(dev_eui, "txack", integration.TxAckEvent, **fields)

    def _receptions(self, plan: Plan, uplinks: Uplinks) -> list[Any]:
        receptions = [uplink.rx_info for uplink in uplinks]
        for reception in receptions if self.config.is_before(11) else ():
            reception.metadata.update(region_config_id=plan.config_id, region_common_name=plan.region.name)
        return receptions

    def _log_uplink(self, dev_eui: str, plan: Plan, uplinks: Uplinks, phy: bytes) -> None:
        first, receptions = uplinks[0], self._receptions(plan, uplinks)
        log = stream.UplinkFrameLog(time=self._timestamp(), tx_info=first.tx_info, rx_info=receptions)
        self._log_frame(dev_eui, "up", log, phy)

    def _log_downlink(self, dev_eui: str, downlink: Any, phy: bytes) -> None:
        log = stream.DownlinkFrameLog(time=self._timestamp(), **_transmission(downlink))
        self._log_frame(dev_eui, "down", log, phy)

    def _log_frame(self, dev_eui: str, direction: str, log: Any, phy: bytes) -> None:
        log.dev_eui, log.phy_payload, log.f_type = dev_eui, phy, int(kind := kind_of(phy))
        log.plaintext_f_opts = kind != Kind.JoinRequest
        if kind > Kind.JoinAccept:
            frame = DataFrame.parse(phy)
            log.dev_addr = f"{frame.dev_addr:08x}"
            log.plaintext_frm_payload = not (frame.downlink and frame.f_port)
        self.frames.add(self.now, dev_eui, direction, log)


def _transmission(downlink: Any) -> dict[str, Any]:
    ids = {"downlink_id": downlink.downlink_id, "gateway_id": downlink.gateway_id}
    return ids | {"tx_info": downlink.items[0].tx_info}
