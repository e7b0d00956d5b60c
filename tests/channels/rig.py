"""Region files, and a real ChirpStack that reads them as an operator's does."""

import tomllib

import tomlkit

from tests.support.chirpstack import ChirpStack

EU868_FILE = """\
# Our region, près de la gare.
[[regions]]
  id = "eu868"
  common_name = "EU868"

  [regions.gateway.backend.mqtt]
    topic_prefix = "eu868"
    qos = $MQTT_QOS

  [regions.network]
    # The fastest rate.
    max_dr = 5  # SF7

    # Class B.
    [regions.network.class_b]
      ping_slot_dr = 3

    # The usual extra channels.
""" + "\n".join(
    f"    [[regions.network.extra_channels]]\n      frequency = {hz}\n      min_dr = 0\n      max_dr = 5\n"
    for hz in range(867_100_000, 868_000_000, 200_000)
)
US915_FILE = """\
[[regions]]
  id = "us915_1"
  common_name = "US915"

  [regions.network]
    enabled_uplink_channels = [
      8, 9, 10, 11,  # the lower half
      12, 13, 14, 15, 65,
    ]
    max_dr = 3
"""


def write_folder(folder, **files):
    folder.mkdir(exist_ok=True)
    for name, text in (files or {"region_eu868": EU868_FILE}).items():
        (folder / f"{name}.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder


class WithRegionFiles(ChirpStack):
    """Each region has a file in `config_folder`, which a restart leaves as it finds it."""

    @property
    def config_folder(self):
        return self.folder / "config"

    def _write_config(self):
        super()._write_config()
        main = self.config_folder / "chirpstack.toml"
        settings = tomllib.loads(main.read_text())
        for region in settings.pop("regions"):
            path = self.config_folder / f"region_{region['id']}.toml"
            if not path.exists():
                path.write_text(tomlkit.dumps({"regions": [region]}))
        main.write_text(tomlkit.dumps(settings))
