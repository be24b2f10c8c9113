"""Run a method's programs on a cloud of particles."""

import numpy as np
from numba import int64

from smc_core.kernels import interpreter, resampling, stepping

__all__ = ["warm_up"]


def warm_up() -> None:
    """Load the kernels from disk, or compile them, now and not at the first reading."""
    resampling.resample(np.ones(1), "systematic", 0)
    for kernel, arity in ((interpreter.run, 4), (interpreter.assist, 3), (stepping.advance, 2)):
        # Types, not their names: the cache would keep a string apart from what a call asks for.
        kernel.compile((int64,) * arity)  # type: ignore[union-attr]
