"""Time a filter as it runs at first, or as it runs once it is busy."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from smc_core import Filter
from smc_core.engine import particle_system
from smc_core.graph import program
from smc_core.native.machine_code import wait_for_the_compiler


@contextmanager
def filter_that_is(busy: bool, source: str, **config: Any) -> Iterator[Filter]:
    """One that is not `busy` stays interpreted, and keeps one home for its cloud. One that is asks
    for machine code at once, which the next such filter finds ready.
    """
    with ExitStack() as stack:
        stack.enter_context(patch.object(program, "HOT_AFTER", int(busy)))
        if not busy:
            stack.enter_context(patch.object(particle_system, "_BUSY_AFTER", 0))
        yield Filter(source=f"{source}\n# {busy}", **config)  # The comment keeps programs apart.
    wait_for_the_compiler()
