"""Each built-in model's text against an answer computed here from what it says it means."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from smc_core import Filter
from smc_core.language.catalogue import built_in_models


@pytest.mark.parametrize("name", built_in_models())
def test_a_built_in_model_runs_as_it_is_and_is_listed(name):
    stream = Filter(model=name, seed=1)
    for value in (1, 0, 1):
        estimate = stream.update(dict.fromkeys(stream.channels, value))
    # Beside a sampled state, a vague prior can leave 1,000 particles too few ancestors at once.
    allowed = {"parameters_collapsed"} if stream.plan["learning"] == "storvik" else set()
    assert {warning["code"] for warning in estimate.warnings} <= allowed
    assert all(each.sd >= 0 for each in (estimate.state | estimate.params).values())
    page = (Path(__file__).parents[3] / "docs/models.md").read_text(encoding="utf-8")
    assert f"`{name}`" in page and built_in_models()[name].summary in page


@pytest.mark.parametrize(
    "name", ["local_level", "local_linear_trend", "ar1", "binary_ar1", "poisson_counts"]
)
def test_the_simple_models_are_conjugate(name):
    assert Filter(model=name, learning="storvik").plan["learning"] == "storvik"


def kalman(mean, covariance, steps):
    """The last mean and the log-likelihood, over (transition, noise, design, variance, reading)."""
    loglik = 0
    for transition, noise, design, variance, reading in steps:
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        spread = design @ covariance @ design + variance
        loglik += stats.norm.logpdf(reading, design @ mean, np.sqrt(spread))
        gain = covariance @ design / spread
        mean = mean + gain * (reading - design @ mean)
        covariance = covariance - np.outer(gain, gain) * spread
    return mean, loglik


def test_trend_and_season_is_a_kalman_filter():
    rng = np.random.default_rng(0)
    times, values = np.cumsum(rng.uniform(1, 30, 40)), rng.normal(300, 2, 40)
    steps = []
    for t, dt, value in zip(times, np.diff(times, prepend=times[0]), values, strict=True):
        transition, phase = np.eye(6), 2 * np.pi * t / 365.25
        transition[0, 1] = dt
        design = [1, 0, np.cos(phase), np.sin(phase), np.cos(2 * phase), np.sin(2 * phase)]
        noise = dt * np.diag([0.1, 0.00002, *[0.003] * 4]) ** 2
        steps.append((transition, noise, np.array(design), 4, value))
    mean, loglik = kalman(np.zeros(6), np.diag([1000, 0.01, 5, 5, 5, 5]) ** 2, steps)
    stream = Filter(model="trend_and_season", params={"level_sd": 0.1, "noise": 2})
    found = [stream.update({"t": t, "y": y}) for t, y in zip(times, values, strict=True)][-1]
    assert found.loglik == pytest.approx(loglik, abs=1e-7)
    assert found.state["level"].mean == pytest.approx(mean[0], abs=1e-7)
    assert found.state["season"].mean == pytest.approx(mean[2:] @ design[2:], abs=1e-7)


TIMES = [0, 5, 7, 15, 20, 26]
# Doubtful fixes, so that every pattern of outliers that matters keeps many particles throughout.
FIXES = [(0, 0), (6, 2), (7, 5), (42, -8), (32, 5), (60, 30)]


def track(q, speed_sd, noises):
    """The last east and north and the log-likelihood of FIXES, given each one's noise."""
    ends, loglik = [], 0
    for axis in np.transpose(FIXES):
        steps = [
            (
                np.array([[1, dt], [0, 1]]),
                q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]),
                np.array([1, 0]),
                noise**2,
                fix,
            )
            for dt, noise, fix in zip(np.diff(TIMES, prepend=0), noises, axis, strict=True)
        ]
        mean, part = kalman(np.zeros(2), np.diag([1e4, speed_sd]) ** 2, steps)
        ends, loglik = [*ends, mean[0]], loglik + part
    return *ends, loglik


def tracked(model, **config):
    fixes = [{"t": t, "east": x, "north": y} for t, (x, y) in zip(TIMES, FIXES, strict=True)]
    return Filter(model=model, **config).update_many(fixes).estimates[-1]


