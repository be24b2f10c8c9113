"""Cases whose state is linear and normal, perhaps in logarithms."""

import numpy as np
from scipy import signal, stats

from tests.support.long_streams.case import Case
from tests.support.long_streams.recursions import kalman

LEVEL = """
init x ~ normal(0, 10); state x ~ normal(prev(x), sqrt(q * dt))
observe y ~ normal(x, sqrt(r))
"""
USUAL = "param q ~ inv_gamma(2, 0.2); param r ~ inv_gamma(2, 1)"
USUAL_PRIORS = {"q": stats.invgamma(2, scale=0.2), "r": stats.invgamma(2, scale=1)}
VARIANCES = {"q": 0.1, "r": 1.0}
INPUTS = range(1, 9)


def autoregression(random, size, persistence, sd, first_sd):
    """x[0] ~ N(0, first_sd^2), then x[k] ~ N(persistence x[k-1], sd^2)."""
    shocks = sd * random.normal(size=size)
    shocks[0] = random.normal(0, first_sd)
    return signal.lfilter([1], [1, -persistence], shocks)


def _level(random, size, q, r):
    return {"y": random.normal(autoregression(random, size, 1, q**0.5, 10), np.sqrt(r))}


def _level_filter(columns, q, r):
    y = columns["y"]
    gaps = np.diff(columns["t"], prepend=0) if "t" in columns else np.ones(len(y))
    loglik, *x = kalman(y, q * gaps, r, 0.0, 100.0, 1.0, 1.0)
    return loglik, {"x": x}


def _irregular_level(random, size, q, r):
    gaps = 0.01 + random.exponential(1, size) * np.where(random.random(size) < 0.02, 30, 1)
    y = random.normal(autoregression(random, size, 1, np.sqrt(q * gaps), 10), r**0.5)
    return {"t": np.cumsum(gaps), "y": np.where(random.random(size) < 0.15, np.nan, y)}


def _changing_level(random, size, q, r):
    return _level(random, size, q, np.where(np.arange(size) < size // 2, r, 4 * r))


def _effect(columns, slopes):
    return sum(slopes[f"b{i}"] * columns[f"u{i}"] for i in INPUTS)


def _regression(random, size, q, r, **slopes):
    shared = random.normal(size=size)
    inputs = {f"u{i}": shared + random.normal(size=size) for i in INPUTS}
    return inputs | {"y": _level(random, size, q, r)["y"] + _effect(inputs, slopes)}


def _regression_filter(columns, q, r, **slopes):
    return _level_filter({"y": columns["y"] - _effect(columns, slopes)}, q, r)


def _loading(random, size, gain, r):
    return {"y": random.normal(gain * autoregression(random, size, 0.8, 0.6, 1), r**0.5)}


def _loading_filter(columns, gain, r):
    y = columns["y"]
    loglik, *x = kalman(y, np.full(len(y), 0.36), r, 0.0, 1.0, 0.8, gain)
    return loglik, {"x": x}


def _gompertz(random, size, a, sd, noise):
    return {"y": random.lognormal(3 + autoregression(random, size, a, sd, 1), noise)}


def _gompertz_filter(columns, a, sd, noise):
    logs = np.log(columns["y"])
    loglik, mean, variance = kalman(logs - 3, np.full(len(logs), sd**2), noise**2, 0.0, 1.0, a, 1.0)
    n = np.exp(3 + mean + variance / 2)
    return loglik - logs.sum(), {"n": (n, n**2 * np.expm1(variance))}


CASES = [
    Case(
        "irregular_level", USUAL + LEVEL, USUAL_PRIORS, VARIANCES, _irregular_level, _level_filter
    ),
    Case("regime_change", USUAL + LEVEL, USUAL_PRIORS, VARIANCES, _changing_level, _level_filter),
    Case(
        "ten_parameters",
        "\n".join(
            [
                USUAL,
                *(f"input u{i}; param b{i} ~ normal(0, 2)" for i in INPUTS),
                "init x ~ normal(0, 10); state x ~ normal(prev(x), sqrt(q))",
                f"observe y ~ normal(x + {' + '.join(f'b{i} * u{i}' for i in INPUTS)}, sqrt(r))",
            ]
        ),
        USUAL_PRIORS | {f"b{i}": stats.norm(0, 2) for i in INPUTS},
        VARIANCES | {f"b{i}": (i - 4) / 2 for i in INPUTS},
        _regression,
        _regression_filter,
        long=2000,
    ),
    # The readings say nothing of the sign. The prior leans, so that the median is inside a mode.
    Case(
        "unknown_sign",
        """
        param gain ~ normal(0.3, 1); param r ~ inv_gamma(2, 1)
        init x ~ normal(0, 1); state x ~ normal(0.8 * prev(x), 0.6)
        observe y ~ normal(gain * x, sqrt(r))
        """,
        {"gain": stats.norm(0.3, 1), "r": USUAL_PRIORS["r"]},
        {"gain": 1.5, "r": 1.0},
        _loading,
        _loading_filter,
        other_modes=({"gain": -1.5, "r": 1.0},),
    ),
    # Each variance is about six of its prior's sds away.
    Case(
        "far_prior",
        "param q ~ lognormal(-7, 1); param r ~ lognormal(6, 1)" + LEVEL,
        {"q": stats.lognorm(1, scale=np.exp(-7)), "r": stats.lognorm(1, scale=np.exp(6))},
        {"q": 0.5, "r": 1.0},
        _level,
        _level_filter,
    ),
    Case(
        "vague_priors",
        "param q ~ inv_gamma(0.001, 0.001); param r ~ inv_gamma(0.001, 0.001)" + LEVEL,
        dict.fromkeys("qr", stats.invgamma(0.001, scale=0.001)),
        VARIANCES,
        _level,
        _level_filter,
    ),
    Case(
        "linear_in_logs",
        """
        param a ~ uniform(0, 1); param sd ~ lognormal(-1.5, 0.7); param noise ~ lognormal(-1, 0.7)
        init n ~ lognormal(3, 1); state n ~ lognormal(3 + a * (log(prev(n)) - 3), sd)
        observe y ~ lognormal(log(n), noise)
        """,
        {
            "a": stats.uniform(0, 1),
            "sd": stats.lognorm(0.7, scale=np.exp(-1.5)),
            "noise": stats.lognorm(0.7, scale=np.exp(-1)),
        },
        {"a": 0.85, "sd": 0.25, "noise": 0.35},
        _gompertz,
        _gompertz_filter,
    ),
    Case(
        "very_long_level",
        USUAL + LEVEL,
        USUAL_PRIORS,
        VARIANCES,
        _level,
        _level_filter,
        short=2000,
        long=200_000,
    ),
]
