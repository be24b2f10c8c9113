"""A time limit on what a task awaits, which is right on every Python that motes supports."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


def cancellations() -> int:
    """How many the running task has been sent, and not taken back."""
    task = asyncio.current_task()
    return task.cancelling() if task else 0


@asynccontextmanager
async def time_limit(seconds: float | None) -> AsyncIterator[None]:
    """`asyncio.timeout`, which raises `TimeoutError` even in a task that was once cancelled.

    Before Python 3.11.3 that ends such a task instead, and Debian 12 has 3.11.2. A task that has
    had a `TaskGroup` fail counts as one.
    """
    before, limit = cancellations(), asyncio.timeout(seconds)  # noqa: TID251
    try:
        async with limit:
            yield
    except asyncio.CancelledError:
        if limit.expired() and cancellations() <= before:
            raise TimeoutError from None
        raise
