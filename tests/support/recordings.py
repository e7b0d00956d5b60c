"""A made-up recording, for tests of the `recorded` model that need no public data."""

import random
from itertools import product

HEADER = "device,time,sf,power_dbm,frequency_mhz,rssi,snr"


def site_csv(hours=48):
    """Two devices that try every setting hourly, with 4 dB of fading. 868.3 MHz is jammed."""
    rng, lines = random.Random(1), [HEADER]
    for hour, (name, level), sf, dbm, mhz in product(
        range(hours), (("near", 8), ("far", -9)), range(7, 13), (2, 14), (868.1, 868.3)
    ):
        snr = round(rng.gauss(level + dbm - 14, 4))
        arrived = mhz == 868.1 and snr >= 10 - 2.5 * sf
        reading = f"{-117 + max(snr, 0)},{snr}" if arrived else ","
        lines.append(f"{name},{3600 * hour + rng.randrange(3600)},{sf},{dbm},{mhz},{reading}")
    return "\n".join(lines) + "\n"
