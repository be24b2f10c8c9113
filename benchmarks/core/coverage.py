"""How often the default's 90% intervals hold the truth, on data simulated from the prior."""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.support import tables
from smc_core import Filter

#: The data sets at each length. A share's standard error is 0.3 / sqrt(sets).
SETS = {100: 300, 5000: 100}
#: How many times as many a model gets that is cheap to filter.
MORE = {"Local level": 5, "Switching": 4}
LINEAR = """
param q ~ inv_gamma(3, 1); param r ~ inv_gamma(3, 2)
init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, sqrt(r))
"""
SWITCHING = """
param up ~ beta(2, 18); param down ~ beta(2, 10); param high ~ normal(2, 0.4)
param r ~ inv_gamma(4, 2)
init on ~ bernoulli(0.5); state on ~ bernoulli(where(prev(on), 1 - down, up))
observe y ~ normal(high * on, sqrt(r))
"""
COUNTS = """
param a ~ uniform(0, 0.95); param q ~ inv_gamma(4, 0.6); param base ~ lognormal(1, 0.3)
init x ~ normal(0, 0.5); state x ~ normal(a * prev(x), sqrt(q))
observe y ~ poisson(base * exp(x))
"""

#: The true parameters and last state, and the readings.
Simulated = tuple[dict[str, float], np.ndarray]


def _linear(random: np.random.Generator, size: int) -> Simulated:
    q, r = 1 / random.gamma(3), 2 / random.gamma(3)
    path = np.cumsum([random.normal(), *random.normal(0, q**0.5, size - 1)])
    return {"x": path[-1], "q": q, "r": r}, random.normal(path, r**0.5)


def _switching(random: np.random.Generator, size: int) -> Simulated:
    """The state is left out of the truth: an interval of 0s and 1s covers more than its share."""
    up, down, high = random.beta(2, 18), random.beta(2, 10), random.normal(2, 0.4)
    r, on = 2 / random.gamma(4), [random.random() < 0.5]
    for _ in range(size - 1):
        on.append(random.random() < (1 - down if on[-1] else up))
    truth = {"up": up, "down": down, "high": high, "r": r}
    return truth, random.normal(high * np.array(on), r**0.5)


def _counts(random: np.random.Generator, size: int) -> Simulated:
    a, q, base = random.uniform(0, 0.95), 0.6 / random.gamma(4), random.lognormal(1, 0.3)
    path = [random.normal(0, 0.5)]
    for _ in range(size - 1):
        path.append(random.normal(a * path[-1], q**0.5))
    return {"x": path[-1], "a": a, "q": q, "base": base}, random.poisson(base * np.exp(path))


MODELS: dict[str, tuple[str, Callable[[np.random.Generator, int], Simulated]]] = {
    "Local level": (LINEAR, _linear),
    "Switching": (SWITCHING, _switching),
    "Counts": (COUNTS, _counts),
}


def _row(name: str, size: int, sets: int) -> list[str]:
    source, simulate = MODELS[name]
    covered: Counter[str] = Counter()
    warned = 0
    for seed in range(sets):
        truth, readings = simulate(np.random.default_rng(seed), size)
        stream = Filter(source=source, seed=seed, quantiles=[0.05, 0.95])
        last = stream.update_many(readings.tolist()).estimates[-1]
        warned += any(each["code"] == "parameters_collapsed" for each in last.warnings)
        for key, true in truth.items():
            low, high = (last.state | last.params)[key].quantiles.values()
            covered[key] += low <= true <= high
    return [
        name,
        f"{size:,}",
        f"{sets:,}",
        f"`{stream.plan['filter']}`, `{stream.plan['learning']}`",
        ", ".join(f"`{key}` {count / sets:.1%}" for key, count in covered.items()),
        f"{0.3 / sets**0.5:.1%}",
        f"{warned / sets:.1%}",
    ]


def measure(
    quick: bool = False,
    sets: int | None = None,
    sizes: Sequence[int] = tuple(SETS),
    models: Sequence[str] = tuple(MODELS),
) -> dict[str, str]:
    rows = []
    for name in models:
        for size in sizes:
            usual = SETS[size] * MORE.get(name, 1) // (10 if quick else 1)
            rows.append(_row(name, size, sets or usual))
            print(" | ".join(rows[-1]), file=sys.stderr)
    header = ["Model", "Readings", "Data sets", "Plan", "Covered", "Standard error", "Warned"]
    return {"coverage": tables.table(header, rows)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, help=f"data sets in each row; by length, {SETS}")
    parser.add_argument("--readings", type=int, action="append", choices=SETS)
    parser.add_argument("--model", action="append", choices=MODELS)
    parser.add_argument("--quick", action="store_true", help="a tenth of the data sets")
    options = parser.parse_args()
    if options.sets is not None and options.sets < 1:
        parser.error("--sets must be at least 1")
    sizes, models = options.readings or list(SETS), options.model or list(MODELS)
    tables.main(lambda _: measure(options.quick, options.sets, sizes, models))


if __name__ == "__main__":
    main()
