"""Tells this node's subscribers what other nodes append to a shared store."""

from service.storage.store import FRESH_STARTS, READINGS, RESET, RETRACT, Damaged
from service.streams.cache import Cache
from service.streams.failures import explain
from service.streams.ingest.queue import IngestQueue
from service.streams.log.records import Readings, ledger_of, read_state_head
from service.streams.pubsub.frames import Event
from service.streams.pubsub.hub import Hub, deletion
from service.streams.stream import Stream


class Relay:
    """One task for each stream that is behind, however many appends it is behind by."""

    def __init__(self, cache: Cache, hub: Hub, ingest_queue: IngestQueue) -> None:
        self._cache = cache
        self._hub = hub
        self._ingest_queue = ingest_queue
        self._following: set[str] = set()

    def hear(self, stream_id: str, position: int) -> None:
        """Note that some node has appended to a stream at `position`."""
        stream = self._cache.peek(stream_id)
        if stream:
            stream.heard = max(stream.heard, position)
        # A stream tells subscribers itself of all that follows the position it was loaded at.
        told = stream is not None and 0 <= stream.loaded_at < position
        if (told and stream and stream.position >= position) or stream_id in self._following:
            return
        if self._hub.followers(stream_id) and not self._ingest_queue.closing:
            self._following.add(stream_id)
            stream = self._cache.hold(stream_id)
            self._ingest_queue.spawn(self._follow(stream, None if told else position))

    def recall(self, stream_id: str) -> None:
        """Act on what was heard while a new subscriber was still joining."""
        if (stream := self._cache.peek(stream_id)) and stream.position < stream.heard:
            self.hear(stream_id, stream.heard)

    async def _follow(self, stream: Stream, untold: int | None) -> None:
        try:
            if untold:
                await self._announce(stream, untold)
            while stream.position < stream.heard and not self._ingest_queue.closing:
                await stream.catch_up()
        except Exception as error:
            refusal = explain(error, stream.id)
            for subscription in self._hub.followers(stream.id):
                # One damaged stream, or one half copied, does not stop the others.
                if not (subscription.many and isinstance(error, Damaged)):
                    subscription.end(refusal)
        finally:
            self._following.remove(stream.id)
            self._cache.release(stream)

    async def _announce(self, stream: Stream, position: int) -> None:
        records = await stream.store.read(stream.id, position - 1, 1, data=False)
        await stream.catch_up()
        log_head = stream.log_head
        if records and log_head is None:
            self._hub.publish(await deletion(stream.store, stream.id))
        elif records and log_head and (log_head.seq or log_head.ledger or records[0].kind == RESET):
            record, definition, first = records[0], log_head.definition, 1
            then, ledger = ledger_of(record), log_head.ledger
            told = then.before if then and ledger and then.origin == ledger.origin else 0
            adopted_since = record.position <= log_head.base and bool(definition.adopted)
            # Only a fresh start drops records, so one that is still there is of this epoch.
            if record.kind not in FRESH_STARTS and (
                record.position > log_head.base
                or (await stream.store.read(stream.id, position - 1, 1, data=False))[:1] == [record]
            ):
                first = Readings(record).first if record.kind == READINGS else record.seq + 1
            event = Event(stream.id, definition.epoch, first, log_head.seq).with_alarms(
                ledger, told
            )
            if adopted_since and definition.adopted["seq"] >= first - 1:
                self._hub.publish_adoption(event, definition)
            if record.kind == RETRACT and first > 1:
                latest = read_state_head(record).retractions[-1]
                self._hub.publish_retraction(event, latest)
            if log_head.seq or event.ledger or record.kind == RESET:
                self._hub.publish(event)
