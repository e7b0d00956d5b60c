"""A gateway's link to a real ChirpStack: protobuf over MQTT, as the ChirpStack MQTT Forwarder speaks it."""

import asyncio
import contextlib
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any, Self

from chirpstack_api import gw, integration
from google.protobuf.json_format import Parse

from ns_plugin.virtual.frames import Kind, kind_of
from ns_plugin.virtual.plans import Plan

#: On a stalled machine ChirpStack's de-duplication times out and drops an uplink, so it is sent again.
ATTEMPTS = 4
#: The most uplinks that ChirpStack has yet to report. A larger burst makes a slow build drop some.
MAX_IN_FLIGHT = 8
RECENT_UPLINKS = 1024
#: The receive window lasts this many times the slowest recent reply, up to this limit.
WINDOW_FACTOR, LONGEST_WINDOW_S = 1.5, 3.0
#: The remembered delay of that reply is multiplied by this at each uplink.
FORGETTING = 0.995


@dataclass
class _Exchange:
    """One uplink in flight."""

    handled: asyncio.Event = field(default_factory=asyncio.Event)
    answered: asyncio.Event = field(default_factory=asyncio.Event)
    downlink: Any = None


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(event.wait(), seconds)


class MqttBackhaul:
    """Use it with `async with`. ChirpStack's MQTT integration must publish JSON on the same broker.

    ChirpStack never says that it has nothing to send. So the receive window opens when the integration
    reports the uplink, which keeps a busy server from being flooded, and lasts `window_s`, or longer
    once replies have been slower than that. A join or a confirmed uplink is sure of its answer, and waits up
    to `patience_s`.
    """

    def __init__(
        self, host: str, port: int, plan: Plan, window_s: float = 0.4, patience_s: float = 20
    ) -> None:
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        self._client: Any = Client(CallbackAPIVersion.VERSION2)
        self._address = host, port
        self._prefix = plan.config_id
        self.window_s = window_s
        self.patience_s = patience_s
        #: By the uplink's context, which ChirpStack copies into the downlink.
        self._open: dict[bytes, _Exchange] = {}
        self._recent: deque[bytes] = deque(maxlen=RECENT_UPLINKS)
        self._gateways: set[str] = set()
        #: By context: when each of the latest windows opened.
        self._opened: dict[bytes, float] = {}
        self._slowest_reply_s = 0.0
        self._in_flight = asyncio.Semaphore(MAX_IN_FLIGHT)

    async def __aenter__(self) -> Self:
        later = asyncio.get_running_loop().call_soon_threadsafe
        subscribed = asyncio.Event()
        topics = [(f"{self._prefix}/gateway/+/command/down", 0), ("application/+/device/+/event/up", 0)]
        self._client.on_connect = lambda client, *_: client.subscribe(topics)
        self._client.on_subscribe = lambda *_: later(subscribed.set)
        self._client.on_message = lambda _, __, message: later(self._receive, message.topic, message.payload)
        self._client.connect(*self._address)
        self._client.loop_start()
        await asyncio.wait_for(subscribed.wait(), 30)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    async def exchange(self, *uplinks: Any) -> Any:
        phy, context = uplinks[0].phy_payload, uplinks[0].rx_info.context
        repeat = phy in self._recent  # ChirpStack drops a repeat without an uplink event.
        self._recent.append(phy)
        exchange = self._open[context] = _Exchange()
        for _ in range(ATTEMPTS):
            async with self._in_flight:
                for uplink in uplinks:
                    self._gateways.add(uplink.rx_info.gateway_id)
                    self._publish(uplink.rx_info.gateway_id, "up", uplink)
                if not repeat:
                    await _wait(exchange.handled, self.patience_s / ATTEMPTS)
            if repeat or exchange.handled.is_set():
                sure = not repeat and kind_of(phy) != Kind.UnconfirmedDataUp
                await _wait(exchange.answered, self.patience_s if sure else self._open_window(context))
                break
        return self._open.pop(context).downlink

    def _open_window(self, context: bytes) -> float:
        """Note when the receive window opens, and return its length in seconds."""
        self._opened[context] = time.monotonic()
        if len(self._opened) > RECENT_UPLINKS:
            del self._opened[next(iter(self._opened))]
        self._slowest_reply_s *= FORGETTING
        return max(self.window_s, min(WINDOW_FACTOR * self._slowest_reply_s, LONGEST_WINDOW_S))

    def _publish(self, gateway_id: str, event: str, message: Any) -> None:
        self._client.publish(
            f"{self._prefix}/gateway/{gateway_id}/event/{event}", message.SerializeToString()
        )

    def _receive(self, topic: str, payload: bytes) -> None:
        if topic.endswith("/command/down"):
            self._transmit(gw.DownlinkFrame.FromString(payload))
            return
        event = Parse(payload, integration.UplinkEvent(), ignore_unknown_fields=True)
        for reception in event.rx_info:
            if reception.gateway_id in self._gateways and (exchange := self._open.get(reception.context)):
                exchange.handled.set()

    def _transmit(self, downlink: Any) -> None:
        if downlink.gateway_id not in self._gateways:
            return
        tx_info = downlink.items[0].tx_info
        exchange = self._open.get(tx_info.context)
        is_for_class_c = tx_info.timing.HasField("immediately")
        if not is_for_class_c and (opened := self._opened.pop(tx_info.context, None)) is not None:
            self._slowest_reply_s = max(self._slowest_reply_s, time.monotonic() - opened)
        ack = gw.DownlinkTxAck(gateway_id=downlink.gateway_id, downlink_id=downlink.downlink_id)
        ack.items.add(status=gw.OK if exchange or is_for_class_c else gw.TOO_LATE)
        self._publish(downlink.gateway_id, "ack", ack)
        if exchange:
            exchange.downlink = downlink
            exchange.handled.set()
            exchange.answered.set()
