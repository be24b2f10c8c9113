"""`censored`, `truncated` and `rounded` as priors, transitions and channels, against quadrature."""

import numpy as np
import pytest
from scipy import stats

from smc_core import ConfigError, Filter
from smc_core.offline import fit
from tests.support.exact import assert_near, grid_filter, last_estimates

READINGS = [0.5, 2.0, 1.5, 2.0, -1.0, 2.0]


def log_likelihoods(means):
    """Of censored(rounded(normal(mean, 1), 0.5), -1, 2), for each reading."""
    law, y = stats.norm(means), np.array(READINGS)[:, None]
    return np.log(
        law.cdf(np.where(y < 2, y + 0.25, np.inf)) - law.cdf(np.where(y > -1, y - 0.25, -np.inf))
    )


CHANNEL = "observe y ~ censored(rounded(normal(x, 1), 0.5), -1, 2)"


def test_a_truncated_transition():
    source = f"init x ~ uniform(0, 3); state x ~ truncated(normal(prev(x) - 1, 1), 0, 3)\n{CHANNEL}"
    grid = np.linspace(0, 3, 601)[1::2]
    moves = stats.norm.pdf(grid, grid[:, None] - 1)
    moves /= moves.sum(axis=1, keepdims=True)
    mean, _, loglik = grid_filter(grid, np.ones(300), moves, np.exp(log_likelihoods(grid)))
    ends = last_estimates(READINGS, source=source)
    assert_near([end.loglik for end in ends], loglik, 0.2)
    assert_near([end.state["x"].mean for end in ends], mean, 0.06)
    with pytest.raises(ConfigError, match="'x' is truncated normal, for which a grid has no mesh"):
        Filter(source=source, filter="grid")


def test_a_truncated_prior_and_the_maximum_under_censoring():
    source = f"param x ~ truncated(normal(3, 1), -inf, 2)\n{CHANNEL}"
    grid = np.linspace(-4, 2, 24001)[1::2]
    likelihood = np.exp(log_likelihoods(grid).sum(axis=0))
    weights = likelihood * stats.norm(3).pdf(grid)
    ends = last_estimates(READINGS, 8, source=source)
    assert_near([end.params["x"].mean for end in ends], weights @ grid / weights.sum(), 0.05)
    found = fit("score", {"source": source}, READINGS, seed=0).params["x"]["mean"]
    assert found == pytest.approx(grid[likelihood.argmax()], abs=5e-4)
