"""Linear-Gaussian models beside statsmodels: building, filtering a series, and the maximum.

Times are the processor's, so run it with OPENBLAS_NUM_THREADS=1. The answers must agree.
"""

import gc
import itertools
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import signal
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from benchmarks.support import tables
from smc_core import Filter
from smc_core.engine import recipes
from smc_core.offline import fit
from smc_core.readings import cautions
from tests.support.large_linear import LargeModel, seasonal

_PRIORS = "param r ~ inv_gamma(2, 1); param q ~ inv_gamma(2, 1)\n"
_LEVEL = """init level ~ normal(0, 1000); state level ~ normal(prev(level), sqrt(q))
observe y ~ normal(level, sqrt(r))"""
_TREND = """init x[2] ~ normal(0, 1000)
state x ~ normal([prev(x)[0] + prev(x)[1], prev(x)[1]], sqrt([q, w]))
observe y ~ normal(x[0], sqrt(r))"""
_SLOPE = "param w ~ inv_gamma(2, 1)\n"
_ARMA = """param phi ~ uniform(-1, 1); param theta ~ uniform(-1, 1); param v ~ inv_gamma(2, 1)
let e ~ normal(0, sqrt(v)); init x[2] ~ normal(0, 3); state x = [phi * prev(x)[0] + e, prev(x)[0]]
observe y ~ normal(x[0] + theta * x[1], 0)"""
_DENSE = """param A = eye(200); param Q = eye(200); param H = eye(5, 200)
init x[200] ~ normal(0, 1); observe y ~ normal(H @ x, 1); state x ~ """
_SPELLINGS = (
    "mvnormal(A @ prev(x), Q)",
    "normal([dot(row, prev(x)) for row in A], 1)",
    "normal([sum(A[i, j] * prev(x)[j] for j in range(200)) for i in range(200)], 1)",
)
_UNIQUE = itertools.count()


def _fresh(config: dict[str, Any]) -> dict[str, Any]:
    """The same model in a text that nothing has cached."""
    return config | {"source": f"{config['source']}\n# {next(_UNIQUE)}"}


