"""How a change is made whole or not at all, while the stream goes on taking readings.

The long part is done beside the stream, which it then catches up with. One record, appended
between two write batches, makes it the stream's. Until that record nothing has changed.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from typing import Any, NamedTuple

from service.access import Principal
from service.refusal import Refusal
from service.storage.store import Conflict
from service.streams import Streams
from service.streams.log.head import LogHead
from service.streams.stream import Stream
from smc_core import Filter

#: How often a change tries to catch up before the stream has to wait for it.
_ROUNDS = 4


class Changed(NamedTuple):
    log_head: LogHead
    #: If the kept readings were filtered again from their start, what the caller should know.
    refiltered: dict[str, Any] | None = None


class Change(ABC):
    """A change, as planned for the stream at `start`."""

    #: Whether it runs a filter of its own.
    filters = True

    def __init__(self, streams: Streams, stream_id: str, start: LogHead) -> None:
        self.streams, self.stream_id, self.start = streams, stream_id, start

    def follows(self, log_head: LogHead) -> bool:
        """Whether the stream has only taken readings since, and taken none back."""
        return log_head.base == self.start.base and log_head.retracted <= self.start.retracted

    async def advance(self, log_head: LogHead) -> None:  # noqa: B027
        """Take in the readings up to the head. `Conflict` means that it has to be planned anew."""

    @abstractmethod
    async def commit(self, stream: Stream) -> Changed:
        """Append the record. After a `Conflict` it may be advanced and committed again."""

    async def discard(self) -> None:  # noqa: B027
        """Free what it has stored, unless it may have been committed."""


class NoChange(Change):
    """The stream is as asked already, so a retry counts once."""

    filters = False

    async def commit(self, stream: Stream) -> Changed:
        return Changed(stream.existing())


async def carry_out(
    streams: Streams,
    principal: Principal,
    stream_id: str,
    plan: Callable[[LogHead], Awaitable[Change]],
) -> Changed:
    """Make the change that `plan` gives, and plan it again if another change comes first."""
    change: Change | None = None

    async def discard() -> None:
        nonlocal change
        old, change = change, None
        if old:
            await old.discard()

    async def reach(log_head: LogHead) -> Change:
        nonlocal change
        if change and not change.follows(log_head):
            await discard()
        change = change or await plan(log_head)
        try:
            await change.advance(log_head)
        except Exception:
            await discard()
            raise
        return change

    async def finish(stream: Stream) -> Changed:
        return await (await reach(stream.existing())).commit(stream)

    with streams.working(principal, "admin", stream_id):
        async with AsyncExitStack() as stack:
            change = await plan(await streams.describe(principal, stream_id))
            try:
                if change.filters:
                    start = change.start
                    work = start.seq - start.forgotten, start.definition.config["particles"]
                    await stack.enter_async_context(streams.refiltering(*work))
                    reached = -1
                    for _ in range(_ROUNDS):
                        log_head = await streams.describe(principal, stream_id)
                        if log_head.position == reached:
                            break
                        with suppress(Conflict):
                            await reach(log_head)
                            reached = log_head.position
                return await streams.exclusively(principal, "admin", stream_id, finish)
            except Exception:
                await discard()
                raise


def check_work(streams: Streams, filter: Filter, readings: int, advice: str) -> None:
    seconds, most = readings * filter.cost, streams.limits.work_seconds
    if seconds > most:
        detail = (
            f"filtering {readings:,} readings would take about {seconds:.3g} s, and the limit is"
            f" {most:g} s (limits.work_seconds); {advice}"
        )
        raise Refusal(422, "too_much_work", detail)


def refiltered(readings: int, lacking: int) -> dict[str, Any]:
    """What an answer says of a filter that ran from the start of what is kept."""
    message = f"the stream's {readings:,} readings were filtered again"
    if lacking:
        message = (
            f"only the {readings:,} kept readings were filtered again: the {lacking:,} before them"
            " had left the history, and what was learned from those is lost"
        )
    return {"readings": readings, "whole": not lacking, "message": message}
