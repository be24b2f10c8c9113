"""Starts as parameters: which are chosen, and that the rewritten model has the same posterior."""

import numpy as np
import pytest
from scipy import stats

from smc_core.config import Config
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.language import read_model
from smc_core.methods.analysis.starts import starts_as_parameters
from smc_core.methods.feynman_kac import FeynmanKac
from smc_core.methods.interface import Learner
from smc_core.methods.planning.noise_free import noise_free_filter
from smc_core.offline.problem import Problem
from tests.support.exact import kalman

LOTKA = """init u ~ lognormal(log(10), 0.5); state u = prev(u) * (1 + dt * (1 - 0.1 * prev(v)))
init v ~ lognormal(log(5), 0.5); state v = prev(v) * (1 + dt * (0.075 * prev(u) - 1.5))
observe y ~ normal(u, 2)"""
BATTERY = """init z ~ uniform(0.2, 1); state z = prev(z) - 0.01
init v ~ normal(0, 0.1); state v ~ normal(0.8 * prev(v), 0.05)
observe y ~ normal(z^2 + v, 0.1)"""
LEVEL = "init x ~ uniform(0, 1); state x ~ normal(0.8 * prev(x), 0.05); observe y ~ normal(x, 0.1)"
HELD = "".join(f"init {n} ~ normal(0, 1); state {n} = prev({n}); " for n in "bca")
SWITCH = "init on ~ bernoulli(0.5); state on ~ bernoulli(0.2 + 0.6 * prev(on)); "


def found(source, starts):
    return noise_free_filter(read_model(source, {}, {}), Config(ess_threshold=0), starts)


@pytest.mark.parametrize(
    ("source", "allowed", "name", "states"),
    [
        (LOTKA, "noiseless", "bootstrap", "uv"),
        (BATTERY, "noiseless", "kalman", "z"),
        (LEVEL, "any", "kalman", "x"),
        (HELD + "observe y ~ normal(a * (b + c), 1)", "any", "kalman", "a"),
        (HELD + "observe y ~ normal(a + b + c, 1)", "any", "kalman", ""),
        (HELD + SWITCH + "observe y ~ normal(a + b * on + c, 1)", "noiseless", "grid", "bca"),
        (
            "init n ~ gamma(2, 1); state n ~ lognormal(log(prev(n)), 1); "
            "observe y ~ lognormal(log(n), 1)",
            "any",
            "kalman",
            "n",
        ),
        ("param m ~ normal(0, 1); observe y ~ normal(m, 1)", "any", "bootstrap", ""),
    ],
)
def test_the_fewest_starts_are_chosen(source, allowed, name, states):
    result = found(source, allowed)
    assert (result.filter, result.starts) == (name, tuple(f"init({each})" for each in states))


@pytest.mark.parametrize(
    ("source", "allowed"),
    [
        (LOTKA, "none"),
        (LEVEL, "noiseless"),
        (LEVEL.replace("uniform(0, 1)", "uniform(0, 1 + t)"), "any"),
        (LEVEL.replace("uniform(0, 1)", "poisson(2)"), "any"),
        (LEVEL.replace("normal(x, 0.1)", "poisson(exp(x))"), "any"),
    ],
)
def test_otherwise_there_is_a_reason(source, allowed):
    assert "not all linear and normal" in found(source, allowed)


def test_a_start_may_read_another_through_a_formula():
    source = """init a ~ gamma(2, 1); init b = 2 * a; init c ~ uniform(0, b)
    state a = prev(a); state b = prev(b); state c = prev(c); observe y ~ normal(c, 1)"""
    model = read_model(source, {}, {})
    assert starts_as_parameters(model, ["c", "a"])[1] == ("init(a)", "init(c)")
    with pytest.raises(ValueError, match="reads 'a'"):
        starts_as_parameters(model, ["c"])


@pytest.mark.parametrize("source", [BATTERY, LEVEL])
def test_direct_learning_of_the_start_matches_quadrature(source):
    steps = np.arange(12)
    y = 0.5 * 0.9**steps + np.random.default_rng(0).normal(0, 0.1, 12)
    prior = stats.uniform(0.2, 0.8) if source is BATTERY else stats.uniform()
    grid, logliks = prior.ppf((np.arange(100) + 0.5) / 100), []
    for start in grid:
        rest = (y - (start - 0.01 * steps) ** 2, 0, 0.1) if source is BATTERY else (y, start, 0)
        matrices = np.array([[0.8]]), np.array([[0.05]]), np.eye(1)
        logliks.append(kalman(rest[0], *matrices, [0.1], [rest[1]], [rest[2]]).llf_obs.sum())
    weights = np.exp(logliks)
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))

    result, config = found(source, "any"), Config(source=source, ess_threshold=0)
    method = FeynmanKac(result.model, config, result.mover, [Learner(result.starts)])
    system = ParticleSystem(Programs(method), 20_000, 1)
    record = system.advance(Problem("", config, y.tolist()).rows)[-1]
    error = 4 / np.sqrt(record[system.record["ess",]])
    at = system.record["params", result.starts[0], 0]
    assert record[at : at + 2] == pytest.approx([mean, sd], abs=error * sd)
    assert record[system.record["loglik",]] == pytest.approx(np.log(weights.mean()), abs=error)
