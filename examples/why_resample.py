"""Why resample: weights degenerate without it, and paths coalesce with it. On a simulated AR(1)."""

from dataclasses import dataclass

import numpy as np
from figures import Array, command_line, save
from matplotlib.figure import Figure

from smc_core import Filter
from smc_core.offline import fit

SOURCE = """
param a = 0.9
init x ~ normal(0, 1)
state x ~ normal(a * prev(x), 0.5)
observe y ~ normal(x, 1)
"""
PARTICLES, SEEDS = 200, 100
THRESHOLDS = {"never": 0, "when ESS < N / 2": 0.5, "always": 1}
GRID = np.linspace(0.4, 1, 31)


@dataclass
class Run:
    ess: Array
    resamplings: int
    #: (reading, particle): the path that ends in each of the last particles.
    paths: Array


def simulate(rng: np.random.Generator, steps: int = 100) -> Array:
    x = [rng.normal()]
    for _ in range(steps - 1):
        x.append(0.9 * x[-1] + 0.5 * rng.normal())
    return rng.normal(x, 1)


def bootstrap(threshold: float, seed: int) -> Filter:
    return Filter(
        source=SOURCE, filter="bootstrap", particles=PARTICLES, ess_threshold=threshold, seed=seed
    )


def traced(readings: Array, threshold: float, seed: int) -> Run:
    stream, estimates, paths = bootstrap(threshold, seed), [], np.empty((0, PARTICLES))
    for reading in readings:
        estimates.append(stream.update(reading))
        cloud = stream.particles()
        paths = np.vstack([paths[:, cloud["ancestors"]], cloud["state"]["x"]])
    ess = np.array([each.ess for each in estimates])
    return Run(ess, sum(each.resampled for each in estimates), paths)


def scatter(readings: Array, threshold: float) -> tuple[float, float, Array]:
    """The mean and sd of `loglik` over seeds, and each run's `loglik_error`: NaN if it has none."""
    ends = [
        bootstrap(threshold, s).update_many(readings, keep=1).estimates[0] for s in range(SEEDS)
    ]
    logliks = np.array([each.loglik for each in ends])
    return logliks.mean(), logliks.std(ddof=1), np.array([e.loglik_error for e in ends], float)


def profile(readings: Array, filter: str, seed: int, particles: int | None = None) -> Array:
    config = {"source": SOURCE, "params": {"a": "uniform(0, 1.1)"}, "filter": filter, "seed": seed}
    options = {"params": {"a": 0.9}, "profile": "a", "values": GRID.tolist(), "runs": 2}
    result = fit("likelihood", config, readings, particles=particles, **options)
    return np.array(result.details["profile"]["loglik"])


def main() -> None:
    options = command_line(__doc__)
    readings = simulate(np.random.default_rng(options.seed))
    steps = np.arange(1, len(readings) + 1)
    print(f"exact loglik {Filter(source=SOURCE).run(readings)['loglik'][-1]:.2f}")
    figure = Figure(figsize=(7.5, 8), dpi=90, layout="constrained")
    weights, paths, distinct, likelihood = figure.subplots(4)
    for colour, (name, threshold) in enumerate(THRESHOLDS.items()):
        run = traced(readings, threshold, options.seed)
        counts = [len(set(states)) for states in run.paths]
        mean, sd, errors = scatter(readings, threshold)
        told = errors[~np.isnan(errors)]
        print(
            f"{name}: {run.resamplings} resamplings, last ESS {run.ess[-1]:.0f}, {counts[0]} first "
            f"states left; loglik {mean:.2f}, sd {sd:.2f}; loglik_error in {len(told)} of "
            f"{len(errors)} runs" + (f", median {np.median(told):.2f}" if len(told) else "")
        )
        weights.plot(steps, run.ess, f"C{colour}", linewidth=1, label=f"resample {name}")
        distinct.semilogy(steps, counts, f"C{colour}", linewidth=1)
        if threshold == 0.5:
            paths.plot(steps, run.paths, f"C{colour}", linewidth=0.4, alpha=0.3)
    exact = profile(readings, "kalman", options.seed)
    likelihood.plot(GRID, exact, "k", linewidth=1, label="exact")
    print(f"the exact profile peaks at a = {GRID[exact.argmax()]:.2f}")
    for colour, particles in (("C3", PARTICLES), ("C4", 25 * PARTICLES)):
        noisy = profile(readings, "bootstrap", options.seed, particles)
        likelihood.plot(GRID, noisy, f"{colour}.", ms=4, label=f"{particles:,} particles")
        print(f"with {particles:,} particles the profile peaks at a = {GRID[noisy.argmax()]:.2f}")
    likelihood.legend(frameon=False, fontsize=8)
    titles = [
        f"Effective sample size, of {PARTICLES} particles",
        "The paths of the last particles, resampled when ESS < N / 2",
        "Distinct states on those paths, at each step",
        "The log-likelihood at each value of a",
    ]
    for axes, title in zip(figure.axes, titles, strict=True):
        axes.set_title(title, loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    distinct.set_xlabel("step")
    likelihood.set_xlabel("a")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
