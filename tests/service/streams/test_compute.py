"""Short work never waits behind long work. The long work here lasts until the test ends it."""

import asyncio
import threading

import pytest

from service.streams.compute import LANE_WIDTH, in_thread
from service.timeouts import time_limit

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize(
    ("count", "expected", "short"), [(500, 60, 0), (500, 60, 5), (500, 0.5, 0), (10, 0, 0)]
)
async def test_short_work_passes_long_work_whether_or_not_it_was_announced(count, expected, short):
    ended = threading.Event()
    long = [asyncio.create_task(in_thread(ended.wait, expected)) for _ in range(count)]
    try:
        await asyncio.sleep(0)
        async with time_limit(60):
            assert await in_thread(lambda: "done", short) == "done"
        assert not any(task.done() for task in long)
    finally:
        ended.set()
    assert await asyncio.gather(*long) == [True] * count


async def test_long_work_takes_turns_and_what_is_cancelled_in_line_never_runs():
    ended, started = threading.Event(), []

    def work():
        started.append(1)
        ended.wait()

    tasks = [asyncio.create_task(in_thread(work, 60)) for _ in range(LANE_WIDTH + 2)]
    await asyncio.sleep(0)
    tasks.pop().cancel()
    ended.set()
    await asyncio.gather(*tasks)
    assert len(started) == LANE_WIDTH + 1
