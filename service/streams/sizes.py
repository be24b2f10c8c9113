"""The memory and the output of a request, estimated before its work starts."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from service.refusal import Refusal
from service.settings.server import Limits
from smc_core import Filter

#: Work that takes less than this is part of the process's own memory: it is neither refused nor
#: made to wait, however small `limits.memory_bytes` is.
SMALL_BYTES = 64 << 20
#: A batch's estimates are held as lines, as records, and by the store or the answer.
_COPIES = 3
#: The JSON of a double with all its digits, and a comma.
_NUMBER_BYTES = 20


def over(what: str, asked: int, limits: Limits, limit: str) -> str:
    return f"{what}: {asked:,} is over this server's {getattr(limits, limit):,} (limits.{limit})"


def check_filter(filter: Filter, limits: Limits, advice: str) -> None:
    """A new filter has touched none of its memory, so this comes before any is spent."""
    if filter.peak_bytes > limits.memory_bytes + SMALL_BYTES:
        what = "bytes of memory, with the copies that a step and a snapshot work in"
        detail = f"{over(what, filter.peak_bytes, limits, 'memory_bytes')}; {advice}"
        raise Refusal(422, "limit_exceeded", detail, pointer="/particles")


class BatchSize(NamedTuple):
    #: If not all of its estimates fit, how many of the last are made.
    keep: int | None
    nbytes: int


def of_batch(
    filter: Filter, count: int, history: int, wants_all: bool, limits: Limits
) -> BatchSize:
    """Estimates that nobody wants, and that would leave the history at once, need not be made."""
    each = filter.estimate_bytes
    for keep in (None,) if wants_all else (None, history):
        output = min(count, keep or count) * each
        nbytes = filter.batch_bytes(count, keep) + _COPIES * output
        if output <= limits.answer_bytes and filter.batch_bytes(count, keep) <= (
            limits.memory_bytes + SMALL_BYTES
        ):
            return BatchSize(keep, nbytes)
    if output > limits.answer_bytes:
        cause = over("bytes of estimates", output, limits, "answer_bytes")
    else:
        cause = over("bytes of memory", filter.batch_bytes(count, keep), limits, "memory_bytes")
    detail = f"for these {count:,} observations, {cause}; send fewer at a time"
    raise Refusal(413, "batch_too_long", detail)


def of_forecast(filter: Filter, steps: int, limits: Limits) -> int:
    if (output := filter.forecast_bytes(steps)) > limits.answer_bytes:
        most = limits.answer_bytes // filter.forecast_bytes(1)
        cause = over("bytes of forecast", output, limits, "answer_bytes")
        detail = f"{cause}; ask for at most {most:,} steps"
        raise Refusal(422, "limit_exceeded", detail, pointer="/steps")
    return _COPIES * output


def of_particles(particles: int, names: int, limits: Limits) -> int:
    """They are written straight from arrays, with one copy fewer than estimates."""
    output = particles * (names + 2) * _NUMBER_BYTES
    if output > 2 * limits.answer_bytes:
        detail = (
            f"{particles:,} particles of {names:,} states and parameters are {output:,} bytes,"
            f" over twice this server's {limits.answer_bytes:,} (limits.answer_bytes)"
        )
        raise Refusal(422, "limit_exceeded", detail)
    return 2 * output


class Budget:
    """Large requests that together would pass a number of bytes take turns, in order."""

    def __init__(self, most: int) -> None:
        self._most, self._held = most, 0
        self._turn, self._freed = asyncio.Lock(), asyncio.Event()

    @asynccontextmanager
    async def holding(self, nbytes: int) -> AsyncIterator[None]:
        if nbytes < SMALL_BYTES:
            yield
            return
        async with self._turn:
            while self._held and self._held + nbytes > self._most:
                self._freed.clear()
                await self._freed.wait()
            self._held += nbytes
        try:
            yield
        finally:
            self._held -= nbytes
            self._freed.set()
