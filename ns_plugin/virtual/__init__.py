"""A LoRaWAN network without radios, for tests and the demo: devices, a gateway, and a stand-in ChirpStack."""
