"""When did a rate of events change? Live, and over the whole past."""

import math

import numpy as np
from figures import BAND, Array, band, command_line, panels, save

from smc_core import Filter
from smc_core.offline import fit


def simulate(rng: np.random.Generator) -> Array:
    """Three events a year for forty years, then one a year."""
    spans = ((1851, 1891, 3), (1891, 1963, 1))
    times = [
        rng.uniform(start, end, rng.poisson(rate * (end - start))) for start, end, rate in spans
    ]
    return np.sort(np.concatenate(times))


def main() -> None:
    options = command_line(__doc__, "a CSV with a header and one column of event times, in years")
    rng = np.random.default_rng(options.seed)
    times = np.loadtxt(options.file, skiprows=1) if options.file else simulate(rng)
    years = range(math.floor(times[0]), math.ceil(times[-1]) + 1)
    readings = [{"t": year} for year in years] + [{"t": t, "event": 1} for t in times.tolist()]
    readings.sort(key=lambda reading: reading["t"])

    stream = Filter(model="change_points", quantiles=BAND, seed=options.seed)
    live = [stream.update(reading).to_dict() for reading in readings]
    past = fit("rate", stream.config, readings, points=len(years)).to_dict()
    rates = np.array([point["mean"] for point in past["rate"]])
    chances = np.array([point["change_probability"] for point in past["rate"]])
    fall = int(np.argmax(rates < (rates.max() + np.median(rates)) / 2))
    print(f"{len(times)} events; the rate is half way down in {years[fall]}")
    print(f"mean rate {rates[: fall - 5].mean():.2f} until five years before that,", end=" ")
    print(f"{rates[fall + 5 :].mean():.2f} from five years after")
    print("changes: {mean:.1f} with sd {sd:.1f}".format(**past["changes"]))

    titles = ["Events a year, as known at the time", "Given all events", "Chance of a change"]
    figure, (online, whole, change) = panels(titles, height=1.7)
    band(online, [each["t"] for each in live[3:]], live[3:], "rate")
    band(
        whole, [each["t"] for each in live], [e | {"params": {}} for e in past["estimates"]], "rate"
    )
    whole.plot(times, 0 * times, "|", color="0.25")
    online.set_ylim(0, 1.6 * whole.get_ylim()[1])
    change.bar(np.array(years) - 0.5, chances, width=1)
    save(figure, options.plot)


if __name__ == "__main__":
    main()