def _best(turns: int, *contenders: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Each one's least time and its answer. They take turns."""
    found = [(np.inf, None)] * len(contenders)
    for _, (i, contender) in itertools.product(range(turns), enumerate(contenders)):
        start = time.process_time()
        answer = contender()
        found[i] = min(found[i][0], time.process_time() - start), answer
    return found


def _series(period: int, length: int) -> np.ndarray:
    random = np.random.default_rng([period, length])
    level = random.normal(0, 40, length).cumsum() + random.normal(0, 120, length)
    seasons = random.normal(0, 100, period) + random.normal(0, 30, (length, period)).cumsum(axis=0)
    return level + (period > 1) * (seasons - seasons.mean(axis=1, keepdims=True)).ravel()[:length]


def _structural(readings: np.ndarray, period: int) -> UnobservedComponents:
    return UnobservedComponents(
        readings, "llevel", seasonal=period if period > 1 else None, loglikelihood_burn=0
    )


def _trending(length: int) -> np.ndarray:
    return _series(1, length) + np.random.default_rng(length).normal(0, 5, length).cumsum().cumsum()


def _trend(readings: np.ndarray) -> UnobservedComponents:
    return UnobservedComponents(readings, "lltrend", loglikelihood_burn=0)


def _correlated(length: int) -> np.ndarray:
    return signal.lfilter([1, 0.4], [1, -0.6], np.random.default_rng(0).normal(size=length))


def _arma(readings: np.ndarray) -> SARIMAX:
    model = SARIMAX(readings, order=(1, 0, 1), hamilton_representation=True)
    model.initialize_known(np.zeros(2), 9 * np.eye(2))
    return model


def _build(config: dict[str, Any]) -> tuple[float, Filter]:
    """The least of a few times. No node of an earlier build is alive, since it would be reused."""
    times = []
    for _ in range(3):
        stream = None
        for cache in (recipes._small_recipe, recipes._large_recipe, cautions._cached):
            cache.cache_clear()
        gc.collect()
        [(seconds, stream)] = _best(1, lambda: Filter(**config))
        times.append(seconds)
    return min(times), stream


def _filtering(
    name: str, config: dict[str, Any], readings: np.ndarray, twin: Callable[[], Any], turns: int
) -> list[str]:
    build, stream = _build(config)
    is_quick = stream.cost < 1e-4

    def run() -> float:
        stream.reset()
        return stream.run(readings)["loglik"][-1]

    (ours, loglik), (theirs, expected) = _best(turns * (1 + 4 * is_quick), run, twin)
    np.testing.assert_allclose(loglik, expected.llf_obs.sum(), rtol=1e-7)
    times = (f"{1e6 * seconds / len(readings):,.1f}" for seconds in (ours, theirs))
    recursion = "matrices" if stream.plan["matrices"] else "graph"
    return [name, recursion, f"{build:.2f}", *times, f"{ours / theirs:.2f}"]


def _filters(turns: int) -> str:
    rows, noises = [], {"r": 120**2, "q": 40**2}
    for name, source, readings, twin_of, params in (
        ("Local level", _PRIORS + _LEVEL, _series(1, 1000), lambda y: _structural(y, 1), noises),
        ("Trend", _PRIORS + _SLOPE + _TREND, _trending(1000), _trend, noises | {"w": 25}),
        ("ARMA(1, 1)", _ARMA, _correlated(1000), _arma, {"phi": 0.6, "theta": 0.4, "v": 1}),
    ):
        (twin := twin_of(readings)).update(list(params.values()))
        config = {"source": source, "params": params}
        rows.append(_filtering(name, config, readings, twin.ssm.filter, turns))
    for period in (3, 4, 8, 12, 16, 24, 52, 200):
        readings = _series(period, 1000 if period < 200 else 300)
        config = {"source": seasonal(period, 1000, 40, 30, 120)}
        twin = _structural(readings, period)
        twin.update([120**2, 40**2, 30**2])
        name = f"Level and season, {period} states"
        rows.append(_filtering(name, config, readings, twin.ssm.filter, turns))
    few = ((1, 6, 0), (1, 40, 0), (2, 3, 0), (3, 3, 0), (3, 3, 0.1))
    more = ((4, 2, 0.1), (8, 4, 0.1), (16, 4, 0), (16, 16, 0.1))
    large = ((50, 5, 0.1), (200, 5, 0), (200, 5, 0.1), (200, 200, 0.1))
    for states, channels, missing in (*few, *more, *large):
        model = LargeModel(states, states, channels, radius=0.9)
        readings = model.readings(1000 if states < 50 else 60 if channels > 5 else 300, missing)
        size = f"{states} state{'s' * (states > 1)}"
        name = f"Dense, {size}, {channels} channels, {missing:.0%} missing"
        rows.append(_filtering(name, model.config, readings, model.twin(readings).filter, turns))
    header = ["Model", "Recursion", "Build, s", "µs a reading", "statsmodels", "Ratio"]
    return tables.table(header, rows)


def _builds() -> str:
    model = LargeModel(200, 200, 5, radius=0.9)
    matrices = {"A": model.transition, "Q": model.noise @ model.noise.T, "H": model.design}
    params = {name: matrix.tolist() for name, matrix in matrices.items()}
    times = [_build({"source": _DENSE + law, "params": params})[0] for law in _SPELLINGS]
    rows = [[f"`{law}`", f"{seconds:.2f}"] for law, seconds in zip(_SPELLINGS, times, strict=True)]
    return tables.table(["Transition of 200 states", "Build, s"], rows)


def _fitting(name: str, source: str, readings: np.ndarray, twin: Any, turns: int) -> list[str]:
    (ours, found), (theirs, expected) = _best(
        turns,
        lambda: fit("score", _fresh({"source": source}), readings, seed=0),
        lambda: twin().fit(disp=False),
    )
    assert expected.llf - 1e-4 < found.loglik < expected.llf + 0.1, (found.loglik, expected.llf)
    times = (f"{1e3 * seconds:,.0f}" for seconds in (ours, theirs))
    return [name, f"{len(readings):,}", *times, f"{ours / theirs:.2f}"]


def _fits(turns: int) -> str:
    rows = []
    for period, length in ((1, 100), (1, 1000), (1, 10_000), (4, 200), (12, 300), (52, 500)):
        readings = _series(period, length)
        season = _SLOPE + seasonal(period, 1000, "sqrt(q)", "sqrt(w)", "sqrt(r)")
        name, source = (
            (f"Level and season, {period} states", season)
            if period > 1
            else ("Local level", _LEVEL)
        )
        twin = lambda: _structural(readings, period)  # noqa: E731, B023
        rows.append(_fitting(name, _PRIORS + source, readings, twin, turns))
    for length in (100, 500):
        trend, arma = _trending(length), _correlated(length)
        source = _PRIORS + _SLOPE + _TREND
        rows.append(_fitting("Trend", source, trend, partial(_trend, trend), turns))
        rows.append(_fitting("ARMA(1, 1)", _ARMA, arma, partial(_arma, arma), turns))
    return tables.table(["Model", "Readings", "`score`, ms", "statsmodels' `fit`", "Ratio"], rows)


def measure(quick: bool = False) -> dict[str, str]:
    turns = 2 if quick else 3
    with warnings.catch_warnings(action="ignore"):
        return {
            "linear_filters": _filters(turns),
            "linear_builds": _builds(),
            "linear_fits": _fits(turns),
        }


if __name__ == "__main__":
    tables.main(measure)
