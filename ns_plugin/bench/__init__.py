"""`cdlora bench`: what an uplink costs the service, beside the least that it could cost."""
