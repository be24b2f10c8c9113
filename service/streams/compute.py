"""Threads for filter work that is too long for the event loop. Kernels release the GIL."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from service.refusal import Refusal
from smc_core.errors import FilterError

Result = TypeVar("Result")

# More threads than cores, so that a few long steps cannot keep the short ones waiting.
_THREADS = ThreadPoolExecutor(max(8, 2 * (os.cpu_count() or 1)), "motes-filter")


def in_thread(work: Callable[[], Result]) -> asyncio.Future[Result]:
    return asyncio.get_running_loop().run_in_executor(_THREADS, work)


def refusal_of(error: FilterError) -> Refusal:
    status = 409 if error.code == "late" else 422
    return Refusal(status, error.code, str(error), pointer=error.pointer, **error.details)
