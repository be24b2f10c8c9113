import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core.graph.collective import ancestors
from smc_core.graph.nodes import symbol
from smc_core.graph.program import Function
from smc_core.kernels.opcodes import SCHEMES
from smc_core.kernels.resampling import resample

every_scheme = pytest.mark.parametrize("scheme", SCHEMES)
WEIGHTS = np.array([0, 0.3, 7, 0.01, 0, 2.2, 1, 1, 0.49, 0])
RUNS = 6000


def offspring(scheme, count):
    if count == WEIGHTS.size:
        function = Function([ancestors("a", symbol("w"), scheme)], ["w"])
        chosen = [function({"w": WEIGHTS}, count, step=run)[0].astype(int) for run in range(RUNS)]
    else:
        chosen = [resample(WEIGHTS, scheme, run, count) for run in range(RUNS)]
    return np.array([np.bincount(each, minlength=WEIGHTS.size) for each in chosen])


def exact_variances(scheme, count):
    """Of each particle's number of offspring."""
    mean = count * WEIGHTS / WEIGHTS.sum()
    fraction = mean % 1
    if scheme == "multinomial":
        return mean * (1 - mean / count)
    if scheme == "residual":
        return fraction * (1 - fraction / fraction.sum())
    if scheme == "systematic":
        return fraction * (1 - fraction)
    covered = np.diff(np.clip(np.r_[0, mean.cumsum()][:, None] - np.arange(count), 0, 1), axis=0)
    return (covered * (1 - covered)).sum(axis=1)


@every_scheme
@pytest.mark.parametrize("count", [3, WEIGHTS.size, 311])
def test_offspring_counts_are_unbiased_with_the_schemes_own_variance(scheme, count):
    counts, variances = offspring(scheme, count), exact_variances(scheme, count)
    errors = counts - count * WEIGHTS / WEIGHTS.sum()
    assert (abs(errors.mean(axis=0)) <= 4 * np.sqrt(variances / RUNS) + 1e-9).all()
    spread = np.maximum((errors**2).std(axis=0), np.sqrt(variances) / 10)
    assert (abs((errors**2).mean(axis=0) - variances) <= 4.5 * spread / np.sqrt(RUNS) + 1e-9).all()


@every_scheme
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    weights=st.lists(st.just(0.0) | st.floats(0, 1e300), min_size=1, max_size=70).filter(any),
    count=st.integers(1, 300),
    seed=st.integers(0, 2**63 - 1),
)
def test_ancestors_are_ordered_and_have_weight(scheme, weights, count, seed):
    weights = np.array(weights)
    chosen = resample(weights, scheme, seed, count)
    assert chosen.size == count
    assert (np.diff(chosen) >= 0).all()
    assert (weights[chosen] > 0).all()
    excess = np.bincount(chosen, minlength=weights.size) - count * (weights / weights.sum())
    low, high = {"systematic": (1, 1), "stratified": (2, 2), "residual": (1, count)}.get(
        scheme, (count, count)
    )
    assert excess.min() >= -low - 1e-9 and excess.max() <= high + 1e-9


@pytest.mark.parametrize("scheme", ["systematic", "stratified"])
@pytest.mark.parametrize("size", [1, 7, 256, 1000])
def test_equal_weights_keep_every_particle(scheme, size):
    assert resample(np.full(size, 0.1), scheme, 4).tolist() == list(range(size))


@every_scheme
@pytest.mark.parametrize("scale", [5e-324, 2.0**-1020, 2.0**1000])
def test_the_scale_of_the_weights_does_not_matter(scheme, scale):
    weights = np.array([0.0, 1, 3])
    assert np.array_equal(
        resample(scale * weights, scheme, 1, 99), resample(weights, scheme, 1, 99)
    )


@pytest.mark.parametrize("weights", [[0, 0], [1, -1, 1], [1, np.nan], [1, np.inf], []])
def test_invalid_weights_are_refused(weights):
    with pytest.raises(ValueError, match="weights must be"):
        resample(np.array(weights, dtype=float), "systematic", 0)
