"""The feed of line protocol, in which a series keeps the stream that it has."""

from service.access import OWNER, Principal
from service.feeds.feed import Delivery, Feed
from service.feeds.parsed import Naming, Parsed
from service.refusal import Refusal
from service.settings.feeds import InfluxConfig
from service.storage.notes import read_note, write_note
from service.storage.store import StoreError
from service.streams import Streams
from service.streams.failures import explain

_MOST_REMEMBERED = 100_000


class InfluxFeed(Feed):
    """A series may have had another id: before a `stream` template was set, or in release 0.1.0.

    While a stream of that id exists, it gets the series' readings.
    """

    def __init__(self, config: InfluxConfig, streams: Streams) -> None:
        super().__init__("influx", "influx", config, streams)
        # Series known to have no earlier stream, which spares the store a query each request.
        self._settled: set[Naming] = set()

    async def deliver(self, principal: Principal, parsed: Parsed) -> Delivery:
        namings = dict.fromkeys(item.naming for item in parsed.items if item.naming)
        try:
            chosen = {naming: await self._choose(principal, naming) for naming in namings}
        except StoreError as error:
            raise explain(error) from None
        if chosen:
            parsed.items = [
                item._replace(stream=chosen[item.naming]) if item.naming else item
                for item in parsed.items
            ]
        return await super().deliver(principal, parsed)

    async def _choose(self, principal: Principal, naming: Naming) -> str:
        if naming in self._settled:
            return naming.wanted
        store, former = self.streams.store, naming.in_first_release
        # Release 0.1.0 gave `a\\b` the id of `a\b`. A stream of that id is `a\\b`'s too, unless
        # it was made since, for `a\b` alone. A note says that it was.
        if former and await self._exists(former) and not await read_note(store, "series", former):
            return former
        if await self._exists(naming.default):
            if naming.default != naming.wanted:
                return naming.default
        elif naming.has_backslash and naming.default == naming.wanted:
            principal.require("write", naming.wanted)
            await write_note(store, "series", naming.wanted, True)
        if len(self._settled) >= _MOST_REMEMBERED:
            self._settled.clear()
        self._settled.add(naming)
        return naming.wanted

    async def _exists(self, stream: str) -> bool:
        try:
            await self.streams.describe(OWNER, stream)
        except Refusal as refusal:
            if refusal.status == 503:
                raise
            return refusal.code == "stream_damaged"
        return True
