"""The texts in examples/models, against answers computed here from their equations."""

import json

import numpy as np
import pytest
from scipy import special, stats

from smc_core import Filter
from smc_core.language.catalogue import settings_of
from smc_core.language.parser import parse_model
from tests.support import reference
from tests.support.server import ROOT

TEXTS = {file.stem: file.read_text() for file in (ROOT / "examples/models").glob("*.motes")}


def stream(name, **config):
    return Filter(source=TEXTS[name], seed=1, **settings_of(TEXTS[name]) | config)


def test_they_are_short_and_listed():
    lengths = {name: len(parse_model(text)) for name, text in TEXTS.items() if name != "measles"}
    assert lengths["lorenz96"] == 5 and max(lengths.values()) <= 12
    page = (ROOT / "docs/model-language.md").read_text("utf-8")
    assert len(TEXTS) == 8 and all(f"| `{name}` |" in page for name in TEXTS)


@pytest.mark.parametrize(("name", "at"), [("predator_prey", 0), ("battery", 1)])
def test_an_uncertain_start_matches_quadrature(name, at):
    case = json.loads((reference.FOLDER / "uncertain_starts.json").read_text())[at]
    last = stream(name).update_many(reference.observations(case)).estimates[-1]
    assert last.loglik == pytest.approx(case["loglik"], abs=0.1)
    for state, exact in case["final_state"].items():
        assert last.state[state].mean == pytest.approx(exact["mean"], abs=0.1 * exact["sd"])


def test_constant_acceleration_is_a_kalman_filter():
    fixes, h = np.random.default_rng(0).normal(0, 3, (6, 2)), 0.5
    f = np.kron(np.eye(2), [[1, h, h * h / 2], [0, 1, h], [0, 0, 1]])
    q = np.kron(np.eye(2), 0.04 * np.outer([h * h / 2, h, 1], [h * h / 2, h, 1]))
    mean, covariance, loglik = np.zeros(6), 25 * np.eye(6), 0
    for fix in fixes:
        spread = covariance[::3, ::3] + [[4, 4.8], [4.8, 9]]
        loglik += stats.multivariate_normal.logpdf(fix, mean[::3], spread)
        gain = covariance[:, ::3] @ np.linalg.inv(spread)
        mean = f @ (mean + gain @ (fix - mean[::3]))
        covariance = f @ (covariance - gain @ spread @ gain.T) @ f.T + q
    found = stream("constant_acceleration").run({"t": h * np.arange(6), "z": fixes})
    assert found["loglik"][-1] == pytest.approx(loglik, rel=1e-10)


def test_a_scan_in_clutter_has_its_closed_form():
    detections = [[0.5, -1.0], [6.0, 2.0], [-1.0, 0.2]]
    scan = {"count": 3, "z": detections + [None] * 9}
    ratio = 0.1 + 72 * stats.multivariate_normal.pdf(detections, [0, 0], 2.25).sum()
    found = stream("clutter", particles=50_000).update(scan)
    assert found.loglik == pytest.approx(np.log(ratio), abs=0.02)


def test_censored_strengths_match_quadrature():
    x, y = np.meshgrid(*[np.arange(0.05, 20, 0.1)] * 2)
    means = [-59 - 11 * np.log10((x - a) ** 2 + (y - b) ** 2 + 1) for b in (0, 20) for a in (0, 20)]
    log_weights = stats.norm.logpdf(-79, means[1], 4) + sum(
        stats.norm.logcdf(-85, means[i], 4) for i in (0, 3)
    )
    found = stream("beacons", particles=100_000).update([-85, -79, None, -85])
    assert found.loglik == pytest.approx(np.log(np.exp(log_weights).mean()), abs=0.03)
    assert found.state["position[0]"].mean == pytest.approx(
        (special.softmax(log_weights) * x).sum(), abs=0.1
    )


def assert_means(stream, draws):
    """Each state's mean after a transition with no reading, to 5 standard errors of two samples."""
    state = stream.update({"t": stream.t + stream.config["step"]}).state
    for found, sample in zip(state.values(), draws, strict=False):
        error = 5 * sample.std() * np.sqrt(2 / len(sample)) + 1e-9
        assert found.mean == pytest.approx(sample.mean(), abs=error)


def started(name, **config):
    """A bootstrap filter at its first time, and its particles."""
    running = stream(name, filter="bootstrap", particles=20_000, **config)
    running.update({"t": 0.25})
    return running, np.array(list(running.particles()["state"].values()))


def test_lorenz96_takes_a_runge_kutta_step():
    running, x = started("lorenz96")
    push = np.random.default_rng(0).normal(0, np.sqrt(5), x.shape)

    def slope(x):
        return (
            np.array([x[n - 1] * (x[(n + 1) % 8] - x[n - 2]) - x[n] for n in range(8)]) + 10 + push
        )

    k2 = slope(x + 0.025 * (k1 := slope(x)))
    k4 = slope(x + 0.05 * (k3 := slope(x + 0.025 * k2)))
    expected = x + 0.05 / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    running.update({"t": 0.3})
    # Particle by particle, the two differ only by their pushes.
    errors = np.array(list(running.particles()["state"].values())) - expected
    assert errors.std() == pytest.approx(0.05 * np.sqrt(10), rel=0.04)


def test_a_turn_rotates_the_velocity():
    running, (x, vx, y, vy, w) = started("coordinated_turn")
    s, c = np.sin(w), np.cos(w)
    moved = x + (s * vx - (1 - c) * vy) / w, y + ((1 - c) * vx + s * vy) / w
    expected = [moved[0], c * vx - s * vy, moved[1], s * vx + c * vy, w]
    running.update({"t": 1.25})
    errors = np.array(list(running.particles()["state"].values())) - expected
    noise = np.sqrt([0.05 / 3, 0.05, 0.05 / 3, 0.05, 1e-5])
    np.testing.assert_allclose(np.sqrt((errors**2).mean(axis=1)), noise, rtol=0.03)


def test_a_day_of_measles_has_the_expected_flows():
    tables = {"years": [0, 1], "population": [1e7, 1e7], "births": [1e5, 1e5]}
    running, (s, e, i, _) = started("measles", tables=tables)
    h, rng = running.config["step"], np.random.default_rng(0)
    beta = 33.1 * (1 + 0.381 * 0.2411 / 0.7589) * -np.expm1(-210.02 * h) / h
    force = beta * (i + 0.00912) ** 0.948 / 1e7 * rng.gamma(h / 0.0748**2, 0.0748**2, len(s)) / h
    rates = force, 49.6, 210
    pairs = zip((s, e, i), rates, strict=True)
    left = [rng.binomial(n.astype(int), -np.expm1(-(rate + 0.02) * h)) for n, rate in pairs]
    on = [rng.binomial(n, rate / (rate + 0.02)) for n, rate in zip(left, rates, strict=True)]
    born = rng.poisson(h * (1 - 0.547) * 1e5, len(s))
    assert_means(running, [s + born - left[0], e + on[0] - left[1], i + on[1] - left[2], on[2]])
