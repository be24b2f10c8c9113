"""Is the machine on? A two-state hidden Markov model, on simulated readings."""

import numpy as np
from figures import Array, Records, column, command_line, dots, panels, save, truth

from smc_core import Filter


def simulate(rng: np.random.Generator, steps: int = 200) -> tuple[Array, Array]:
    """Returns the readings, and whether the machine was on."""
    on = [rng.random() < 0.5]
    for _ in range(steps - 1):
        on.append(rng.random() < (0.9 if on[-1] else 0.05))
    return rng.normal(on, 0.5), np.array(on, float)


def estimate(readings: Array, seed: int) -> Records:
    machine = Filter(model="hidden_markov", seed=seed)
    return [machine.update(reading).to_dict() for reading in readings]


def main() -> None:
    options = command_line(__doc__)
    readings, on = simulate(np.random.default_rng(options.seed))
    probability = column(estimate(readings, options.seed), "on")
    for name, evidence in (("the filter", probability), ("a threshold", readings)):
        print(f"{name} is right {np.mean((evidence > 0.5) == on):.1%} of the time")

    steps = np.arange(1, len(on) + 1)
    figure, (signal, belief) = panels(["Readings", "Probability that the machine is on"], height=2)
    dots(signal, steps, readings)
    truth(signal, steps, on)
    belief.fill_between(steps, probability, step="mid", alpha=0.6, linewidth=0)
    belief.set_xlabel("step")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
