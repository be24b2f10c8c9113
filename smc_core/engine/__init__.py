"""Run a method's programs on a cloud of particles."""

import numpy as np
from numba import int64

from smc_core.kernels import instructions, interpreter, resampling, stepping
from smc_core.kernels.cache import without_dispatch
from smc_core.kernels.grid.stepping import advance_grid, spread_cells

__all__ = ["warm_up"]


def warm_up() -> None:
    """Load the kernels from disk, or compile them, now and not at the first reading."""
    resampling.resample(np.ones(1), "systematic", 0)
    arities = {
        instructions.run_instructions: 5,
        interpreter.run: 4,
        interpreter.assist: 3,
        advance_grid: 1,
        spread_cells: 1,
        stepping.advance: 2,
    }
    for kernel, arity in arities.items():
        # Types, not their names: the cache would keep a string apart from what a call asks for.
        kernel.compile((int64,) * arity)  # type: ignore[attr-defined]
    # The first call takes Numba's lock, which a thread holds for as long as it compiles anything.
    without_dispatch(stepping.advance, 2)
