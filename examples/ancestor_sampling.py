"""With five particles, PGAS renews the Nile's early levels and particle Gibbs does not."""

import numpy as np
from figures import column, command_line, panels, rows, save

from smc_core.offline import fit

MODEL = """
init level ~ normal(1000, 300)
state level ~ normal(prev(level), sqrt(1469.1))
observe flow ~ normal(level, sqrt(15099))
"""


def main() -> None:
    options = command_line(__doc__, "a CSV with the column flow")
    if options.file:
        flow = np.array([float(row["flow"]) for row in rows(options.file)])
    else:
        steps, noise = np.random.default_rng(options.seed).standard_normal((2, 100))
        flow = 1000 + np.cumsum(38 * steps) + 123 * noise
    config, readings = {"source": MODEL, "seed": options.seed}, np.arange(1, len(flow) + 1)
    exact = fit("smooth", config, flow).estimates
    titles = ["Share of iterations that renew the level", "Error of its mean, in posterior sds"]
    figure, (renewal, error) = panels(titles, height=1.9)
    for kind in ("pgas", "particle_gibbs"):
        result = fit(kind, config, flow, particles=5, warmup=100, draws=1000)
        off = (column(result.estimates, "level") - column(exact, "level")) / column(
            exact, "level", "sd"
        )
        renewal.plot(readings, result.diagnostics["renewal"], label=kind)
        error.plot(readings, off)
        print(
            f"{kind}: first level renewed in {result.diagnostics['renewal'][0]:.0%} of iterations, "
            f"largest error {np.abs(off).max():.2f} sd, "
            f"warnings {[warning['code'] for warning in result.warnings]}"
        )
    error.set_xlabel("reading")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
