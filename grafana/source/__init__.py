"""The dashboards' source. `python -m grafana.source` writes their JSON."""

import json
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from grafana.source.channels import channels
from grafana.source.device import device
from grafana.source.fleet import fleet
from grafana.source.health import health

FOLDER = Path(__file__).parent.parent / "dashboards"


def render() -> dict[str, str]:
    """File name -> text."""
    boards = (make().build() for make in (fleet, channels, device, health))
    return {f"{b.uid}.json": json.dumps(b, cls=JSONEncoder, indent=1, sort_keys=True) + "\n" for b in boards}
