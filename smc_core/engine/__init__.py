"""Run a method's programs on a cloud of particles."""

from smc_core.engine.warming import is_warm, warm_up

__all__ = ["is_warm", "warm_up"]
