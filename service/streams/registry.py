"""Everything that can be done to streams, with the caller's rights checked."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from service.access import Principal, Right
from service.refusal import Refusal
from service.settings.server import Settings
from service.storage.store import RESET, Store
from service.streams import configs
from service.streams.alarms.board import Board
from service.streams.cache import Cache
from service.streams.compute import in_thread
from service.streams.failures import exists_otherwise, explain
from service.streams.ingest.queue import IngestQueue
from service.streams.ingest.request import OnError, Outcome, Request
from service.streams.log import alarm_log, history
from service.streams.log.head import LogHead
from service.streams.log.ledger import AlarmFrame, Ledger
from service.streams.log.records import Definition
from service.streams.log.vitals import Vitals
from service.streams.pubsub.alarm_cursor import place_at
from service.streams.pubsub.frames import frame
from service.streams.pubsub.hub import Hub
from service.streams.pubsub.relay import Relay
from service.streams.pubsub.subscription import Subscription
from service.streams.stream import Stream
from smc_core import Filter
from smc_core.errors import FilterError

Result = TypeVar("Result")

STREAM_ID = "[A-Za-z0-9][A-Za-z0-9._:-]{0,127}"
_is_stream_id = re.compile(STREAM_ID).fullmatch
_IDS_A_SEARCH = 10_000
_DELETES_AT_ONCE = 32
_REFILTERINGS_AT_ONCE = 2
#: Readings times particles: about a second's work.
_LONG_REFILTERING = 50_000_000


class Streams:
    """Every method runs on the event loop, and raises only `Refusal`."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self.store = store
        self.settings = settings
        self.limits = limits = settings.limits
        self.hub = Hub(limits)
        self.board = Board(store)
        self.admission = configs.Admission(limits)
        self.cache = Cache(
            limits.memory_bytes,
            partial(
                Stream,
                store=store,
                hub=self.hub,
                snapshot_every=settings.snapshot_every,
                admit=self.admission.check,
                board=self.board,
            ),
        )
        self.ingest_queue = IngestQueue(self.cache, store, limits)
        self._refilterings = [asyncio.Semaphore(_REFILTERINGS_AT_ONCE) for _ in range(2)]
        self._relay = Relay(self.cache, self.hub, self.ingest_queue)
        store.watch(self._relay.hear, self.hub.has_followers)

    def template(self, name: str, arrival: bool = False) -> dict[str, Any]:
        """The config of a named template or built-in model."""
        return configs.template(self.settings, name, arrival)

    async def ingest(
        self,
        principal: Principal,
        stream_id: str,
        observations: list[Any],
        *,
        on_error: OnError = "abort",
        create: str | dict[str, Any] | None = None,
        arrival: bool = False,
        wants_all: bool = True,
    ) -> Outcome:
        """Apply observations after the stream's earlier ones, and return once they are durable.

        `create` is the config for a missing stream, or the name of its template, which `arrival`
        puts on that clock unless it sets one. If the caller is cancelled, the observations may or
        may not have been applied. Without `wants_all`, a large batch's outcome may lack the
        estimates that are not in the history.
        """
        request = self._request(principal, stream_id, observations, on_error, create, arrival)
        request.wants_all = wants_all
        return await self.ingest_queue.take(stream_id, request)

    def submit(
        self,
        principal: Principal,
        stream_id: str,
        observations: list[Any],
        *,
        on_error: OnError = "abort",
        create: str | dict[str, Any] | None = None,
        arrival: bool = False,
        sender: Subscription | None = None,
    ) -> asyncio.Future[Outcome]:
        """`ingest` with no waiting. A `sender` is answered in its subscription too, in order."""
        request = self._request(
            principal, stream_id, observations, on_error, create, arrival, sender
        )
        self.ingest_queue.enqueue(stream_id, request)
        return request.future

    def submit_all(
        self, principal: Principal, parts: Iterable[tuple[str, list[Any], dict[str, Any] | None]]
    ) -> list[asyncio.Future[Outcome]]:
        """`submit` of a stream's id, observations and `create`, for up to a few hundred streams.

        They share a commit where they can. Bad observations are skipped, and each part is refused
        alone, through its future.
        """
        requests, futures = [], []
        for stream_id, observations, create in parts:
            try:
                request = self._request(principal, stream_id, observations, "skip", create)
            except Refusal as refusal:
                futures.append(asyncio.get_running_loop().create_future())
                futures[-1].set_exception(refusal)
            else:
                requests.append((stream_id, request))
                futures.append(request.future)
        self.ingest_queue.enqueue_all(requests)
        return futures

    async def create(
        self, principal: Principal, stream_id: str, config: Any
    ) -> tuple[LogHead, bool]:
        """The stream with this config, and whether it is new."""

        async def action(stream: Stream) -> tuple[LogHead, bool]:
            if log_head := stream.log_head:
                compare = partial(configs.differences, config, log_head.definition, self.limits)
                if keys := await in_thread(compare):
                    raise exists_otherwise(stream_id, keys)
                return log_head, False
            definition, filter = await configs.build(config, self.limits)
            log_head = await self.ingest_queue.create(
                stream, definition, await in_thread(filter.snapshot)
            )
            stream.keep(filter)
            return log_head, True

        return await self.exclusively(principal, "write", stream_id, action)

    async def check(self, config: Any) -> Definition:
        """What a config would create."""
        with self._queued():
            return (await configs.build(config, self.limits))[0]

    async def reset(self, principal: Principal, stream_id: str, keep_params: bool) -> LogHead:
        async def action(stream: Stream) -> LogHead:
            definition = configs.with_new_epoch(stream.existing().definition)
            filter = await stream.take_filter()
            await in_thread(partial(filter.reset, keep_params=keep_params))
            if definition.adopted:
                definition = replace(definition, plan=filter.plan)
            state = await in_thread(filter.snapshot)
            log_head = await stream.append_state(RESET, definition, state, filter)
            stream.keep(filter)
            self.hub.publish(stream.event(1))
            return log_head

        return await self.exclusively(principal, "admin", stream_id, action)

    async def delete(self, principal: Principal, stream_id: str) -> None:
        _check(principal, "admin", stream_id)
        with self._queued(), self._held(stream_id) as stream:
            await stream.delete()

    async def delete_prefix(self, principal: Principal, prefix: str, dry_run: bool) -> int:
        """Delete the caller's streams that start with `prefix`, each whole. Returns how many."""
        principal.require("admin", principal.narrow(prefix))

        async def delete(stream_id: str) -> bool:
            try:
                await self.delete(principal, stream_id)
            except Refusal as refusal:
                if refusal.status != 404:
                    raise
                return False
            return True

        deleted, after = 0, ""
        at_once = _IDS_A_SEARCH if dry_run else min(_DELETES_AT_ONCE, self.limits.queued_requests)
        while ids := await self.ids(principal, prefix, "", after, at_once):
            after = ids[-1]
            if dry_run:
                deleted += len(ids)
                continue
            results = await asyncio.gather(*map(delete, ids), return_exceptions=True)
            deleted += results.count(True)
            for failure in results:
                if isinstance(failure, Refusal):
                    failure.facts["deleted"] = deleted
                if isinstance(failure, BaseException):
                    raise failure
        return deleted

    async def consult(
        self,
        principal: Principal,
        stream_id: str,
        question: Callable[[Filter], Result],
        needs: Callable[[Filter], tuple[int, float]] = lambda _: (0, 0.0),
    ) -> Result:
        """Return `question(filter)`, computed on a thread. It must not change the filter.

        `needs` gives the bytes and the seconds that it will take, or refuses it.
        """

        async def action(stream: Stream) -> Result:
            filter = await stream.take_filter()
            try:
                nbytes, seconds = needs(filter)
                async with self.ingest_queue.budget.holding(nbytes):
                    answer = await in_thread(partial(question, filter), seconds)
            except (FilterError, Refusal):
                stream.keep(filter)
                raise
            stream.keep(filter)
            return answer

        return await self.exclusively(principal, "read", stream_id, action)

    async def exclusively(
        self,
        principal: Principal,
        right: Right,
        stream_id: str,
        action: Callable[[Stream], Awaitable[Result]],
    ) -> Result:
        """Run an action while no write batch or other action runs on the stream.

        The action may be run more than once: see `Stream.run`.
        """
        _check(principal, right, stream_id)
        with self._queued(), self._held(stream_id) as stream:
            return await stream.run(partial(action, stream))

    @contextmanager
    def working(self, principal: Principal, right: Right, stream_id: str) -> Iterator[None]:
        """Around long work beside a stream: it counts as queued, and fails only with `Refusal`."""
        _check(principal, right, stream_id)
        with self._queued(), _explained(stream_id):
            yield

    def refiltering(self, readings: int, particles: int) -> asyncio.Semaphore:
        """What a change holds while it runs a filter of its own, which the cache does not count.

        Short ones take turns apart from long ones.
        """
        return self._refilterings[readings * max(particles, 1000) > _LONG_REFILTERING]

    async def describe(self, principal: Principal, stream_id: str) -> LogHead:
        _check(principal, "read", stream_id)
        with self._held(stream_id) as stream:
            await stream.current()
            return stream.existing()

    async def estimates(
        self, stream_id: str, log_head: LogHead, after: int, limit: int
    ) -> tuple[int, list[bytes]]:
        """The history as of a log head from `describe`: the first's seq, and the estimates."""
        with _explained(stream_id):
            return await history.read_estimates(self.store, stream_id, log_head, after, limit)

    async def ledgers(self, principal: Principal, prefix: str) -> dict[str, Ledger]:
        """By id, the ledgers of the caller's streams that start with `prefix` and have one."""
        with _explained(prefix):
            return await self.board.ledgers(principal.narrow(prefix))

    async def alarm_events(
        self, stream_id: str, ledger: Ledger, after: int, limit: int
    ) -> list[AlarmFrame]:
        """The first kept events beyond the number `after`, as of a ledger from `describe`."""
        with _explained(stream_id):
            return await alarm_log.read(self.store, stream_id, ledger, after, limit)

    async def sparkline(self, stream_id: str, log_head: LogHead, points: int) -> list[float | None]:
        with self._held(stream_id) as stream:
            kept = stream.sparkline
            if kept is None or kept[:2] != (log_head.position, points):
                means = await history.read_sparkline(self.store, stream_id, log_head, points)
                kept = stream.sparkline = log_head.position, points, means
            return kept[2]

    async def vitals(self, stream_id: str, log_head: LogHead) -> Vitals:
        if log_head.vitals or not log_head.seq:
            return log_head.vitals or Vitals()
        with self._held(stream_id) as stream:
            if (kept := stream.vitals) is None or kept[0] != log_head.position:
                found = await history.read_vitals(self.store, stream_id, log_head)
                kept = stream.vitals = log_head.position, found
            return kept[1]

    async def ids(
        self, principal: Principal, prefix: str, contains: str, after: str, limit: int
    ) -> list[str]:
        """The first ids that the caller may read; `contains` ignores case."""
        prefix, contains = principal.narrow(prefix), contains.lower()
        found: list[str] = []
        wanted = _IDS_A_SEARCH if contains else limit
        with _explained(""):
            while len(found) < limit:
                page = await self.store.ids(prefix, after, wanted)
                found += [stream_id for stream_id in page if contains in stream_id.lower()]
                if len(page) < wanted:
                    break
                after = page[-1]
        return found[:limit]

    async def subscribe(
        self,
        principal: Principal,
        stream_id: str,
        after: int | None = None,
        epoch: str | None = None,
        last_alarm: str | None = None,
    ) -> AbstractContextManager[Subscription]:
        """Follow a stream from `after`, a seq of `epoch`, and from the alarm event `last_alarm`.

        Enter the result with no await first.
        """
        _check(principal, "read", stream_id)
        with _explained(stream_id):
            await self.store.listen(stream_id)
        log_head = await self.describe(principal, stream_id)
        if (
            last_alarm is None
            and after is not None
            and (ledger := log_head.ledger)
            and ledger.total
        ):
            epochs = epoch or log_head.definition.epoch, log_head.definition.epoch
            number = await place_at(self.alarm_events, stream_id, ledger, epochs, after)
            last_alarm, log_head = ledger.id_of(number), await self.describe(principal, stream_id)
        asyncio.get_running_loop().call_soon(self._relay.recall, stream_id)
        start = log_head.seq if after is None else min(after, log_head.seq)
        if epoch not in (None, log_head.definition.epoch):
            start = 0
        subscription = Subscription(stream_id, False, self.limits, self._replay, self.alarm_events)
        ledger = log_head.ledger
        told = ledger.number_of(last_alarm) if ledger else 0
        subscription.greet(log_head.definition.epoch, log_head.seq, start, ledger, told)
        return self.hub.joined(subscription)

    async def subscribe_prefix(
        self, principal: Principal, prefix: str, only_alarms: bool = False
    ) -> AbstractContextManager[Subscription]:
        """Follow, from now on, the caller's streams that start with `prefix`."""
        prefix = principal.narrow(prefix)
        with _explained(prefix):
            await self.store.listen(None)
        subscription = Subscription(
            prefix, True, self.limits, self._replay, self.alarm_events, only_alarms
        )
        subscription.answer([frame("hello", prefix=prefix, stream=None, epoch=None, seq=None)])
        return self.hub.joined(subscription)

    async def close(self) -> None:
        """Take no more work, finish what is queued, and close the store."""
        self.hub.close()
        await self.ingest_queue.drain()
        await self.store.close()

    def _request(
        self,
        principal: Principal,
        stream_id: str,
        observations: list[Any],
        on_error: OnError,
        create: str | dict[str, Any] | None,
        arrival: bool = False,
        sender: Subscription | None = None,
    ) -> Request:
        _check(principal, "write", stream_id)
        if len(observations) > self.limits.batch:
            detail = f"{len(observations):,} observations are over this server's"
            raise Refusal(413, "batch_too_long", f"{detail} {self.limits.batch:,} (limits.batch)")
        config = self.template(create, arrival) if isinstance(create, str) else create
        future = asyncio.get_running_loop().create_future()
        return Request(observations, on_error, config, time.time(), sender, future)

    @contextmanager
    def _queued(self) -> Iterator[None]:
        self.ingest_queue.admit()
        try:
            yield
        finally:
            self.ingest_queue.discharge()

    @contextmanager
    def _held(self, stream_id: str) -> Iterator[Stream]:
        stream = self.cache.hold(stream_id)
        try:
            with _explained(stream_id):
                yield stream
        finally:
            self.cache.release(stream)

    async def _replay(
        self, stream_id: str, epoch: str, after: int, limit: int
    ) -> tuple[int, list[bytes]]:
        with self._held(stream_id) as stream:
            while (log_head := await stream.current()) and log_head.definition.epoch == epoch:
                found = await history.read_estimates(self.store, stream_id, log_head, after, limit)
                if found[1] or log_head is await stream.current():  # else it was trimmed meanwhile
                    return found
        return after + 1, []


def _check(principal: Principal, right: Right, stream_id: str) -> None:
    if not _is_stream_id(stream_id):
        detail = (
            f"{stream_id[:140]!r} is not a stream id: use 1 to 128 letters, digits and . _ : -,"
            " starting with a letter or a digit"
        )
        raise Refusal(422, "invalid_stream_id", detail)
    principal.require(right, stream_id)


@contextmanager
def _explained(stream_id: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise explain(error, stream_id) from None
