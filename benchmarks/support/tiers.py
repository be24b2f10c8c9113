"""Time a filter as it runs at first, or as it runs once it is busy."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from smc_core import Filter
from smc_core.engine.workspace import SECOND_HOMES
from smc_core.graph import program
from smc_core.native.machine_code import wait_for_the_compiler


@contextmanager
def running(busy: bool) -> Iterator[None]:
    """Within it, `busy` filters ask for machine code at once. Others stay interpreted, and keep one
    home for their clouds.
    """
    with ExitStack() as stack:
        stack.enter_context(patch.object(program, "HOT_AFTER", int(busy)))
        if not busy:
            stack.enter_context(patch.object(SECOND_HOMES, "MOST_BYTES", 0))
        yield
    wait_for_the_compiler()


def new_filter(busy: bool, source: str, **config: Any) -> Filter:
    """To be used only within `running(busy)`. A comment keeps the two kinds' programs apart."""
    with running(busy):
        return Filter(source=f"{source}\n# {busy}", **config)
