"""The feeds that a server runs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from service.feeds.feed import Feed
from service.feeds.influx import InfluxFeed
from service.feeds.messages import MessageReader
from service.feeds.mqtt import MqttFeed
from service.refusal import Refusal
from service.settings.server import SettingsError
from service.streams import Streams


class FeedRegistry:
    def __init__(self, streams: Streams) -> None:
        self._streams, self._config = streams, streams.settings.feeds
        config = self._config
        self.influx = InfluxFeed(config.influx, streams)
        self.senml = Feed("senml", "senml", config.senml, streams)
        self.hooks = {
            name: (Feed("hook", f"hooks.{name}", hook, streams), MessageReader(hook, name))
            for name, hook in config.hooks.items()
        }
        own = [f"{feed.publish.rstrip('/')}/" for feed in config.mqtt.values() if feed.publish]
        self._mqtt = [MqttFeed(name, feed, streams, own) for name, feed in config.mqtt.items()]
        self.feeds = [self.influx, self.senml, *(f for f, _ in self.hooks.values()), *self._mqtt]

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run the MQTT feeds for the length of the block.

        Raises `SettingsError` for a feed whose model could take none of its readings.
        """
        mapped = [{}, {}, *(c.channels for c in self._config.hooks.values())]
        mapped += [config.channels for config in self._config.mqtt.values()]
        for feed, channels in zip(self.feeds, mapped, strict=True):
            is_plain = feed.model == "sensor" and "sensor" not in self._streams.settings.templates
            if channels or feed.stream_keys or not is_plain:
                await self._check(feed, set(channels), {})
        for sends in {bucket.sends for bucket in self._config.influx.buckets.values()} - {None}:
            await self._check(self.influx, set(), {"sends": sends})
        try:
            for feed in self._mqtt:
                await feed.start()
            yield
        finally:
            await self.stop()

    async def stop(self) -> None:
        """Leave the brokers. Call it while the ingest path still takes what they have sent."""
        await asyncio.gather(*(feed.stop() for feed in self._mqtt))

    async def _check(self, feed: Feed, mapped: set[str], keys: dict[str, Any]) -> None:
        try:
            model = await self._streams.check(feed.new_stream() | keys)
        except Refusal as refusal:
            if refusal.pointer == "/alarms/unusual/when" and "unusual" in feed.default_alarms:
                # A model that takes only inputs has no readings that could be unusual.
                feed.default_alarms = {"silent": feed.default_alarms["silent"]}
                return await self._check(feed, mapped, keys)
            raise SettingsError(f"feed {feed.name}: {refusal.detail}") from None
        known = [*model.channels, *model.inputs]
        if (mapped or {"value"}) - {*known, *["value"] * (len(model.channels) == 1)}:
            raise SettingsError(
                f"feed {feed.name}: the model '{feed.model}' takes {', '.join(known)}, but the "
                f"feed sends {', '.join(sorted(mapped)) or 'one value'}; see its `channels`"
            )
