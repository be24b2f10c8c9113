"""PMMH and backward sampling beside `particles` 0.4, with the same model, data and settings."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.support.peers import OTHERS, peer_python, serving
from benchmarks.support.tables import main, table
from smc_core.config import resolve
from smc_core.offline.analyses.pmmh import MarginalChains
from smc_core.offline.mcmc.chains import ChainOptions
from smc_core.offline.problem import Problem
from smc_core.offline.smoothing.backward import BackwardSampler
from smc_core.offline.smoothing.steps import Steps

VALUES = {"phi": 0.974, "q": 0.029, "beta": 0.63}
MOVES = 2


def simulated(length: int) -> list[float]:
    shocks, h = np.random.default_rng(1).standard_normal((2, length)), [0.0]
    for shock in shocks[0]:
        h.append(VALUES["phi"] * h[-1] + VALUES["q"] ** 0.5 * shock)
    return list((VALUES["beta"] * np.exp(np.array(h[1:]) / 2) * shocks[1]).tolist())


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.thread_time()
    answer = work()
    return time.thread_time() - start, answer


def row(name: str, size: int, ours: list[float], theirs: list[float]) -> list[str]:
    a, b = min(ours), min(theirs)
    return [name, f"{size:,}", f"{1e3 * a:,.1f}", f"{1e3 * b:,.1f}", f"{b / a:.1f}"]


def measure(quick: bool = False) -> dict[str, str]:
    readings, rounds = simulated(150 if quick else 945), 2 if quick else 3
    config = resolve({"model": "stochastic_volatility", "filter": "bootstrap", "seed": 1})
    problem, rows = Problem("pmmh", config, readings), []
    with serving(peer_python(), str(OTHERS / "analyses.py")) as ask:
        common = {"readings": readings, "values": VALUES}
        for size in (200, 1000):
            chains = MarginalChains(problem, ChainOptions(particles=size, chains=2))
            ours, theirs = [], []
            for _ in range(rounds):
                theirs.append(ask(run="pmmh", size=size, iterations=5, **common)["seconds"])
                ours.append(sum(timed(lambda c=chains: c.step(False))[0] for _ in range(10)) / 20)
            rows.append(row("PMMH, one iteration", size, ours, theirs))
        values = np.array([VALUES[name] for name in problem.model.params])
        for size in (200, 1000) if quick else (200, 1000, 10_000):
            sampler, runs = BackwardSampler(Steps(problem), size, MOVES), []
            for _ in range(rounds):
                peer = ask(run="smooth", size=size, moves=MOVES, **common)
                forward, _ = timed(lambda s=sampler: s.filter(values))
                back, paths = timed(sampler.sample)
                runs.append((back, peer["back"], forward + back, peer["forward"] + peer["back"]))
            gap = np.abs(paths["h"].mean(axis=1) - peer["means"]).mean()
            if gap > 4 / size**0.5:
                raise AssertionError(f"the smoothed means differ by {gap:.3f} on average")
            times = np.transpose(runs).tolist()
            rows.append(row("Backward sampling", size, *times[:2]))
            rows.append(row("Filter, then backward sampling", size, *times[2:]))
    header = ["", "Particles", "motes, ms", "`particles` 0.4, ms", "Ratio"]
    return {"analyses": table(header, sorted(rows, key=lambda each: each[0]))}


if __name__ == "__main__":
    main(measure)
