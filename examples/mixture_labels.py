"""Tempering finds every labelling of a mixture of four Gaussians, where Gibbs keeps one.

It also compares the sampler with annealed importance sampling: the same with no resampling.
"""

from typing import Any

import numpy as np
from figures import Array, command_line, save
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import special

from smc_core.samplers import Draws, Prior, temper

#: Each component has these priors: mean ~ normal, precision ~ gamma(2, 1), weights ~ Dirichlet(1).
CENTRE, SPREAD = 1.5, 5.0
PARTICLES = 4000
#: The comparison: runs of each sampler, their particles, and the most moves in a stage.
RUNS, FEWER_PARTICLES, MOVES = 10, 500, (2, 10)


def simulate(count: int = 40) -> Array:
    rng = np.random.default_rng(0)
    return np.resize([-3.0, 0, 3, 6], count) + 0.55 * rng.standard_normal(count)


# A position holds 4 means, 4 log precisions, and the logs of 4 gammas that give the weights.
def draw(rng: np.random.Generator, n: int) -> Array:
    logs = np.log(rng.standard_gamma(np.repeat([2.0, 1.0], 4), (n, 8)))
    return np.hstack([rng.normal(CENTRE, SPREAD, (n, 4)), logs])


def log_prior(x: Array) -> Array:
    means, logs = x[:, :4], x[:, 4:]
    gammas = np.repeat([2, 1], 4) * logs - np.exp(logs)
    return gammas.sum(axis=1) - 0.5 * np.square((means - CENTRE) / SPREAD).sum(axis=1)


def by_tempering(data: Array, **options: Any) -> Draws:
    powers = np.array([data**0, data, data**2])

    def log_likelihood(x: Array) -> Array:
        means, precisions = x[:, :4], np.exp(x[:, 4:8])
        constants = special.log_softmax(x[:, 8:], axis=1) + 0.5 * np.log(precisions / (2 * np.pi))
        # Each component's log density is a quadratic in the reading.
        terms = [constants - precisions * means**2 / 2, precisions * means, -precisions / 2]
        densities = np.exp(np.stack(terms).T @ powers).sum(axis=0)
        return np.log(densities).sum(axis=1)

    options = {"particles": PARTICLES, "seed": 1} | options
    return temper(Prior(draw, log_prior), log_likelihood, **options)


def by_gibbs(data: Array, sweeps: int = 4000, seed: int = 1) -> Array:
    """The means after each sweep, less the first tenth."""
    rng = np.random.default_rng(seed)
    means, precisions, weights = rng.choice(data, 4, replace=False), np.ones(4), np.ones(4) / 4
    chain = []
    for _ in range(sweeps):
        fits = np.log(weights * np.sqrt(precisions)) - precisions * (data[:, None] - means) ** 2 / 2
        labels = (fits + rng.gumbel(size=fits.shape)).argmax(axis=1)
        counts = np.bincount(labels, minlength=4)
        certainty = SPREAD**-2 + counts * precisions
        centres = (CENTRE / SPREAD**2 + precisions * np.bincount(labels, data, 4)) / certainty
        means = rng.normal(centres, certainty**-0.5)
        squares = np.bincount(labels, (data - means[labels]) ** 2, 4)
        precisions = rng.gamma(2 + counts / 2, 1 / (1 + squares / 2))
        weights = rng.dirichlet(1 + counts)
        chain.append(means)
    return np.array(chain[sweeps // 10 :])


def labellings(means: Array, weights: Array | None = None) -> NDArray[Any]:
    """How many draws, or how much of the weight, each order of the means that occurs has."""
    orders = np.unique(means.argsort(axis=1), axis=0, return_inverse=True)[1]
    return np.bincount(orders.ravel(), weights)


def compare(data: Array, seed: int) -> None:
    """Print how the two samplers do with the same kernel, rule for the levels, and moves."""
    for moves in MOVES:
        for name, threshold in (("SMC", 0.5), ("AIS", 0)):
            options = {"particles": FEWER_PARTICLES, "keep": 0.95, "max_moves": moves}
            runs = [
                by_tempering(data, **options, ess_threshold=threshold, seed=seed + run)
                for run in range(RUNS)
            ]
            # A labelling that holds a share s of the weight should hold 1/24: 1 / sum(s^2) is 24.
            held = [labellings(run.values[:, :4], run.weights) for run in runs]
            evidences = [run.log_normaliser for run in runs]
            print(
                f"{name}, {moves} moves: {np.mean([len(run.stages) for run in runs]):.0f} stages, "
                f"ESS {np.mean([1 / (run.weights @ run.weights) for run in runs]):.0f}, "
                f"{np.mean([1 / (each @ each) for each in held]):.1f} effective labellings, "
                f"log evidence {np.mean(evidences):.2f} with sd {np.std(evidences, ddof=1):.2f}"
            )


def main() -> None:
    options, data = command_line(__doc__), simulate()
    tempered = by_tempering(data, seed=options.seed)
    print(f"Log evidence {tempered.log_normaliser:.2f}, error {tempered.standard_error:.2f}")
    found = {
        "Tempering": tempered.values[:, :4],
        "Gibbs": by_gibbs(data, seed=options.seed),
    }
    figure = Figure(figsize=(7.5, 3.4), dpi=90, layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, means) in zip(panels, found.items(), strict=True):
        print(f"{name}: {len(labellings(means))} of 24 labellings; means", means.mean(0).round(2))
        axes.plot(means[:, 0], means[:, 1], ".", markersize=2, label="draws")
        axes.set(title=name, xlabel="first mean", ylabel="second mean")
    compare(data, options.seed)
    save(figure, options.plot)


if __name__ == "__main__":
    main()
