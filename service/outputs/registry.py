"""The outputs that a server runs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from service.outputs.output import Output, has_key
from service.outputs.receivers.receiver import Receiver
from service.streams import Streams


class OutputRegistry:
    """Raises `SettingsError` for an output that could never send."""

    def __init__(self, streams: Streams) -> None:
        self._store = streams.store
        configs = streams.settings.outputs.by_name()
        receivers = _receivers(streams) if configs else {}
        self._outputs = {
            name: Output(name, config, receivers[name], streams) for name, config in configs.items()
        }

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Whatever is appended once the block has been entered is sent."""
        outputs = self._outputs.values()
        for output in outputs:
            await output.check_format()
        tasks = [asyncio.create_task(output.run()) for output in outputs]
        try:
            for output in outputs:
                await output.begun()
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def status(self) -> list[dict[str, Any]]:
        return [await output.status() for output in self._outputs.values()]

    async def has_sent(self, mark: str) -> bool:
        """Whether a request with this `Motes-Output` header comes from this store's outputs."""
        name, _, key = mark.partition(" ")
        if name in self._outputs and self._outputs[name].key == key:
            return True
        return self._store.shared and await has_key(self._store, name, key)


def _receivers(streams: Streams) -> dict[str, Receiver]:
    # Imported here, so that a server with no outputs does not load httpx.
    from service.outputs.receivers.influxdb import InfluxDb
    from service.outputs.receivers.mqtt import Mqtt
    from service.outputs.receivers.notify import Notifier
    from service.outputs.receivers.webhook import Webhook

    config, found = streams.settings.outputs, dict[str, Receiver]()
    for name, webhook in config.webhook.items():
        found[f"webhook.{name}"] = Webhook(f"webhook.{name}", webhook)
    for name, notify in config.notify.items():
        found[f"notify.{name}"] = Notifier(f"notify.{name}", notify)
    for name, mqtt in config.mqtt.items():
        found[f"mqtt.{name}"] = Mqtt(f"mqtt.{name}", mqtt, streams.store)
    for name, influxdb in config.influxdb.items():
        found[f"influxdb.{name}"] = InfluxDb(f"influxdb.{name}", influxdb)
    return found
