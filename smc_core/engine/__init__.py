"""Run a method's programs on a cloud of particles."""

import numpy as np

from smc_core.kernels import interpreter, resampling, stepping

__all__ = ["warm_up"]


def warm_up() -> None:
    """Load the kernels from disk, or compile them, now and not at the first reading."""
    resampling.resample(np.ones(1), "systematic", 0)
    for kernel, arity in ((interpreter.run, 4), (interpreter.assist, 3), (stepping.advance, 2)):
        kernel.compile(f"({'int64, ' * arity})")  # type: ignore[attr-defined]
