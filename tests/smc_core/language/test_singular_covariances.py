"""Covariances that are known only at run time: their rank, and the likelihood's smoothness."""

import numpy as np
import pytest
from scipy import optimize, stats

from smc_core import ConfigError, Filter
from smc_core.graph.nodes import Node
from smc_core.language import read_model
from smc_core.methods.analysis.singular_draws import singular_draws
from smc_core.offline import check, fit

TRACK = """param q ~ uniform(0.01, 5); input u = 1; init x[2] ~ normal(0, 1)
state x ~ mvnormal([[1, dt], [0, 1]] @ prev(x), {}); observe y ~ {}"""
PIECEWISE = "q * [[dt^4 / 4, dt^3 / 2], [dt^3 / 2, dt^2]]"
CONTINUOUS = "q * [[dt^3 / 3, dt^2 / 2], [dt^2 / 2, dt]]"
TURNING = "q * [a * [sin(u), cos(u)] for a in [sin(u), cos(u)]]"
SERIES = {"t": [0, 1, 1.5, 3, 5, 5.5, 7, 8], "y": [0.3, 1.9, 2.1, 7.5, 9, 8.2, 3, 2.5]}


def loglik(noise):
    """The Kalman filter of SERIES, for the covariance `noise(dt)`."""
    mean, covariance, total = np.zeros(2), np.eye(2), 0.0
    for dt, y in zip(np.diff(SERIES["t"], prepend=0), SERIES["y"], strict=True):
        if dt:
            move = np.array([[1, dt], [0, 1]])
            mean, covariance = move @ mean, move @ covariance @ move.T + noise(dt)
        variance = covariance[0, 0] + 1
        total += stats.norm.logpdf(y, mean[0], np.sqrt(variance))
        gain = covariance[0] / variance
        mean, covariance = mean + gain * (y - mean[0]), covariance - np.outer(gain, gain) * variance
    return total


@pytest.mark.parametrize(
    ("covariance", "second"),
    [
        (PIECEWISE, "formula"),
        ("q * [[dt^6 / 36, dt^5 / 12], [dt^5 / 12, dt^4 / 4]]", "formula"),
        ("[[0.01 * dt^2, 0.03 * dt], [0.03 * dt, 0.09]]", "formula"),
        ("q * [[1, u], [u, u^2]]", "formula"),
        ("q * [[u^2, u], [u, 1]]", "singular"),
        (TURNING, "singular"),
        (CONTINUOUS, "random"),
        ("[[q, q], [q, q + 1e-20 * u]]", "random"),
    ],
)
def test_a_singular_covariance_is_found(covariance, second):
    laws = read_model(TRACK.format(covariance, "normal(x[0], 1)")).transition
    assert isinstance(laws["x[1]"], Node) == (second == "formula")
    assert list(singular_draws(laws)) == ["x[1]"] * (second == "singular")


def test_the_noise_passes_to_a_later_element_when_the_first_has_none():
    stream = Filter(source=TRACK.format(TURNING, "normal(x[0], 1)"), params={"q": 2})
    found = stream.run(SERIES | {"u": np.zeros(8)})["loglik"][-1]
    assert found == pytest.approx(loglik(lambda dt: np.diag([0, 2])))


@pytest.mark.parametrize(
    ("covariance", "noise"),
    [
        (PIECEWISE, lambda dt: np.outer([dt**2 / 2, dt], [dt**2 / 2, dt])),
        (CONTINUOUS, lambda dt: np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])),
    ],
)
@pytest.mark.untraced
def test_score_fits_a_covariance_that_reads_dt(covariance, noise):
    best = optimize.minimize_scalar(lambda q: -loglik(lambda dt: q * noise(dt)), bounds=(0.01, 5))
    result = fit(
        "score", {"source": TRACK.format(covariance, "normal(x[0], 1)"), "seed": 1}, SERIES
    )
    assert result.params["q"]["mean"] == pytest.approx(best.x, rel=0.02)
    assert result.loglik == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.parametrize("covariance", [PIECEWISE, TURNING])
def test_a_singular_transition_is_not_taken_to_have_a_density(covariance):
    config = {"source": TRACK.format(covariance, "student_t(4, x[0], 1)")}
    with pytest.raises(ConfigError, match="no density"):
        check("smooth", config, {"method": "ffbs"})
    with pytest.raises(ConfigError, match=r"'q' is in the formula of 'x\[1\]'"):
        check("pgas", config)


def test_a_written_comparison_is_still_a_jump():
    source = TRACK.format("[[q, 0.1], [0.1, 9]]", "normal(x[0], 1)")
    check("score", {"source": source})
    with pytest.raises(ConfigError, match="'q' is compared"):
        check("score", {"source": source.replace("prev(x)", "prev(x) + (q > 0)")})


def test_score_fits_the_rate_of_an_euler_multinomial():
    source = "param r ~ uniform(0, 2); observe y ~ euler_multinomial(100, [r, r], 1)"
    result = fit("score", {"source": source, "seed": 1}, [{"y": [20, 30]}])
    assert result.params["r"]["mean"] == pytest.approx(np.log(2) / 2, rel=0.01)
