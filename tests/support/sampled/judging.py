"""Run a stream, and hold each of its estimates against the exact posterior."""

from dataclasses import dataclass

import numpy as np

from smc_core import Filter
from tests.support.sampled.posterior import LEVELS

#: An estimate is wrong if a median is more sds off, or a 90% interval has less of the true width.
MOST_ERROR, LEAST_WIDTH = 0.5, 0.7
_SDS_IN_INTERVAL = 3.29


@dataclass
class Verdicts:
    """For each reading: the worst parameter's error in sds and its share of the width."""

    error: np.ndarray
    width: np.ndarray
    warned: np.ndarray

    @property
    def wrong(self):
        return ~((self.error <= MOST_ERROR) & (self.width >= LEAST_WIDTH))

    @property
    def missed(self):
        return self.wrong & ~self.warned


def judge(case, exact, readings=None, **config):
    """The verdicts on the first `readings` of a case, whose quantiles are `exact`."""
    stream = Filter(source=case.source, quantiles=LEVELS, **case.settings | config)
    assert stream.plan["learning"] in ("storvik", "liu_west", "storvik+liu_west", "direct")
    columns = stream.run({name: values[:readings] for name, values in case.readings.items()})
    errors, widths = [], []
    for name, quantiles in exact.items():
        low, median, high = (columns[f"params.{name}.quantiles.{level}"] for level in LEVELS)
        true_low, true_median, true_high = quantiles[:readings].T
        errors.append(abs(median - true_median) / (true_high - true_low) * _SDS_IN_INTERVAL)
        widths.append((high - low) / (true_high - true_low))
    warned = np.array(["parameters_collapsed" in codes for codes in columns["warnings"]])
    return Verdicts(np.max(errors, axis=0), np.min(widths, axis=0), warned)
