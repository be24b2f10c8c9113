"""How far `score` and `online_em` end from statsmodels' maximum-likelihood fit."""

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

from benchmarks.support.tables import main, table
from smc_core import Filter

SOURCE = """
param phi ~ uniform(-1, 1); param q ~ inv_gamma(2, {q}); param r ~ inv_gamma(2, {r})
init x ~ normal(0, 1.6)
state x ~ normal(phi * prev(x), sqrt(q))
observe y ~ normal(x, sqrt(r))
"""
#: The priors' medians are 0.6 times these scales; the truth is q = 0.5 and r = 1.
STARTS = {
    "near": {"q": 2, "r": 2},
    "both 10,000 times too large": {"q": 1e4, "r": 1e4},
    "`q` near zero": {"q": 0.01, "r": 20},
}
METHODS = {
    "`score`, Kalman": {"learning": "score"},
    "`score`, particles": {"learning": "score", "filter": "guided"},
    "`online_em`": {"learning": "online_em"},
}


def measure(quick: bool = False) -> dict[str, str]:
    size, series = (500, 2) if quick else (5000, 8)
    errors: dict[tuple[str, str], list[float]] = {(m, s): [] for m in METHODS for s in STARTS}
    for seed in range(series):
        random = np.random.default_rng(seed)
        y = lfilter([0.5**0.5], [1, -0.9], random.normal(size=size)) + random.normal(size=size)
        fit = SARIMAX(y, order=(1, 0, 0), measurement_error=True).fit([0.9, 1, 0.5], disp=False)
        for method, start in errors:
            stream = Filter(source=SOURCE.format(**STARTS[start]), seed=seed, **METHODS[method])
            columns = stream.run(y)
            found = [columns[f"params.{name}.mean"][-1] for name in ("phi", "r", "q")]
            errors[method, start] += list((found - fit.params) / fit.bse)
    rows = [
        [method, *(f"{np.sqrt(np.mean(np.square(errors[method, s]))):.1f}" for s in STARTS)]
        for method in METHODS
    ]
    return {"point_estimates": table(["Method", *(f"Start: {s}" for s in STARTS)], rows)}


if __name__ == "__main__":
    main(measure)
