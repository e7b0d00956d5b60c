"""`cdlora run`."""

import asyncio
import contextlib
import signal

from ns_plugin.cli.settings import with_settings
from ns_plugin.service.settings import Settings, unknown_variables


@with_settings()
def run(settings: Settings) -> None:
    """Follow ChirpStack's uplinks and steer its devices.

    Each setting is a flag, a CDLORA_* variable or a key of the --config file, in that order.
    """
    import structlog

    from ns_plugin.app import Service
    from ns_plugin.service.logs import configure_logs
    from ns_plugin.service.tuning import calm_the_collector

    async def serve() -> None:
        service = Service(settings)
        with contextlib.suppress(RuntimeError):  # on Windows, or off the main thread
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, service.stop)
        await service.run()

    calm_the_collector()
    configure_logs(settings.log_level, settings.log_format)
    for line in unknown_variables():
        structlog.get_logger().warning(line)
    asyncio.run(serve())
