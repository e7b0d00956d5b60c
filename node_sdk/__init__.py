"""cdlora's node SDK: channel, data rate and power chosen on the device.

It has no dependencies and runs on MicroPython. Nothing is imported here, so that a device
loads only the modules it uses; start from `node_sdk.node.Node`.
"""

__version__ = "0.1.0"
