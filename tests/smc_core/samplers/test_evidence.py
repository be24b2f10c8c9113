"""Every kind of kernel against a ten-dimensional Gaussian problem that has a closed form."""

import numpy as np
import pytest
from evidence import EXACT, KERNELS, PRIOR, log_likelihood, tempered

from smc_core.samplers import Independent, Prior, RandomWalk, sample, temper


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.untraced
def test_evidence_and_moments_match_the_closed_form(name):
    slow = name in ("RandomWalk", "OneCoordinate", "Difference")
    particles = 600 if slow else 3000
    runs = [
        temper(PRIOR, log_likelihood, kernel=KERNELS[name], particles=particles, seed=seed)
        for seed in range(4)
    ]
    error = np.sqrt(np.mean([run.standard_error**2 for run in runs]) / len(runs))
    assert error < 0.09
    assert np.mean([run.log_normaliser for run in runs]) == pytest.approx(EXACT, abs=3.5 * error)
    mean, covariance = tempered(1)
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((np.mean([run.mean for run in runs], axis=0) - mean) / sd).max() < 0.1
    assert np.mean([run.sd for run in runs], axis=0) == pytest.approx(sd, rel=0.07)


@pytest.mark.parametrize("kernel", [None, Independent()])
def test_the_standard_error_matches_the_spread_over_seeds(kernel):
    prior = Prior(lambda rng, n: rng.standard_normal((n, 2)), lambda x: -0.5 * (x * x).sum(axis=1))
    runs = [
        temper(prior, lambda x: -200 * (x * x).sum(axis=1), kernel=kernel, particles=400, seed=seed)
        for seed in range(40)
    ]
    errors = np.array([run.log_normaliser for run in runs]) + np.log(401)
    reported = np.mean([run.standard_error for run in runs])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(reported, rel=0.35)


@pytest.mark.parametrize("resampling", ["systematic", "stratified", "residual", "multinomial"])
def test_listed_targets_give_the_ratio_of_their_constants(resampling):
    targets = [
        lambda x, level=level: PRIOR.log_density(x) + level * log_likelihood(x)
        for level in np.linspace(0, 1, 13)[1:] ** 2.5
    ]
    run = sample(PRIOR, targets, kernel=Independent(), resampling=resampling, seed=1)
    assert [stage.level for stage in run.stages] == list(range(1, 13))
    assert run.log_normaliser == pytest.approx(EXACT, abs=0.2)


def test_each_temperature_keeps_the_share_of_the_ess_that_was_asked_for():
    run = temper(PRIOR, log_likelihood, keep=0.8, particles=1000, kernel=Independent(), seed=1)
    assert [stage.ess for stage in run.stages[:-1]] == pytest.approx(
        [800] * (len(run.stages) - 1), abs=1
    )
    assert run.stages[-1].level == 1


def test_a_slower_kernel_is_given_more_moves():
    def moves(kernel):
        run = temper(PRIOR, log_likelihood, kernel=kernel, particles=600, seed=1)
        return np.mean([stage.moves for stage in run.stages])

    assert 3 * moves(Independent()) < moves(RandomWalk()) < 100
