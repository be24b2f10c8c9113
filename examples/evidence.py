"""The evidence of a ten-dimensional Gaussian problem, with every kind of kernel."""

import numpy as np
from figures import Array, command_line, panels, save
from scipy import special, stats

from smc_core.samplers import (
    Difference,
    Independent,
    Metropolis,
    Mixture,
    OneCoordinate,
    Prior,
    RandomWalk,
    Unadjusted,
    temper,
)

SIZE = 10
NOISE = 0.3 * 0.6 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
READING = np.linspace(-1, 1.5, SIZE)
PRECISION = np.linalg.inv(NOISE)
EXACT = stats.multivariate_normal(cov=np.eye(SIZE) + NOISE).logpdf(READING)


def log_normal(offsets: Array, covariance: Array) -> Array:
    squares = (offsets @ np.linalg.inv(covariance) * offsets).sum(axis=1)
    return -0.5 * (squares + np.linalg.slogdet(2 * np.pi * covariance)[1])


PRIOR = Prior(lambda rng, n: rng.standard_normal((n, SIZE)), lambda x: log_normal(x, np.eye(SIZE)))


def log_likelihood(x: Array) -> Array:
    return log_normal(x - READING, NOISE)


def tempered(level: float) -> tuple[Array, Array]:
    """The mean and covariance of the target at a temperature."""
    covariance = np.linalg.inv(np.eye(SIZE) + level * PRECISION)
    return covariance @ (level * PRECISION @ READING), covariance


def drift(x: Array, level: float) -> tuple[Array, Array]:
    """A kernel that leaves no target invariant: its noise is too wide, and its centre is off."""
    mean, covariance = tempered(level)
    return 0.5 * (x + mean) + 0.02, 0.85 * covariance


def draw(x: Array, level: float, rng: np.random.Generator) -> Array:
    centre, covariance = drift(x, level)
    return centre + rng.standard_normal(x.shape) @ np.linalg.cholesky(covariance).T


def density(start: Array, end: Array, level: float) -> Array:
    centre, covariance = drift(start, level)
    return log_normal(end - centre, covariance)


def by_side(x: Array, level: float) -> Array:
    share = 0.1 + 0.8 * special.expit(4 * (x[:, 0] - tempered(level)[0][0]))
    return np.column_stack([share, 1 - share])


KERNELS = {
    "default": None,
    "RandomWalk": RandomWalk(),
    "OneCoordinate": OneCoordinate(),
    "Independent": Independent(),
    "Difference": Difference(),
    "Metropolis": Metropolis(draw, density),
    "Unadjusted, explicit backward": Unadjusted(draw, density, backward=density),
    "Unadjusted, Gaussian backward": Unadjusted(draw, density),
    "Mixture, fixed": Mixture([RandomWalk(), Independent()], [1, 3]),
    "Mixture, by state": Mixture([RandomWalk(), Independent()], by_side),
    "Mixture, by state, with Unadjusted": Mixture(
        [Unadjusted(draw, density), Independent()], by_side
    ),
}


def main() -> None:
    options = command_line(__doc__)
    figure, (axes,) = panels(["Error in the log evidence, ten seeds"], height=3.6)
    print(
        "| Kernel | Mean error | Spread | Reported error | Moves a stage |\n" + "| --- " * 5 + "|"
    )
    for name, kernel in KERNELS.items():
        seeds = range(options.seed, options.seed + 10)
        runs = [temper(PRIOR, log_likelihood, kernel=kernel, seed=seed) for seed in seeds]
        errors = np.array([run.log_normaliser for run in runs]) - EXACT
        reported = np.mean([run.standard_error for run in runs])
        moves = np.mean([stage.moves for run in runs for stage in run.stages])
        spread = errors.std(ddof=1)
        print(f"| {name} | {errors.mean():.2f} | {spread:.2f} | {reported:.2f} | {moves:.0f} |")
        axes.plot(errors, [name] * len(errors), ".", color="tab:blue")
    axes.axvline(0, linestyle="--", color="tab:red", linewidth=1, label="closed form")
    axes.invert_yaxis()
    save(figure, options.plot)


if __name__ == "__main__":
    main()
