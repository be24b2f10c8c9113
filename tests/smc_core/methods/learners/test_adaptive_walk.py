"""`adaptive_walk` on a drifting mean, which is a local level whose variance is unknown."""

import numpy as np
import pytest
from scipy import special, stats

from smc_core import Filter

SOURCE = "param m ~ normal(0, 2); observe y ~ normal(m, 1)"


def exact(y, scale):
    """The evidence and the means of the step's sd and of m, by a Kalman filter at each variance."""
    variances = np.geomspace(1e-5, 10, 600)
    logs = stats.invgamma.logpdf(variances, 1, scale=scale) + np.log(variances)
    logs -= special.logsumexp(logs)
    mean, variance = 0, 4 - variances
    for value in y:
        variance = variance + variances
        logs += stats.norm.logpdf(value, mean, np.sqrt(variance + 1))
        gain = variance / (variance + 1)
        mean, variance = mean + gain * (value - mean), gain
    weights = special.softmax(logs)
    return special.logsumexp(logs), weights @ np.sqrt(variances), weights @ mean


def drifting(sd, count, seed=3):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.normal(0, sd, count)) + rng.normal(size=count)


@pytest.mark.parametrize("sd", [0, 0.25])
def test_it_finds_the_posterior_of_the_steps_sd(sd):
    y = drifting(sd, 150)
    stream = Filter(source=SOURCE, learning="adaptive_walk", particles=20_000, seed=1)
    last = stream.update_many(y.tolist()).estimates[-1]
    evidence, step_sd, mean = exact(y, 0.001 * 4)
    assert last.loglik == pytest.approx(evidence, abs=4 * last.loglik_error)
    assert last.params["step_sd(m)"].mean == pytest.approx(step_sd, rel=0.1)
    assert last.params["m"].mean == pytest.approx(mean, abs=0.1 * last.params["m"].sd)
    cloud = stream.particles()
    assert cloud["weights"] @ cloud["params"]["step_sd(m)"] == pytest.approx(
        last.params["step_sd(m)"].mean
    )


def test_with_forgetting_the_steps_follow_a_change_of_pace():
    y = np.concatenate([drifting(0, 600), drifting(0.5, 300)])
    kept, forgot = (
        Filter(source=SOURCE, learning="adaptive_walk", forgetting=each, seed=1).run(y)
        for each in (1, 0.95)
    )
    assert kept["params.step_sd(m).mean"][-1] < 0.2
    assert forgot["params.step_sd(m).mean"][-100:].mean() == pytest.approx(0.5, rel=0.35)
