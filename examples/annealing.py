"""The global minimum of the five-dimensional Rastrigin function, by annealing."""

import numpy as np
from figures import Array, command_line, panels, save
from scipy import stats

from smc_core.samplers import minimize

#: Off the middle of the box, where the mean of the first draws would lie.
BEST = np.array([2.3, -1.7, 0.6, 3.1, -2.9])
BOX = stats.uniform(np.full(5, -5.12), 10.24)


def rastrigin(x: Array) -> Array:
    return (10 + (x - BEST) ** 2 - 10 * np.cos(2 * np.pi * (x - BEST))).sum(axis=1)


def main() -> None:
    options = command_line(__doc__)
    tried: list[Array] = []

    def recorded(x: Array) -> Array:
        tried.append(x[:3, 0].copy())
        return rastrigin(x)

    found = minimize(BOX, recorded, particles=500, seed=options.seed)
    print(f"{found.value:.1g} at {found.point.round(6)}, in {len(found.stages)} stages")

    figure, (axes,) = panels(["First coordinate of some of the points tried"], height=3)
    firsts = np.concatenate(tried)
    axes.plot(np.linspace(0, 1, len(firsts)), firsts, ".", markersize=1.5)
    axes.axhline(BEST[0], linestyle="--", color="tab:red", linewidth=1, label="global minimum")
    axes.set_xlabel("share of the run")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
