"""A normal tail probability of one in a billion, through nested sets."""

import numpy as np
from figures import command_line, dots, panels, save, truth
from scipy import stats

from smc_core.samplers import rare_event

RUNS = 20


def main() -> None:
    options = command_line(__doc__)
    threshold = stats.norm.isf(1e-9)
    seeds = range(options.seed, options.seed + RUNS)
    runs = [rare_event(stats.norm(), lambda x: x, threshold, seed=seed) for seed in seeds]
    found = np.array([run.probability for run in runs])
    print(f"mean {found.mean():.3g}, spread {found.std(ddof=1):.2g} over {len(runs)} seeds")
    print(f"mean reported error {np.mean([run.standard_error for run in runs]):.2g}")

    stages = runs[0].draws.stages
    levels = np.array([stage.level for stage in stages])
    figure, (axes,) = panels(["Probability of exceeding each level"], height=3)
    dots(axes, levels, np.exp([stage.log_normaliser for stage in stages]), size=7)
    axes.lines[0].set_label("stages of one run")
    truth(axes, levels, stats.norm.sf(levels))
    axes.set(yscale="log", xlabel="level")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
