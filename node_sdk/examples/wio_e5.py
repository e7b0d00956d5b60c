"""A sensor on a Wio-E5 that learns its own settings. Needs pyserial.

Give the module its region, keys and AT+MODE=LWOTAA first; it remembers them.
"""

import argparse
import sys
import time
from pathlib import Path

import serial

from node_sdk import frames, regions
from node_sdk.adapters import wio_e5
from node_sdk.adapters.at import ModemError
from node_sdk.config import SX1262, Config
from node_sdk.node import Node

REGIONS = {name: region for name, region in vars(regions).items() if getattr(region, "code", 0)}
APP_PORT = 1


def send(modem: wio_e5.WioE5, port: int, payload: bytes) -> None:
    """Send one payload, waiting for the duty cycle if need be, and print what came of it."""
    while True:
        try:
            result = modem.send(port, payload)
        except wio_e5.NotSent as refusal:
            if refusal.reason == wio_e5.DUTY_CYCLE:
                time.sleep(refusal.wait_ms / 1000)
                continue
            print(f"port {port}: not sent: {refusal.reason}")
            if refusal.reason == wio_e5.NOT_JOINED:
                modem.join()
            elif refusal.reason == wio_e5.TOO_LONG and payload:
                send(modem, APP_PORT, b"")  # MAC answers are in the way. An empty uplink takes them.
        else:
            print(f"port {port}: sent {payload.hex()}: {result}")
        return


def run(modem: wio_e5.WioE5, count: int, interval_s: float, state: Path) -> None:
    """Send `count` readings, and the SDK's own frames between them."""
    node = modem.node
    if state.exists() and not node.restore(state.read_bytes()):
        print(f"{state} is damaged or from another configuration; starting afresh")
    if not modem.join():
        raise ModemError("the join failed: check the keys, the region and the coverage")
    for reading in range(count):
        time.sleep(interval_s if reading else 0)
        send(modem, APP_PORT, reading.to_bytes(4, "big"))
        if frame := node.control_frame():
            send(modem, node.config.port, frame)
        if node.save_due:
            state.write_bytes(node.save())


def main() -> int:
    """Run from the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", help="the serial port, such as /dev/ttyUSB0")
    parser.add_argument("--region", type=str.upper, choices=REGIONS, default="EU868")
    parser.add_argument("--mode", choices=frames.MODE_NAMES, default="distributed")
    parser.add_argument("--count", type=int, default=100, help="readings to send")
    parser.add_argument("--interval", type=float, default=600, help="seconds between them")
    parser.add_argument("--state", type=Path, default=Path("cdlora.state"))
    options = parser.parse_args()
    region = REGIONS[options.region]
    mode = frames.MODE_NAMES.index(options.mode)
    node = Node(Config(region, radio=SX1262, mode=mode, controls=wio_e5.controls(region)))
    try:
        with serial.Serial(options.device, 9600, timeout=0.2) as port:
            modem = wio_e5.WioE5(port, node)
            try:
                run(modem, options.count, max(options.interval, 0), options.state)
            finally:
                modem.release()
    except (ModemError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
