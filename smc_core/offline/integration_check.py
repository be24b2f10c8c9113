"""The online filter's check of Runge-Kutta steps, made at the values that an analysis found."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from smc_core.errors import FilterError
from smc_core.filter import Filter
from smc_core.offline.parameter_space import ParameterSpace
from smc_core.offline.problem import Problem

#: The check reads only the states' means and sds.
_PARTICLES = 200
#: Readings between chances to cancel.
_CHUNK = 200
#: The settings that say what the model is, and how its readings are read.
_KEPT = (
    "source", "tables", "valid", "sends", "time_unit", "step", "max_transitions", "substeps",
    "start_time", "clock",
)  # fmt: skip


def check_integration(problem: Problem, params: Mapping[str, Mapping[str, Any]]) -> None:
    """Filter the readings with `params` at their means, and keep the first `ode_inaccurate`."""
    model, config = problem.model, problem.config
    if not model.derivatives:
        return
    held = {
        name: round(mean) if whole else mean
        for name, whole in zip(model.params, ParameterSpace(model).whole, strict=True)
        if (mean := params.get(name, {}).get("mean")) is not None
    }
    settings = config.model_dump(include=set(_KEPT), exclude_none=True)
    # The model may be invalid at the means, as between two modes. There is then nothing to check.
    with suppress(FilterError):
        stream = Filter(
            **settings, params=config.params | held, particles=_PARTICLES, seed=problem.seed
        )
        for first in range(0, len(problem.observations), _CHUNK):
            batch = stream.update_many(problem.observations[first : first + _CHUNK])
            for estimate in batch.estimates:
                for warning in estimate.warnings:
                    if warning["code"] == "ode_inaccurate":
                        message = f"at t = {estimate.t}, {warning['message']}"
                        problem.warnings["ode_inaccurate"] = message
                        return
            problem.progress(0)
