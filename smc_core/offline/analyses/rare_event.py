"""The chance that an expression exceeds a threshold, through adaptive nested sets.

It is taken under the posterior, or under the prior when there are no readings. In a static model
the expression may name a channel, which stands for one more reading.
"""

import math

import numpy as np
from pydantic import Field

from smc_core.distributions import Distribution, support
from smc_core.distributions.transforms import is_continuous
from smc_core.errors import ConfigError
from smc_core.graph.nodes import Node, constant, substitute, symbols
from smc_core.graph.program import Function
from smc_core.language import read_expression
from smc_core.language.wording import pointer, shown, suggestion
from smc_core.offline.analyses.static import Posterior, SamplerOptions, listed, require_likelihood
from smc_core.offline.kind import Kind
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result
from smc_core.samplers.likelihood import stacked
from smc_core.samplers.targets import NestedSets
from smc_core.samplers.weighted_sample import Array


class RareEventOptions(SamplerOptions):
    expression: str = Field(description="Of the parameters, and of a static model's channels.")
    threshold: float = Field(ge=-1e300, le=1e300)
    inputs: dict[str, float] = Field(
        default={}, description="The inputs, and `t`, at which the expression is taken."
    )


def _invalid(message: str, *path: str) -> ConfigError:
    return ConfigError(message, code="invalid_options", pointer=pointer(*path))


def _score(problem: Problem, options: RareEventOptions) -> tuple[Node, dict[str, Distribution]]:
    """The expression, and the laws of the channels that it reads."""
    model = problem.model
    if model.params:
        require_likelihood(problem)
    for name in sorted(options.inputs.keys() - {*model.inputs, "t"}):
        advice = suggestion(name, [*model.inputs, "t"], "inputs")
        raise _invalid(f"unknown input {shown(name)}{advice}", "inputs", name)
    given = {**model.inputs, **options.inputs}
    known = {name: constant(value) for name, value in given.items() if value is not None}
    score = substitute(read_expression(options.expression, model, "/expression"), known)
    channels = {
        name: model.observations[name].map(lambda node: substitute(node, known))
        for name in model.channels_behind(symbols(score))
    }
    read = symbols(score, *(node for law in channels.values() for node in law.nodes()))
    for name in sorted(read - model.params.keys() - channels.keys()):
        if name in (*model.inputs, "t"):
            raise _invalid(f"the expression needs a value for '{name}' in `inputs`", "inputs")
        raise problem.refusal(
            f"the expression depends on '{name}', which changes over time; it may read the "
            "parameters, and the channels of a static model"
        )
    if not symbols(score):
        raise _invalid("the expression reads nothing that is unknown", "expression")
    for name, law in channels.items():
        if name in model.conditions and (law.name == "when" or law.args[-1].value == 0):
            raise problem.refusal(f"'{name}' follows from the other elements; write it by those")
        if not is_continuous(law) and not support(law).integer:
            raise problem.refusal(f"'{name}' is part discrete and part continuous")
    return score, channels


def check(problem: Problem, options: RareEventOptions) -> None:
    _score(problem, options)


def run(problem: Problem, options: RareEventOptions) -> Result:
    """P(expression > threshold), as the product over levels l of P(expression > l | it exceeds the
    level before).

    Each level is the particles' median. With readings, the particles are first tempered to the
    posterior.
    """
    node, channels = _score(problem, options)
    posterior = Posterior(problem, options, channels)
    score = Function([node], posterior.unknowns.names, tables=problem.model.table_data)

    def terms(positions: Array) -> Array:
        values, _, base, loglik = posterior.densities(positions)
        scores = score(values, len(positions))[0]
        if np.isnan(scores[np.isfinite(base + loglik)]).any():
            message = "the expression is NaN for some values, which count as below the threshold"
            problem.warnings["not_a_number"] = message
        return stacked(base + loglik, np.clip(scores, -2e300, 2e300))

    loglik, start = None, 0.0
    if posterior.is_prior:
        positions = posterior.from_prior()
    else:
        sample, stages = posterior.tempered(start := 0.3)
        posterior.copy_warnings(sample, stages)
        positions, loglik = sample.positions, stages[-1].log_normaliser
    targets = NestedSets(terms, 0.5, options.threshold)
    sample, stages = posterior.run(targets, positions, lambda done: start + (1 - start) * done)
    posterior.copy_warnings(sample, stages)
    probability = math.exp(stages[-1].log_normaliser)
    return Result(
        loglik=loglik,
        details={
            "probability": probability,
            "standard_error": probability * stages[-1].standard_error,
            "given_event": posterior.summaries(sample.positions)[1],
        },
        diagnostics={"stages": listed(stages)},
    )


KIND = Kind(
    "The probability that an expression exceeds a threshold, however small, with its error.",
    RareEventOptions,
    check,
    run,
    needs_readings=False,
)