def test_constant_velocity_is_integrated_white_acceleration():
    found = tracked("constant_velocity")
    assert (found.state["x"].mean, found.state["y"].mean, found.loglik) == pytest.approx(
        track(0.5, 10, [3] * 6), abs=1e-6
    )


def test_robust_tracker_agrees_with_every_pattern_of_outliers_summed():
    patterns = np.array(list(itertools.product([0, 1], repeat=6)))
    east, _, loglik = np.transpose([track(0.05, 2, np.where(each, 200, 5)) for each in patterns])
    joint = loglik + stats.bernoulli.logpmf(patterns, 0.05).sum(axis=1)
    weights = special.softmax(joint)
    runs = [tracked("robust_tracker", particles=20_000, seed=seed) for seed in range(8)]
    found = [(run.state["x"].mean, run.state["outlier"].mean, run.loglik) for run in runs]
    exact = weights @ east, weights @ patterns[:, -1], special.logsumexp(joint)
    assert (np.abs(np.mean(found, axis=0) - exact) < 4 * stats.sem(found)).all()


def test_hidden_markov_agrees_with_the_forward_algorithm():
    stream = Filter(model="hidden_markov", particles=20_000, seed=1)
    belief, loglik = np.array([0.5, 0.5]), 0
    for value in np.random.default_rng(0).normal(np.repeat([0, 1, 0], 10), 0.5):
        joint = belief * stats.norm.pdf(value, [0, 1], 0.5)
        loglik, belief = loglik + np.log(joint.sum()), joint / joint.sum()
        estimate = stream.update(value)
        assert estimate.state["on"].mean == pytest.approx(belief[1], abs=0.025)
        belief = belief @ [[0.95, 0.05], [0.1, 0.9]]
    assert estimate.loglik == pytest.approx(loglik, abs=0.1)


def test_sir_agrees_with_the_forward_algorithm_in_a_small_group():
    n, beta, gamma, counts = 12, 2, 0.5, [3, 6, 7, 4, 2]
    states = [(s, i) for s in range(n + 1) for i in range(n + 1 - s)]
    s, i = np.transpose(states)[:, :, None]
    caught = stats.binom.pmf(s - s.T, s, -np.expm1(-beta * i / n / 4))
    recovered = stats.binom.pmf(s + i - (s + i).T, i, -np.expm1(-gamma / 4))
    day = np.linalg.matrix_power(caught * recovered, 4)
    belief, loglik, ill = np.eye(len(states))[states.index((9, 3))], 0, i[:, 0]
    params = {"n": n, "beta": beta, "gamma": gamma}
    stream = Filter(model="sir", params=params, particles=40_000, seed=1)
    for t, count in enumerate(counts):
        joint = belief * stats.nbinom.pmf(count, 20, 20 / (20 + ill + 0.1))
        loglik, belief = loglik + np.log(joint.sum()), joint / joint.sum()
        estimate = stream.update({"t": t, "ill": count})
        assert estimate.state["infected"].mean == pytest.approx(belief @ ill, abs=0.04)
        belief = belief @ day
    assert estimate.loglik == pytest.approx(loglik, abs=0.02)


def test_terrain_navigation_on_a_slope_is_a_kalman_step():
    start, drift, slope = np.array([3000, 4000]), np.array([100, -50]), np.array([0.05, -0.02])
    rows, columns = np.mgrid[:100, :100]
    stream = Filter(
        model="terrain_navigation",
        tables={"elevation": slope[0] * 74 * columns + slope[1] * 92 * rows},
        params={"start_east": 3000, "start_north": 4000, "start_sd": 1e-6},
        particles=40_000,
        seed=1,
    )
    stream.update(None)
    found = stream.update({"altitude": 90, "drift_east": 100, "drift_north": -50})
    noise = np.outer([240, 320], [240, 320]) + np.outer([-160, 120], [-160, 120])
    mean, loglik = kalman(start + drift, 0 * noise, [(np.eye(2), noise, slope, 100, 90)])
    assert [found.state[name].mean for name in ("east", "north")] == pytest.approx(mean, abs=8)
    assert found.loglik == pytest.approx(loglik, abs=0.02)
