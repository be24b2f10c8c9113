"""Neighbours with different arguments. One argument at a time is in the distributions' tests."""

import numpy as np
import pytest
from scipy import stats

from smc_core.graph import noise
from smc_core.graph.nodes import symbol
from smc_core.graph.program import evaluate

A, P = symbol("a"), symbol("p")
SIZE = 200_000
RANDOM = np.random.default_rng(1)
COLUMNS = {"a": 10 ** RANDOM.uniform(-1.3, 4, SIZE), "p": RANDOM.uniform(size=SIZE)}
JITTER = RANDOM.uniform(size=SIZE)


@pytest.mark.parametrize("kind", ["gamma", "poisson", "binomial", "von_mises"])
def test_each_particle_draws_from_its_own_law(kind):
    a, p = COLUMNS["a"], COLUMNS["p"]
    if kind == "binomial":
        a = np.ceil(a)
    node, reference = {
        "gamma": (noise.gamma("d", A), stats.gamma(a)),
        "poisson": (noise.poisson("d", A), stats.poisson(a)),
        "binomial": (noise.binomial("d", A, P), stats.binom(a, p)),
        "von_mises": (noise.von_mises("d", A), stats.vonmises(a)),
    }[kind]
    (found,) = evaluate([node], {"a": a, "p": p})
    levels = reference.cdf(found)
    if kind in ("poisson", "binomial"):
        levels -= JITTER * reference.pmf(found)
    for group in (a < 1.5, (a >= 1.5) & (a < 30), a >= 30):
        assert stats.kstest(levels[group], "uniform").pvalue > 1e-4


def test_an_invalid_argument_spoils_only_its_own_particle():
    nodes = [
        noise.gamma("g", A),
        noise.poisson("p", A),
        noise.binomial("b", A, 0.4),
        noise.von_mises("v", A),
    ]
    a = np.full(300, 50.0)
    clean = np.array(evaluate(nodes, {"a": a}))
    a[::7] = np.resize([-1, np.nan, np.inf, -np.inf], 43)
    found = np.array(evaluate(nodes, {"a": a}))
    assert np.isnan(found[:, ::7]).all()
    assert np.array_equal(found[:, a == 50], clean[:, a == 50])


@pytest.mark.parametrize("a", [1e17, 1e30, 1e150, 1e300, 1e308])
def test_huge_arguments_give_draws_near_the_mean(a):
    nodes = [noise.gamma("g", A), noise.poisson("p", A), 4 * noise.binomial("b", A, 0.25)]
    *counts, angles = evaluate([*nodes, noise.von_mises("v", A)], {"a": np.full(2000, a)})
    assert abs(np.array(counts) / a - 1).max() < 1e-7
    assert np.std(angles * np.sqrt(a)) == pytest.approx(1, abs=0.07)
