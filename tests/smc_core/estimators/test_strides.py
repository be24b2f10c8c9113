"""A replay in strides gives each point the log likelihood that a plain recursion does."""

import numpy as np
import pytest

from smc_core import Filter
from smc_core.estimators.replay.strides import Strides

LEVEL = """param q ~ inv_gamma(2, 0.2); param r ~ inv_gamma(2, 1); param b ~ normal(0, 1); input u
init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q * dt))
observe y ~ normal(x + b * u, sqrt(r))
"""
#: With hardly any noise in the state, its variance falls as 1 / n and never settles.
CONSTANT = LEVEL.replace("sqrt(q * dt)", "1e-6 * sqrt(q * dt)")
#: Nor does a variance that follows an input.
DRIVEN = LEVEL.replace("sqrt(q * dt)", "sqrt(q * dt * u * u)")


def kalman_logliks(values, readings, source):
    q, r, b = values["q"], values["r"], values["b"]
    mean, variance, loglik, before = 0 * q, 1 + 0 * q, 0 * q, None
    for each in readings:
        if before is not None:
            scale = {LEVEL: 1, CONSTANT: 1e-12, DRIVEN: each["u"] ** 2}[source]
            variance = variance + q * (each["t"] - before) * scale
        before = each["t"]
        if each["y"] is not None:
            error, total = each["y"] - mean - b * each["u"], variance + r
            loglik = loglik - (np.log(2 * np.pi * total) + error**2 / total) / 2
            mean, variance = mean + variance / total * error, variance * r / total
    return loglik


@pytest.mark.parametrize("source", [LEVEL, CONSTANT, DRIVEN])
@pytest.mark.parametrize("seed", range(3))
def test_runs_of_ordinary_rows_among_gaps_and_changes_of_pace(source, seed, monkeypatch):
    random, strided, stride = np.random.default_rng(seed), [], Strides._stride
    monkeypatch.setattr(
        Strides, "_stride", lambda *given: (strided.append(len(given[2])), stride(*given))
    )
    gaps = np.repeat(random.choice([0.5, 1.0, 4.0], 5), random.integers(20, 700, 5))
    values = np.cumsum(random.normal(0, 0.5, len(gaps))) + random.normal(0, 1, len(gaps))
    readings = [
        {"t": t, "u": random.normal(), "y": None if random.random() < 0.002 else y}
        for t, y in zip(np.cumsum(gaps).tolist(), values.tolist(), strict=True)
    ]
    stream = Filter(source=source, seed=seed, learning="replay")
    stream.update_many(readings)
    renewals = stream._estimator._renewals
    points = renewals.draw(renewals.live.proposal, 0).filters
    strided.clear()
    points.replay(renewals.past.rows.between(0, len(readings)), len(readings))
    expected = kalman_logliks({name: points[name] for name in "qrb"}, readings, source)
    assert points.logliks == pytest.approx(expected, abs=1e-6)
    assert bool(strided) == (source != CONSTANT)
