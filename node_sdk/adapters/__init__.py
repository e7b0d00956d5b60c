"""Adapters carry the SDK's settings to a LoRaWAN stack. docs/device/adapters.md describes each."""
