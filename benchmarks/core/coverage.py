"""How often the default's 90% intervals hold the truth, on data simulated from the prior."""

from collections import Counter

import numpy as np

from benchmarks.support import tables
from smc_core import Filter

READINGS = 100
LINEAR = """
param q ~ inv_gamma(3, 1); param r ~ inv_gamma(3, 2)
init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, sqrt(r))
"""
COUNTS = """
param a ~ uniform(0, 0.95); param q ~ inv_gamma(4, 0.6); param base ~ lognormal(1, 0.3)
init x ~ normal(0, 0.5); state x ~ normal(a * prev(x), sqrt(q))
observe y ~ poisson(base * exp(x))
"""


def _linear(random: np.random.Generator) -> tuple[dict[str, float], np.ndarray]:
    q, r = 1 / random.gamma(3), 2 / random.gamma(3)
    path = np.cumsum([random.normal(), *random.normal(0, q**0.5, READINGS - 1)])
    return {"x": path[-1], "q": q, "r": r}, random.normal(path, r**0.5)


def _counts(random: np.random.Generator) -> tuple[dict[str, float], np.ndarray]:
    a, q, base = random.uniform(0, 0.95), 0.6 / random.gamma(4), random.lognormal(1, 0.3)
    path = [random.normal(0, 0.5)]
    for _ in range(READINGS - 1):
        path.append(random.normal(a * path[-1], q**0.5))
    return {"x": path[-1], "a": a, "q": q, "base": base}, random.poisson(base * np.exp(path))


def measure(quick: bool = False) -> dict[str, str]:
    sets, rows = 50 if quick else 500, []
    for name, source, simulate in (("Local level", LINEAR, _linear), ("Counts", COUNTS, _counts)):
        covered: Counter[str] = Counter()
        warned = 0
        for seed in range(sets):
            truth, readings = simulate(np.random.default_rng(seed))
            stream = Filter(source=source, seed=seed, quantiles=[0.05, 0.95])
            last = stream.update_many(readings.tolist()).estimates[-1]
            warned += any(each["code"] == "parameters_collapsed" for each in last.warnings)
            for key, summary in (last.state | last.params).items():
                low, high = summary.quantiles.values()
                covered[key] += low <= truth[key] <= high
        shares = ", ".join(f"`{key}` {count / sets:.1%}" for key, count in covered.items())
        plan = f"`{stream.plan['filter']}`, `{stream.plan['learning']}`"
        rows.append([name, plan, shares, f"{warned / sets:.1%}"])
    return {"coverage": tables.table(["Model", "Plan", "Covered", "Warned"], rows)}


if __name__ == "__main__":
    tables.main(measure)
