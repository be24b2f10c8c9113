"""`loglik_error` beside the sd of `loglik` over seeds, and what it adds to a step."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.signal import lfilter

from benchmarks.support.tables import main, table
from smc_core import Filter
from smc_core.config import resolve
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.engine.recipes import recipe_for
from smc_core.methods.feynman_kac import FeynmanKac

VOLATILITY = """
init h ~ normal(0, 0.75); state h ~ normal(0.97 * prev(h), 0.18)
observe y ~ normal(0, 0.65 * exp(h / 2))
"""
LEVEL = """
param q = 0.1; param r = 1
init x ~ normal(0, 2); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, sqrt(r))
"""
TRACK = """
init x ~ normal(0, 5); init v ~ normal(0, 3); let push ~ normal(0, 0.3)
state x = prev(x) + prev(v) + push / 2; state v = prev(v) + push; observe y ~ normal(x, 2)
"""


class _Untraced(FeynmanKac):
    keeps_lineage = False


def _cases() -> dict[str, tuple[dict[str, Any], Any]]:
    random = np.random.default_rng(0)
    h = lfilter([0.18], [1, -0.97], random.normal(size=4000))
    returns = 0.65 * np.exp(h / 2) * random.normal(size=4000)
    levels = np.cumsum(random.normal(0, 0.1**0.5, 1000)) + random.normal(size=1000)
    track = np.cumsum(np.cumsum(random.normal(0, 0.3, 100))) + random.normal(0, 2, 100)
    volatility, level = {"source": VOLATILITY}, {"source": LEVEL, "filter": "bootstrap"}
    learned = {"source": LEVEL, "params": {"q": "inv_gamma(3, 0.2)", "r": "inv_gamma(3, 2)"}}
    always = {"ess_threshold": 1, "resampling": "multinomial"}
    return {
        "Volatility": (volatility, returns[:500]),
        "Volatility, long": (volatility, returns),
        "Volatility, `block: 5`": (volatility | {"block": 5}, returns[:200]),
        "Level, multinomial at every step": (level | always, levels[:100]),
        "Level, `auxiliary`": (level | {"filter": "auxiliary"}, levels[:100]),
        "Track, `bootstrap`": ({"source": TRACK, "filter": "bootstrap"}, track),
        "Level with `q` 5 times too small": (level | {"params": {"q": 0.02}}, levels[:200]),
        "Level with `q` 50 times too small": (level | {"params": {"q": 0.002}}, levels[:200]),
        "Level, `storvik`": (learned | {"learning": "storvik"}, levels),
        "Level, `liu_west`": (learned | {"learning": "liu_west"}, levels),
        "Level, `direct`": (learned | {"learning": "direct"}, levels),
        "Level, `direct` and `bootstrap`": (learned | level | {"learning": "direct"}, levels),
        "Level, `ibis`": (learned | {"learning": "ibis"}, levels[:100]),
        "Level, `replay`": (learned, levels[:300]),
    }


def _accuracy(seeds: int, most: int) -> str:
    rows = []
    for name, (config, readings) in _cases().items():
        filters = (Filter(**config, seed=seed) for seed in range(seeds))
        ends = [each.update_many(readings[:most], keep=1).estimates[0] for each in filters]
        sd = np.std([each.loglik for each in ends], ddof=1)
        ratios = np.array([each.loglik_error for each in ends if each.loglik_error]) / sd
        spread = (
            "{:.2f}, {:.2f}, {:.2f}".format(*np.percentile(ratios, [0, 50, 100]))
            if len(ratios)
            else ""
        )
        rows.append([name, f"{len(readings[:most]):,}", f"{sd:.2g}", spread, seeds - len(ratios)])
    ratio = "`loglik_error` / sd: least, median, most"
    return table(["Case", "Readings", "sd over seeds", ratio, f"Null, of {seeds}"], rows)


def _cost(rounds: int) -> str:
    """The compiled loop alone, where the share is largest. Each time is the best of the rounds."""
    returns = _cases()["Volatility"][1]
    rows = np.array([[1 if t else -1, t, 1, y] for t, y in enumerate(returns)])
    found = []
    for particles, threshold in [(100, 0.5), (1000, 0.5), (10_000, 0.5), (1000, 1)]:
        method = recipe_for(
            resolve({"source": VOLATILITY, "ess_threshold": threshold})
        ).programs.method
        plain = _Untraced(method.model, method.config, method.mover, method.learners)
        systems = [ParticleSystem(Programs(m), particles, 1) for m in (replace(method), plain)]
        best = [np.inf, np.inf]
        for which in [0, 1] * rounds:
            systems[which].rewind(1)
            start = time.thread_time()
            systems[which].advance(rows)
            best[which] = min(best[which], time.thread_time() - start)
        found.append([f"{particles:,}", threshold, f"{best[0] / best[1] - 1:+.1%}"])
    return table(["Particles", "`ess_threshold`", "Added time"], found)


def measure(quick: bool = False) -> dict[str, str]:
    accuracy = _accuracy(2, 10) if quick else _accuracy(40, 4000)
    return {"loglik_error": accuracy, "loglik_error_cost": _cost(1 if quick else 100)}


if __name__ == "__main__":
    main(measure)
