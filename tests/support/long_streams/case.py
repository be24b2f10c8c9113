"""What a case is: a model, a simulator and an exact filter. And what its exact answer is."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

LEVELS = [0.05, 0.5, 0.95]
#: A normal distribution's 90% interval, in sds.
INTERVAL_IN_SDS = 3.29


@dataclass(frozen=True)
class Case:
    name: str
    #: The model's text.
    source: str
    #: Each unknown's prior, as a SciPy distribution.
    priors: dict
    #: The values that the readings are simulated with.
    truth: dict
    #: (random, size, **unknowns) -> columns by name. NaN is a missing reading.
    simulator: Callable
    #: (columns, **unknowns) -> the log-likelihood, and each final state's (mean, variance).
    exact_filter: Callable
    short: int = 200
    long: int = 3000
    #: The rest of the config.
    settings: dict = field(default_factory=dict)
    #: A point near each mode but the one at `truth`.
    other_modes: tuple = ()
    #: The unknowns that the model's text has as a state's `init`, and not as a `param`.
    starts: tuple = ()

    @property
    def config(self):
        return {"source": self.source, **self.settings}

    def simulate(self, size, seed=0):
        random = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        return self.simulator(random, size, **self.truth)

    def filter_at(self, columns, **unknowns):
        """`exact_filter` at each point of the arrays `unknowns`, which broadcast together."""
        arrays = np.broadcast_arrays(*(np.asarray(each, float) for each in unknowns.values()))
        points = zip(*(array.ravel() for array in arrays), strict=True)
        runs = [self.exact_filter(columns, **dict(zip(unknowns, p, strict=True))) for p in points]
        shape = arrays[0].shape
        states = {
            name: np.reshape(np.transpose([run[1][name] for run in runs]), (2, *shape))
            for name in runs[0][1]
        }
        return np.reshape([run[0] for run in runs], shape), states

    def loglik(self, columns, **unknowns):
        return self.filter_at(columns, **unknowns)[0]


@dataclass(frozen=True)
class Answer:
    """The exact posterior after a series' last reading."""

    #: The log evidence.
    loglik: float
    #: Each parameter's quantiles at `LEVELS`.
    quantiles: dict = field(default_factory=dict)
    #: Each final state's "mean" and "sd".
    state: dict = field(default_factory=dict)
    #: The share of the posterior that is nearest to each mode, the truth's first.
    mode_shares: list = field(default_factory=list)
    #: Standard errors of "loglik" and of the worst of the "quantiles" (in posterior sds), and
    #: the number of "effective_draws".
    error: dict = field(default_factory=dict)

    def sd(self, name):
        low, _, high = self.quantiles[name]
        return (high - low) / INTERVAL_IN_SDS


def as_readings(columns):
    """Columns as the observations that a filter takes."""
    rows = np.column_stack(list(columns.values())).tolist()
    return [
        {name: None if np.isnan(value) else value for name, value in zip(columns, row, strict=True)}
        for row in rows
    ]
