"""`Filter.update`, one reading at a time, beside other libraries and beside itself."""

import json
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from benchmarks.support import peers, tables
from smc_core import Filter

VOLATILITY = """
param phi = 0.974324; param sigma = 0.169728; param beta = 0.631817
init h ~ normal(0, sigma / sqrt(1 - phi^2))
state h ~ normal(phi * prev(h), sigma)
observe y ~ normal(0, beta * exp(h / 2))
"""
LEVEL = """
param q ~ inv_gamma(2, 0.5); param r ~ inv_gamma(2, 2)
init x ~ normal(0, 2)
state x ~ normal(prev(x), sqrt(q))
observe y ~ normal(x, sqrt(r))
"""
TREND = """
init x ~ normal(0, 1); init v ~ normal(0, 1)
state x ~ normal(prev(x) + prev(v), 0.5); state v ~ normal(prev(v), 0.1)
observe y ~ normal(x, 1)
"""
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}

#: Seconds, log-likelihood and the first state's last mean.
Run = tuple[float, float, float]


def volatile_returns(count: int) -> list[float]:
    random, h, returns = np.random.default_rng(1), 0.0, []
    for _ in range(count):
        h = 0.974324 * h + 0.169728 * random.standard_normal()
        returns.append(float(0.631817 * np.exp(h / 2) * random.standard_normal()))
    return returns


def noisy_level(count: int) -> list[float]:
    random = np.random.default_rng(1)
    return (np.cumsum(random.normal(0, 0.1**0.5, count)) + random.normal(size=count)).tolist()


def ours(readings: list[float], seed: int, **config: Any) -> Run:
    stream = Filter(**config, seed=seed)
    start = time.perf_counter()
    for reading in readings:
        estimate = stream.update(reading)
    seconds = time.perf_counter() - start
    return seconds, estimate.loglik, next(iter(estimate.state.values())).mean or 0.0


def race(contenders: Mapping[str, Callable[..., Run]], rounds: int) -> dict[str, np.ndarray]:
    """Each contender's runs, taken in turn so that a slow spell falls on all alike."""

    def rested(run: Callable[..., Run], seed: int) -> Run:
        time.sleep(0.1)  # Libraries leave threads spinning, which would slow whoever came next.
        repeats = [run(seed=seed)]
        while sum(seconds for seconds, _, _ in repeats) < 0.15:
            repeats.append(run(seed=seed))
        return min(repeats)

    runs = [[rested(run, seed) for run in contenders.values()] for seed in range(rounds)]
    return dict(zip(contenders, np.array(runs).transpose(1, 0, 2), strict=True))


def best(runs: Mapping[str, np.ndarray], count: int) -> dict[str, float]:
    return {name: 1e6 * own[:, 0].min() / count for name, own in runs.items()}


def check_agreement(runs: Mapping[str, np.ndarray]) -> None:
    """Log-likelihood and last mean agree with ours within five standard errors."""
    reference = runs["motes"][:, 1:]
    for name, own in runs.items():
        error = np.sqrt((own[:, 1:].var(0, ddof=1) + reference.var(0, ddof=1)) / len(own))
        if (abs(own[:, 1:].mean(0) - reference.mean(0)) > 5 * error + 1e-7).any():
            raise AssertionError(f"{name} computes another answer: {own[:, 1:]}, {reference}")


def _volatility(ask: Any, rounds: int) -> dict[str, str]:
    rows, variants, each = [], [], []
    own = partial(peers.serving, sys.executable, "-m", "benchmarks.core.update", "--serve")
    with own(**AVX2) as narrow, own(NUMBA_NUM_THREADS="1") as single:
        for size, count in ((1000, 500), (10_000, 300), (100_000, 100), (1_000_000, 30)):
            readings = volatile_returns(count)
            config = {"readings": readings, "source": VOLATILITY, "particles": size}
            contenders: dict[str, Callable[..., Run]] = {"motes": partial(ours, **config)}
            contenders |= {"avx2": partial(narrow, **config), "single": partial(single, **config)}
            for name in ("particles", "jax", "numpy") if size < 1_000_000 else ():
                contenders[name] = partial(ask, name=name, readings=readings, size=size)
            runs = race(contenders, rounds)
            check_agreement(runs)
            if (runs["single"][:, 1:] != runs["motes"][:, 1:]).any():
                raise AssertionError("the number of threads changed the answer")
            cost = best(runs, count)
            mine = cost["motes"]
            others = (f"{cost[n] / mine:.2f}x" for n in ("single", "avx2"))
            each.append(mine / size)
            variants.append([f"{size:,}", f"{each[-1] / each[0]:.2f}x", *others])
            if "jax" in cost:
                others = (
                    f"{cost[n]:,.0f} ({cost[n] / mine:.1f}x)" for n in ("particles", "jax", "numpy")
                )
                rows.append([f"{size:,}", f"{mine:,.1f}", *others])
    return {
        "update": tables.table(
            ["Particles", "motes, µs", "`particles` 0.4", "JAX, jitted", "NumPy by hand"], rows
        ),
        "update_variants": tables.table(
            ["Particles", "Time a particle", "On one thread", "AVX2 only"], variants
        ),
    }


def _learning(rounds: int) -> str:
    readings, rows = noisy_level(1000), []
    for size in (1000, 10_000):
        run = partial(ours, readings, source=LEVEL, particles=size)
        contenders = {
            "known": partial(run, filter="bootstrap", params={"q": 0.1, "r": 1}),
            "storvik": partial(run, filter="bootstrap", learning="storvik"),
            "liu_west": partial(run, filter="bootstrap", learning="liu_west"),
            "kalman": partial(run, learning="liu_west"),
        }
        known, *costs = best(race(contenders, rounds), len(readings)).values()
        rows.append([f"{size:,}", f"{known:.1f}", *(f"{c:.1f} ({c / known:.1f}x)" for c in costs)])
    header = ["Particles", "Known parameters, µs", "Storvik", "Liu-West", "Liu-West over Kalman"]
    return tables.table(header, rows)


def _kalman(ask: Any, rounds: int) -> str:
    readings = noisy_level(1000)
    theirs = partial(ask, name="filterpy", readings=readings, size=1)
    runs = race({"motes": partial(ours, readings, source=TREND), "filterpy": theirs}, rounds)
    check_agreement(runs)
    mine, other = best(runs, len(readings)).values()
    return tables.table(
        ["motes, µs", "filterpy"], [[f"{mine:.1f}", f"{other:.1f} ({other / mine:.1f}x)"]]
    )


def measure(quick: bool = False) -> dict[str, str]:
    rounds = 4 if quick else 9
    with peers.serving(peers.peer_python(), str(peers.OTHERS / "filters.py")) as ask:
        found = _volatility(ask, rounds)
        return found | {"update_kalman": _kalman(ask, rounds), "update_learning": _learning(rounds)}


if __name__ == "__main__":
    if "--serve" in sys.argv:
        for line in sys.stdin:
            print(json.dumps(ours(**json.loads(line))), flush=True)
    else:
        tables.main(measure)
