"""Load the kernels from disk, or compile them, now and not at the first reading."""

import importlib
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from smc_core.engine.workspace import brief_block, usable_cores
from smc_core.kernels import brief, instructions, interpreter, resampling, stepping
from smc_core.kernels.cache import DIRECTORY, is_compiled, without_dispatch
from smc_core.kernels.grid.stepping import advance_grid, spread_cells

#: Each entry, and how many integers it takes.
_GRIDS = {advance_grid: 1, spread_cells: 1}
_OTHERS = {instructions.run_instructions: 5, interpreter.run: 4, interpreter.assist: 3}
_OTHERS |= {brief.step_briefly: 1, stepping.advance: 2}

_FOR_GRIDS = f"""
import gc, sys
sys.path[:] = sys.argv[1:]
gc.set_threshold(50_000)
from {__name__} import _GRIDS, _compile
_compile(_GRIDS)
"""


def _compile(arities: Mapping[Any, int]) -> None:
    """This takes Numba's lock, which a filter would otherwise have to wait for once it is busy."""
    for kernel, arity in arities.items():
        without_dispatch(kernel, arity)


@contextmanager
def _compiling_grids_meanwhile() -> Iterator[None]:
    """The grids take as long as all the rest, and Numba uses one core. So another process puts
    them on disk. If it cannot, they are compiled here afterwards.
    """
    helper = None
    if usable_cores() > 1 and os.access(DIRECTORY, os.W_OK) and not is_compiled("advance_grid"):
        with suppress(OSError):
            command = [sys.executable, "-c", _FOR_GRIDS, *sys.path]
            helper = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield
        if helper:
            helper.wait()
    finally:
        if helper:
            helper.kill()
            helper.wait()


def is_warm() -> bool:
    """Whether `warm_up` will find everything on disk."""
    return is_compiled() and is_compiled("advance_grid")


def warm_up() -> None:
    importlib.import_module("scipy.special.cython_special")  # or some first reading would wait
    with _compiling_grids_meanwhile():
        resampling.resample(np.ones(1), "systematic", 0)
        _compile(_OTHERS)
        brief_block()
    _compile(_GRIDS)
