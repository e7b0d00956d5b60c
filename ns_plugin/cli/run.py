"""`cdlora run` and `cdlora plugin`."""

import asyncio
import contextlib
import signal
import sys

from ns_plugin.chirpstack.plugin import plugin_source
from ns_plugin.cli.settings import with_settings
from ns_plugin.service.settings import Settings


@with_settings()
def run(settings: Settings) -> None:
    """Follow ChirpStack's uplinks and steer its devices.

    Each setting is a flag, a CDLORA_* variable or a key of the --config file, in that order.
    """
    from ns_plugin.service.app import Service
    from ns_plugin.service.logs import configure_logs
    from ns_plugin.service.tuning import calm_the_collector

    async def serve() -> None:
        service = Service(settings)
        with contextlib.suppress(NotImplementedError):  # Windows
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, service.stop)
        await service.run()

    calm_the_collector()
    configure_logs(settings.log_level, settings.log_format)
    asyncio.run(serve())


def plugin() -> None:
    """Print the ADR plugin.

    Save it where ChirpStack can read it, list the file in adr_plugins in the network section of
    chirpstack.toml, restart ChirpStack, and select "cdlora" as a device profile's ADR algorithm.
    """
    sys.stdout.write(plugin_source())
