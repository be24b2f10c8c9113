"""Calibrate a sensor as readings arrive, then ask whether its response is straight."""

import numpy as np
from figures import BAND, Records, band, command_line, panels, save, truth

from smc_core import Filter
from smc_core.offline import fit

SOURCE = """
input reference
param offset ~ normal(0, 2); param gain ~ normal(1, 0.2); param bend ~ normal(0, 0.01)
param noise ~ half_normal(1)
observe shown ~ student_t(4, offset + gain * reference + bend * reference^2, noise)
"""
TRUE = {"offset": 0.8, "gain": 0.93, "bend": 0.002, "noise": 0.2}


def simulate(rng: np.random.Generator, count: int = 150) -> Records:
    reference = rng.uniform(0, 40, count)
    shown = np.polyval([TRUE["bend"], TRUE["gain"], TRUE["offset"]], reference)
    shown += TRUE["noise"] * rng.standard_t(4, count)
    return [{"reference": a, "shown": b} for a, b in zip(reference, shown, strict=True)]


def main() -> None:
    options = command_line(__doc__)
    readings = simulate(np.random.default_rng(options.seed))
    sensor = Filter(source=SOURCE, learning="ibis", quantiles=BAND, seed=options.seed)
    estimates = [sensor.update(reading).to_dict() for reading in readings]
    print(f"{sensor.plan['learning']}: log evidence {estimates[-1]['loglik']:.2f}")
    for name, found in estimates[-1]["params"].items():
        print(f"{name} {found['mean']:.4f} with sd {found['sd']:.4f}; truth {TRUE[name]}")
    for name, params in (("bent", {}), ("straight", {"bend": 0})):
        result = fit("temper", sensor.config | {"params": params}, readings)
        error = result.diagnostics["loglik_standard_error"]
        print(f"temper, {name}: log evidence {result.loglik:.2f} with error {error:.2f}")

    figure, axes = panels(["gain", "bend", "noise"], height=1.5)
    steps = np.arange(5, len(readings) + 1)
    for each in axes:
        name = each.get_title("left")
        band(each, steps, estimates[4:], name)
        truth(each, steps, np.full(len(steps), TRUE[name]))
    axes[-1].set_xlabel("readings")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
