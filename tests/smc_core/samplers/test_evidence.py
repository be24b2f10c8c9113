"""Every kind of kernel against a ten-dimensional Gaussian problem that has a closed form."""

import numpy as np
import pytest
from scipy import special, stats

from smc_core.samplers import (
    Difference,
    Independent,
    Metropolis,
    Mixture,
    OneCoordinate,
    Prior,
    RandomWalk,
    Unadjusted,
    sample,
    temper,
)

SIZE = 10
NOISE = 0.3 * 0.6 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
READING = np.linspace(-1, 1.5, SIZE)
PRECISION = np.linalg.inv(NOISE)
EVIDENCE = stats.multivariate_normal(cov=np.eye(SIZE) + NOISE).logpdf(READING)
LOG_SCALE = -0.5 * np.linalg.slogdet(2 * np.pi * NOISE)[1]
PRIOR = Prior(
    lambda rng, n: rng.standard_normal((n, SIZE)),
    lambda x: -0.5 * (x * x).sum(axis=1) - SIZE / 2 * np.log(2 * np.pi),
)


def log_likelihood(x):
    return LOG_SCALE - 0.5 * ((x - READING) @ PRECISION * (x - READING)).sum(axis=1)


def tempered(level):
    covariance = np.linalg.inv(np.eye(SIZE) + level * PRECISION)
    return covariance @ (level * PRECISION @ READING), covariance


# This kernel leaves no target invariant: its noise is too wide, and its centre is off.
def drift(x, level):
    mean, covariance = tempered(level)
    return 0.5 * (x + mean) + 0.02, 0.85 * covariance


def draw(x, level, rng):
    centre, covariance = drift(x, level)
    return centre + rng.standard_normal(x.shape) @ np.linalg.cholesky(covariance).T


def forward(x, y, level):
    centre, covariance = drift(x, level)
    root = np.linalg.cholesky(covariance)
    white = (y - centre) @ np.linalg.inv(root).T
    return -0.5 * (white * white).sum(axis=1) - np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum()


def backward(y, x, level):
    return forward(y, x, level)


def by_side(x, level):
    share = 0.1 + 0.8 * special.expit(4 * (x[:, 0] - tempered(level)[0][0]))
    return np.column_stack([share, 1 - share])


KERNELS = {
    "default": None,
    "random walk": RandomWalk(),
    "one coordinate": OneCoordinate(),
    "independent": Independent(),
    "difference": Difference(),
    "own proposal": Metropolis(draw, forward),
    "explicit backward": Unadjusted(draw, forward, backward),
    "gaussian backward": Unadjusted(draw, forward),
    "fixed mixture": Mixture([RandomWalk(), Independent()], [1, 3]),
    "state-dependent mixture": Mixture([RandomWalk(), Independent()], by_side),
    "state-dependent, not invariant": Mixture([Unadjusted(draw, forward), Independent()], by_side),
}


@pytest.mark.parametrize("name", KERNELS)
def test_evidence_and_moments_match_the_closed_form(name):
    slow = name in ("random walk", "one coordinate", "difference")
    particles = 600 if slow else 3000
    runs = [
        temper(PRIOR, log_likelihood, kernel=KERNELS[name], particles=particles, seed=seed)
        for seed in range(4)
    ]
    error = np.sqrt(np.mean([run.standard_error**2 for run in runs]) / len(runs))
    assert error < 0.09
    assert np.mean([run.log_normaliser for run in runs]) == pytest.approx(EVIDENCE, abs=3.5 * error)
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
    assert run.log_normaliser == pytest.approx(EVIDENCE, abs=0.2)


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
