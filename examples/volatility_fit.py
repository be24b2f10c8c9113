"""Stochastic volatility by maximum likelihood, as phi, sigma and beta with standard errors."""

import numpy as np
from figures import command_line, panels, rows, save

from smc_core.offline import fit

MODEL = """
param phi ~ beta(20, 1.5); param sigma ~ lognormal(-2, 1); param beta ~ lognormal(0, 1)
init h ~ normal(0, sigma / sqrt(1 - phi^2))
state h ~ normal(phi * prev(h), sigma)
observe y ~ normal(0, beta * exp(h / 2))
"""


def simulate(rng: np.random.Generator) -> list[float]:
    h, returns = 0.0, []
    for _ in range(500):
        h = 0.95 * h + 0.3 * rng.standard_normal()
        returns.append(0.6 * np.exp(h / 2) * rng.standard_normal())
    return returns


def main() -> None:
    options = command_line(__doc__, "a CSV with the column return_pct_demeaned")
    if options.file:
        returns = [float(row["return_pct_demeaned"]) for row in rows(options.file)]
    else:
        returns = simulate(np.random.default_rng(options.seed))
    figure, axes = panels(["phi", "sigma", "beta"], height=1.5)
    for kind in ("em", "score"):
        result = fit(kind, {"source": MODEL, "seed": options.seed}, returns)
        found = [f"{n} {p['mean']:.4f} ({p['sd'] or np.nan:.4f})" for n, p in result.params.items()]
        print(f"{kind}: {', '.join(found)}; {result.diagnostics['iterations']} iterations")
        for each, trace in zip(axes, result.details["trace"].values(), strict=True):
            each.plot(trace, label=kind)
        for warning in result.warnings:
            print(warning["message"])
    axes[-1].set_xlabel("iteration")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
