"""From paths, or from exact moments, to a result's `estimates`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from smc_core.graph.nodes import Node, symbols
from smc_core.graph.program import Array, Function
from smc_core.language.model import is_hidden
from smc_core.offline.problem import Problem
from smc_core.offline.smoothing.backward import Paths
from smc_core.offline.smoothing.steps import Steps

#: A quantity's mean, sd and each quantile, with the shape (number, reading).
Summaries = dict[str, Array]

_CHUNK = 1 << 18


def at_readings(steps: Steps, paths: Paths, values: Array) -> Paths:
    """The states and reports at the readings, (reading, path), from `paths` (step, path).

    `values` are the parameters: a row for each path, or one row for all.
    """
    model = steps.model
    ends = slice(None) if len(steps.ends) == len(steps) - 1 else steps.ends
    found = {name: paths[name][ends] for name in model.states}
    known = {name: column[:, None] for name, column in steps.at_readings.items()}
    known |= dict(zip(model.params, np.transpose(values), strict=True))
    shape = found[model.states[0]].shape
    return found | evaluated(model.reports, found | known, shape, model.table_data)


def evaluated(
    graphs: Mapping[str, Node], known: Mapping[str, Any], shape: tuple[int, int], tables: Array
) -> dict[str, Array]:
    """Each graph on arrays that broadcast to `shape`, a few rows at a time."""
    names = sorted(symbols(*graphs.values()))
    function = Function(list(graphs.values()), names, tables=tables)
    results, rows = np.empty((len(graphs), *shape)), max(1, _CHUNK // shape[1])
    for start in range(0, shape[0] if graphs else 0, rows):
        part = results[:, start : start + rows]
        given = {n: np.broadcast_to(known[n], shape)[start : start + rows].ravel() for n in names}
        part[:] = function(given, part[0].size).reshape(part.shape)
    return dict(zip(graphs, results, strict=True))


def of_paths(problem: Problem, paths: Paths) -> Summaries:
    """The mean, sd and quantiles over the paths, from (reading, path) to (number, reading).

    For an angle x the mean is m = arg mean(exp(ix)), and the sd is sqrt(-2 log mean(cos(x - m))).
    """
    levels, summaries = problem.config.quantiles, {}
    with np.errstate(all="ignore"):
        for name, values in paths.items():
            if name in problem.model.angles:
                mean = np.angle(np.exp(1j * values).mean(axis=1))
                away = (values - mean[:, None] + np.pi) % (2 * np.pi) - np.pi
                sd = np.sqrt(-2 * np.log1p(-2 * (np.sin(away / 2) ** 2).mean(axis=1)))
                values = mean[:, None] + away
            else:
                mean, sd = values.mean(axis=1), values.std(axis=1)
            quantiles = np.quantile(values, levels, axis=1, method="inverted_cdf") if levels else ()
            summaries[name] = np.array([mean, sd, *quantiles])
    return summaries


def of_normal(problem: Problem, name: str, mean: Array, sd: Array) -> Array:
    if name in problem.model.angles:
        mean = np.angle(np.exp(1j * mean))
    return np.array([mean, sd, *(mean + sd * ndtri(level) for level in problem.config.quantiles)])


def summary(problem: Problem, numbers: Sequence[float]) -> dict[str, Any]:
    mean, sd, *quantiles = numbers
    levels = dict(zip(map(repr, problem.config.quantiles), quantiles, strict=True))
    return {"mean": mean, "sd": sd} | ({"quantiles": levels} if levels else {})


def estimates(problem: Problem, summaries: Summaries) -> list[dict[str, Any]]:
    """A result's `estimates`: for each reading, its `seq`, `t` and each quantity's summary."""
    rows = {name: numbers.T.tolist() for name, numbers in summaries.items() if not is_hidden(name)}
    return [
        {
            "seq": problem.first_seq + i - problem.lead,
            "t": t,
            "state": {name: summary(problem, each[i]) for name, each in rows.items()},
        }
        for i, t in enumerate(problem.times[problem.lead :], problem.lead)
    ]
