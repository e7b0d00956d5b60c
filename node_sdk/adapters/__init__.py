"""Adapters carry the SDK's settings to a LoRaWAN stack. docs/adapters.md describes each."""
