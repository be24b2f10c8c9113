"""A replay on standing nodes gives each point the log likelihood of an exact or a plain filter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from smc_core import Filter
from smc_core.estimators.grid import GridPoints

LINEAR = """param a ~ uniform(0, 1); param q ~ normal(1, 1); param r ~ lognormal(0, 1)
init x ~ normal(0, 3); state x ~ normal(a * prev(x), sqrt(q * dt))
observe y ~ normal(x, sqrt(r))"""


def replayed(source, values, readings, gaps=1.0, **config):
    """Each point's log likelihood, and the work as a share of that of one mesh for each row."""
    stream = Filter(source=source, filter="grid", learning="replay", **config)
    rows = np.ones((len(readings), 4))
    rows[:, 2], rows[:, 3], rows[0, 0] = gaps, readings, -1
    rows[:, 1] = np.cumsum(rows[:, 2])
    together, singly = (GridPoints(stream._recipe.compiled, np.array(values), 0) for _ in "ab")
    work = together.replay(rows, len(rows))
    return together.logliks, work / sum(singly.replay(row[None], 1) for row in rows)


def kalman(a, q, r, readings, gaps, forgetting=1.0):
    mean, variance, loglik = 0 * a, 9 + 0 * a, 0 * a
    for index, (y, dt) in enumerate(zip(readings, gaps, strict=True)):
        if index:
            mean, variance, loglik = a * mean, a * a * variance + q * dt, forgetting * loglik
        if not np.isnan(y):
            loglik = loglik + stats.norm.logpdf(y, mean, np.sqrt(variance + r))
            mean, variance = (mean * r + y * variance) / (variance + r), 1 / (1 / variance + 1 / r)
    return loglik


def linear_case(random, a, q, r, gaps):
    x, readings = 0.0, []
    for dt in gaps:
        x = a * x + random.normal(0, np.sqrt(q * dt))
        readings.append(np.nan if random.random() < 0.05 else x + random.normal(0, np.sqrt(r)))
    near = np.exp(random.normal(0, 0.15, (3, 16)))
    return [a ** near[0], q * near[1], r * near[2]], np.array(readings)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.1, 1), st.floats(-3, 1), st.sampled_from([1.0, 0.98]), st.integers(0, 10**6))
def test_any_linear_model_with_changes_of_pace_gives_kalmans_answer(a, log_q, forgetting, seed):
    random = np.random.default_rng(seed)
    gaps = np.repeat(random.choice([0.1, 1.0, 3.0], 6), random.integers(1, 120, 6))
    values, readings = linear_case(random, a, 10.0**log_q, 1.0, gaps)
    logliks, _ = replayed(LINEAR, values, readings, gaps, forgetting=forgetting)
    assert logliks == pytest.approx(kalman(*values, readings, gaps, forgetting), abs=0.01)


def test_the_rules_error_does_not_build_up_and_an_invalid_point_harms_no_other():
    gaps = np.ones(4000)
    values, readings = linear_case(np.random.default_rng(0), 0.99, 0.02, 1.0, gaps)
    values[1][5] = -1.0
    logliks, work = replayed(LINEAR, values, readings)
    assert logliks[5] == -np.inf and work < 0.5
    expected = kalman(*np.delete(values, 5, axis=1), readings, gaps)
    assert np.delete(logliks, 5) == pytest.approx(expected, abs=0.01)


def plain_logliks(nodes, first, transition, likelihood, readings):
    """`transition` is a density from the nodes, down, to the nodes, across."""
    width, masses, loglik = np.gradient(nodes), first, 0.0
    for index, y in enumerate(readings):
        masses = (masses @ transition if index else masses) * width * likelihood(y)
        loglik, masses = loglik + np.log(masses.sum()), masses / masses.sum()
    return loglik


def test_a_beta_transition():
    source = """param k ~ lognormal(4, 1); let m = 0.1 + 0.8 * prev(x); init x ~ beta(2, 2)
    state x ~ beta(k * m, k * (1 - m)); observe y ~ binomial(20, x)"""
    random, x, readings = np.random.default_rng(1), 0.5, []
    for _ in range(300):
        x = random.beta(50 * (0.1 + 0.8 * x), 50 * (0.9 - 0.8 * x))
        readings.append(random.binomial(20, x))
    ks, nodes = np.linspace(35, 70, 16), special.expit(np.linspace(-9, 9, 400))
    logliks, work = replayed(source, [ks], readings)
    means, table = 0.1 + 0.8 * nodes[:, None], stats.binom.pmf(np.arange(21)[:, None], 20, nodes)
    first, widths = stats.beta.pdf(nodes, 2, 2), nodes * (1 - nodes) * 18 / 399 / np.gradient(nodes)
    for k, loglik in zip(ks[::5], logliks[::5], strict=True):
        transition = stats.beta.pdf(nodes, k * means, k * (1 - means))
        expected = plain_logliks(nodes, first, transition, lambda y: table[y] * widths, readings)
        assert loglik == pytest.approx(expected, abs=0.005)
    assert work < 0.5


def test_mixtures_in_the_transition_and_the_reading():
    source = """param s ~ lognormal(-1, 1); init x ~ normal(0, 1)
    state x ~ mixture(0.9, normal(0.9 * prev(x), s), 0.1, normal(0, 1))
    observe y ~ mixture(0.95, normal(x, 0.5), 0.05, normal(x, 8))"""
    random, x, readings = np.random.default_rng(2), 0.0, []
    for _ in range(300):
        x = random.normal(0.9 * x, 0.3) if random.random() < 0.9 else random.normal()
        readings.append(random.normal(x, 0.5 if random.random() < 0.95 else 8))
    sds, nodes, normal = np.linspace(0.2, 0.4, 16), np.linspace(-9, 9, 300), stats.norm.pdf
    logliks, work = replayed(source, [sds], readings)

    def likelihood(y):
        return 0.95 * normal(y, nodes, 0.5) + 0.05 * normal(y, nodes, 8)

    for sd, loglik in zip(sds[::5], logliks[::5], strict=True):
        transition = 0.9 * normal(nodes, 0.9 * nodes[:, None], sd) + 0.1 * normal(nodes)
        expected = plain_logliks(nodes, normal(nodes), transition, likelihood, readings)
        assert loglik == pytest.approx(expected, abs=0.005)
    assert work < 0.7
