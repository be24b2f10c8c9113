"""Threads for filter work that is too long for the event loop. Kernels release the GIL.

Work queues in a lane with work of about its own length, so short work never waits behind long.
"""

import asyncio
import os
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

from service.refusal import Refusal
from smc_core.errors import FilterError

Result = TypeVar("Result")

#: The longest work that each lane is meant for, in seconds. One more lane takes the rest.
LANE_SECONDS = (0.1, 1.0, 10.0)
#: How much work a lane runs at once. More would only share the cores, and hold more memory.
LANE_WIDTH = max(2, os.cpu_count() or 1)
#: A lane's threads for work that has outlasted it, and has given up its turn.
SPARE_THREADS = 32

_THREADS = [
    ThreadPoolExecutor(LANE_WIDTH + SPARE_THREADS, f"motes-filter-{lane}")
    for lane in range(len(LANE_SECONDS) + 1)
]


async def in_thread(work: Callable[[], Result], seconds: float = 0.0) -> Result:
    """Run `work`, which is expected to take about `seconds`. Give them wherever they can be many.

    Work that proves longer than its lane is meant for runs on, and lets the next in line start.
    """
    loop, lane = asyncio.get_running_loop(), bisect_left(LANE_SECONDS, seconds)
    async with _turns(loop)[lane]:
        running = loop.run_in_executor(_THREADS[lane], work)
        try:
            await asyncio.wait([running], timeout=(*LANE_SECONDS, None)[lane])
        except asyncio.CancelledError:
            running.cancel()
            raise
    return await running


@lru_cache(maxsize=8)
def _turns(loop: asyncio.AbstractEventLoop) -> list[asyncio.Semaphore]:
    """A semaphore belongs to one event loop."""
    return [asyncio.Semaphore(LANE_WIDTH) for _ in _THREADS]


def refusal_of(error: FilterError) -> Refusal:
    status = 409 if error.code == "late" else 422
    return Refusal(status, error.code, str(error), pointer=error.pointer, **error.details)
