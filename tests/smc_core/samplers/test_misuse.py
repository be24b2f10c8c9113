import numpy as np
import pytest
from scipy import stats

from smc_core.samplers import (
    Metropolis,
    Mixture,
    Prior,
    RandomWalk,
    SamplerError,
    Unadjusted,
    minimize,
    rare_event,
    sample,
    temper,
)

PLANE = stats.multivariate_normal(np.zeros(2))
JITTER = Unadjusted(
    lambda x, level, rng: x + rng.standard_normal(x.shape),
    lambda x, y, level: stats.norm.logpdf(y - x).sum(axis=1),
)


def bowl(x):
    return -10 * (x * x).sum(axis=1)


def only_jitter_on_the_right(x, level):
    return np.column_stack([x[:, 0] > 0, np.ones(len(x))])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: temper(PLANE, lambda x: x), r"log_likelihood returned shape \(2000, 2\)"),
        (lambda: temper(PLANE, lambda x: bowl(x).sum()), r"returned shape \(\)"),
        (lambda: temper(PLANE, lambda x: np.full(len(x), np.inf)), "is infinite at"),
        (lambda: temper(PLANE, lambda x: np.full(len(x), -np.inf)), "zero at all 2000"),
        (lambda: temper(stats.poisson(3), bowl), "the prior must be"),
        (lambda: temper(Prior(lambda rng, n: np.zeros(3), bowl), bowl), "the prior's draw"),
        (lambda: temper(Prior(lambda rng, n: -rng.random(n), np.log), bowl), "which it drew"),
        (lambda: temper(PLANE, bowl, keep=1), "keep must lie between"),
        (lambda: temper(PLANE, bowl, particles=3), "particles must be .* at least 20"),
        (lambda: temper(PLANE, bowl, resampling="best"), "resampling must be one of"),
        (lambda: temper(PLANE, bowl, kernel=RandomWalk), "kernel must be a kernel"),
        (lambda: temper(PLANE, bowl, max_stages=1), "not reached in 1 stages"),
        (lambda: temper([stats.uniform()] * 2, bowl, kernel=JITTER), "positive everywhere"),
        (lambda: temper(PLANE, bowl, kernel=Mixture([RandomWalk()], [-1])), "at least 0"),
        (lambda: Mixture([RandomWalk()], [1, 2]), "1 kernels were given 2 weights"),
        (
            lambda: temper(PLANE, bowl, kernel=Mixture([JITTER] * 2, only_jitter_on_the_right)),
            "above 0 everywhere",
        ),
        (lambda: sample(PLANE, bowl), "a list of at least one"),
        (lambda: rare_event(PLANE, bowl, np.nan), "threshold must be a finite"),
        (lambda: rare_event(PLANE, bowl, -1, kernel=JITTER), "needs MCMC kernels"),
        (lambda: minimize(PLANE, bowl, kernel=JITTER), "needs MCMC kernels"),
    ],
)
def test_misuse_is_refused_with_its_cause(call, message):
    with pytest.raises(SamplerError, match=message):
        call()


def test_a_misspelt_option_is_refused():
    with pytest.raises(TypeError, match="unknown option 'partciles'"):
        temper(PLANE, bowl, partciles=100)


def test_a_function_cannot_change_the_particles():
    with pytest.raises(ValueError, match="read-only"):
        temper(PLANE, lambda x: np.square(x, out=x).sum(axis=1))


def test_nan_rules_a_point_out_and_warns():
    run = temper(stats.norm(), np.log, seed=1)
    assert run.mean[0] == pytest.approx(np.sqrt(np.pi / 2), abs=0.05)
    assert [warning["code"] for warning in run.warnings] == ["not_a_number"]


def test_a_kernel_that_hardly_moves_warns():
    creep = Metropolis(lambda x, level, rng: x + 1e-6 * rng.standard_normal(x.shape))
    run = temper(PLANE, lambda x: 10 * bowl(x), kernel=creep, particles=100, max_moves=5, seed=1)
    assert {warning["code"] for warning in run.warnings} == {"poor_mixing", "imprecise"}


def test_a_seed_gives_the_same_draws_even_from_a_used_kernel():
    kernel = Mixture([RandomWalk(), RandomWalk()])
    first, second = (temper(PLANE, bowl, kernel=kernel, particles=100, seed=4) for _ in range(2))
    assert np.array_equal(first.values, second.values)
