"""Series with exact posteriors, by which a learner is judged. Nothing here uses the product.

    series = short("volatility")  # or long(name), or reference_series(name)
    stream = Filter(**series.config, seed=1, quantiles=LEVELS)
    score = series.score(stream.update_many(series.readings).estimates[-1])

The answers to `CASES` are stored in answers.json. To compute them again, all or some:

    python -m tests.support.long_streams [--length short|long] [NAME ...]
"""

import json
from dataclasses import dataclass
from pathlib import Path

from tests.support import reference
from tests.support.long_streams import linear, noiseless, nonlinear
from tests.support.long_streams.case import LEVELS as LEVELS
from tests.support.long_streams.case import Answer, as_readings
from tests.support.long_streams.posterior import exact_posterior as exact_posterior

ANSWERS = Path(__file__).with_name("answers.json")


def _reference_cases(file):
    return {case["name"]: case for case in json.loads((reference.FOLDER / file).read_text())}


CASES = {case.name: case for module in (linear, nonlinear, noiseless) for case in module.CASES}
LONG_STREAMS = _reference_cases("long_streams.json")
UNCERTAIN_STARTS = _reference_cases("uncertain_starts.json")


@dataclass(frozen=True)
class Score:
    """An estimate beside the exact answer. Errors have their signs."""

    #: Each parameter's median's error in posterior sds, and its 90% interval over the exact one.
    errors: dict
    widths: dict
    #: Each state's mean's error in posterior sds, and its sd over the exact one.
    state_errors: dict
    state_widths: dict
    loglik_error: float
    #: The codes of the estimate's warnings.
    warnings: list


@dataclass(frozen=True)
class Series:
    name: str
    config: dict
    readings: list
    exact: Answer

    def score(self, last):
        """The `Score` of the last `Estimate`. If there are parameters, it needs `LEVELS`."""
        errors, widths = {}, {}
        for name, (low, median, high) in self.exact.quantiles.items():
            its_low, its_median, its_high = last.params[name].quantiles.values()
            errors[name] = (its_median - median) / self.exact.sd(name)
            widths[name] = (its_high - its_low) / (high - low)
        states = self.exact.state.items()
        return Score(
            errors,
            widths,
            {name: (last.state[name].mean - x["mean"]) / x["sd"] for name, x in states},
            {name: last.state[name].sd / x["sd"] for name, x in states},
            last.loglik - self.exact.loglik,
            [warning["code"] for warning in last.warnings],
        )


def stored(name, length):
    """What answers.json has for a case's "short" or "long" series."""
    return json.loads(ANSWERS.read_text())[name][length]


def _own(name, length):
    case = CASES[name]
    readings = as_readings(case.simulate(getattr(case, length)))
    return Series(name, case.config, readings, Answer(**stored(name, length)["answer"]))


def short(name):
    return _own(name, "short")


def long(name):
    return _own(name, "long")


def needs_real_data(name):
    return name in LONG_STREAMS and LONG_STREAMS[name]["observations"]["file"].startswith("data/")


def reference_series(name):
    """One of `LONG_STREAMS` or `UNCERTAIN_STARTS`. A test skips if it lacks the real data."""
    case = (LONG_STREAMS | UNCERTAIN_STARTS)[name]
    config = case.get("config") or {"source": case["source"]}
    exact = Answer(case["loglik"], case.get("quantiles", {}), case.get("final_state", {}))
    return Series(name, config, reference.observations(case), exact)
