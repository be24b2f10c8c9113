import asyncio
from contextlib import suppress

import pytest

from service.timeouts import time_limit

pytestmark = pytest.mark.anyio


async def outcome_of_waiting(seconds):
    try:
        async with time_limit(seconds):
            await asyncio.Event().wait()
    except TimeoutError:
        return "timed out"


async def test_a_limit_does_not_end_a_task_that_was_once_cancelled():
    async def work():
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        return [await outcome_of_waiting(0.001) for _ in range(2)]

    task = asyncio.create_task(work())
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    assert not task.cancelled() and task.result() == ["timed out"] * 2


@pytest.mark.parametrize("seconds", [0, 60])
async def test_a_cancellation_is_not_taken_for_the_limit_even_if_both_come_at_once(seconds):
    task = asyncio.create_task(outcome_of_waiting(seconds))
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
