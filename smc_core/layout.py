"""Where a filter's records keep each number, and the warnings that those numbers call for."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.config import Config
from smc_core.engine.estimator import Estimator, Record
from smc_core.engine.genealogy import largest_error_told, loglik_error
from smc_core.engine.recipes import Recipe
from smc_core.graph.program import Array
from smc_core.language.model import is_hidden
from smc_core.methods.interface import (
    FAR_TRAVEL,
    FEW_ANCESTORS,
    FEW_POINTS,
    FEW_STARTS,
    MUCH_JITTER,
    OTHER_MODES,
)
from smc_core.readings import GAP_TOO_LONG
from smc_core.readings.cautions import CAUTION_CODES, cautions_for
from smc_core.readings.row import CHANNELS, TRANSITIONS, InvalidRow, Row, as_sent

_ODE = re.compile(r"(^|;)\s*ode\s")

#: The warnings that a method raises, by a number of this name in its record.
_NOTICES = {
    "not_converged": "the point estimates are not at the likelihood's maximum: recent readings "
    "keep pulling them the same way. Give priors whose medians are nearer the answer, or use "
    "learning 'auto'; if the parameters drift, set `forgetting`. If they are null, online EM's "
    "sums have lost their digits: subtract the readings' offset, or use 'score'",
    "ibis_limit": "`ibis` has reached the most readings that it keeps, and goes on as Liu-West, "
    "which is approximate. A larger `history` keeps more, up to 100,000 transitions",
    "grid_inaccurate": "the grid disagrees with a wider and finer one, so this estimate and "
    "`loglik` may be off. The readings are far from what the model expects, or its densities have "
    "edges. Under `replay` the grids are refined; if this stays, model the outliers or the jumps",
    "rate_restarted": "the gap before this reading is too long to cross, so the rate and the count "
    "of changes started again from the prior; lower change_rate, or use a longer time_unit",
    "prior_mismatch": "change_rate expects more changes than there have been events, so little "
    "can be said of the rate; lower change_rate, or use a longer time_unit",
}
#: Of every warning that an estimate may carry.
WARNING_CODES = (
    *_NOTICES,
    *CAUTION_CODES,
    *("gap_too_long", "impossible_observation", "degenerate", "parameters_collapsed"),
    *("invalid_reading", "time_outlier", "invalid_particles"),
)
#: The least share of the weight whose loss is reported. A thousand such steps lose 0.1%.
LEAST_INVALID = 1e-6
#: The signs behind `parameters_collapsed`, by their names in a record, where above 1 they warn.
#: Of those for the learned parameters, the first that does gives the message.
_PARAMETER_SIGNS = {
    FEW_POINTS: "too few of replay's points count, so the estimates may be further off than their "
    "sd says. After a surprising reading this passes, once new points have caught up. If it stays, "
    "use more particles; if the readings have outliers, model them; if the parameters drift, set "
    "`forgetting`",
    OTHER_MODES: "the posterior may have parts that replay's points miss. After an outlier this "
    "passes, once they have been searched for. If it stays, the posterior has many modes or a thin "
    "ridge: the readings cannot tell some parameters apart, so fix one, or narrow its prior",
    FAR_TRAVEL: "the learned parameters may be further off than their sd says: replay keeps only "
    "a summary of the oldest readings, which is not accurate where the posterior is now. If the "
    "parameters drift, set `forgetting`",
    "collapse_score": "the learned parameters may be further off than their sd says. Check that "
    "the priors suit the readings' scale. Run a `pmmh` job on the history and adopt its result, "
    "or use more particles; if the readings have outliers, model them; if the parameters drift, "
    "set `forgetting`",
    MUCH_JITTER: "the learned parameters may be further off than their sd says: Liu-West has "
    "jittered them many times beside sampled states, a bias that more particles do not remove. "
    "For an answer to rely on, run a `pmmh` job on the history",
    FEW_ANCESTORS: "the learned parameters may be further off than their sd says: the particles "
    "descend from too few of the first draws to vouch for them. More particles put this off; for "
    "an answer to rely on, run a `pmmh` job on the history",
}
_START_SIGN = {
    FEW_STARTS: "a state with no noise keeps its random start for ever, and too few distinct "
    "starts are left, so it may be further off than its sd says. Give it a little noise, narrow "
    "its `init`, or use more particles"
}


def _finite(number: float) -> float | None:
    return number if number - number == 0.0 else None


class Layout:
    """Where a filter's records keep each number.

    Users may have pickled estimates, and so this: an attribute that is added needs a default.
    """

    def __init__(
        self,
        estimator: Estimator,
        config: Config,
        channels: Sequence[str],
        recipe: Recipe,
        is_carried: bool,
    ) -> None:
        record = estimator.record
        self.config, self.channels, self.particles = config, channels, estimator.particles
        self.places, self.width = record, len(record)
        self.has_alarms = bool(config.alarms)
        self.levels = [repr(level) for level in config.quantiles]
        self.believed, self.added, self.loglik, self.ess, self.resampled = (
            record[name,] for name in ("believed", "added", "loglik", "ess", "resampled")
        )
        self.collapse_signs = {
            sign: record[sign,] for sign in _PARAMETER_SIGNS | _START_SIGN if (sign,) in record
        }
        #: For each group of summaries, where each name's numbers start.
        self.starts: dict[str, dict[str, int]] = {
            group: {
                key[1]: at
                for key, at in record.items()
                if len(key) == 3 and key[::2] == (group, 0) and not is_hidden(key[1])
            }
            for group in ("state", "params", "observed", "smoothed")
        }
        #: The same as pairs, which are quicker to go through.
        self.summarised = {group: tuple(each.items()) for group, each in self.starts.items()}
        self.notices = {code: record[code,] for code in _NOTICES if (code,) in record}
        self._cautions = cautions_for(recipe.model, config.substeps)
        #: Fewer effective particles than this cannot describe a distribution.
        self.least_ess = min(max(0.01 * self.particles, 3), 50, max(self.particles / 2, 1.5))
        if recipe.exact and self.particles == 1:
            self.least_ess = 0
        self._invalid, self._variance, self._error = (
            record.get((name,)) for name in ("invalid", "loglik_variance", "loglik_error")
        )
        self._is_exact, self._most_error = recipe.exact, largest_error_told(recipe.plan)
        #: Whether `loglik` goes on from that of a filter which an adoption replaced.
        self.is_carried = is_carried

    def loglik_error(self, record: Record) -> float | None:
        if self.is_carried:
            return None
        if self._error is not None:
            return _finite(record[self._error])
        if self.particles == 1:
            return 0.0 if self._is_exact else None
        variance = 0.0 if self._variance is None else record[self._variance]
        error = loglik_error(variance, record[self.ess], self.particles)
        return error if error <= self._most_error else None

    def loglik_errors(self, records: Array) -> Array:
        """`loglik_error` for each record of a table, with NaN for None."""
        if self.is_carried or (self._error is None and self.particles == 1):
            return np.full(len(records), self.loglik_error(records[0].tolist()), float)
        if self._error is not None:
            return np.where(np.isfinite(records[:, self._error]), records[:, self._error], np.nan)
        variances = records[:, self._variance].tolist() if self._variance is not None else repeat(0)
        sizes = records[:, self.ess].tolist()
        errors = np.array(list(map(loglik_error, variances, sizes, repeat(self.particles))))
        return np.where(errors <= self._most_error, errors, np.nan)

    def summaries(self, group: str, record: Record) -> dict[str, dict[str, Any]]:
        summaries: dict[str, dict[str, Any]] = {}
        for name, at in self.starts[group].items():
            mean, sd = record[at], record[at + 1]
            summary = summaries[name] = {
                "mean": mean if mean - mean == 0.0 else None,
                "sd": sd if sd - sd == 0.0 else None,
            }
            if self.levels:
                summary["quantiles"] = self.quantiles(record, at)
        return summaries

    def quantiles(self, record: Record, at: int) -> dict[str, float | None]:
        """Those of the summary that starts `at` this place."""
        values = map(_finite, record[at + 2 : at + 2 + len(self.levels)])
        return dict(zip(self.levels, values, strict=True))

    def observed(self, record: Record, row: Row) -> dict[str, dict[str, Any]]:
        """Each channel's value in `row` and its prediction in `record`; None if not finite."""
        observed, row = {}, as_sent(row)
        for position, name in enumerate(self.channels, CHANNELS):
            at = self.starts["observed"][name]
            value, predicted, sd = row[position], record[at], record[at + 1]
            observed[name] = {
                "value": value if value - value == 0.0 else None,
                "predicted": predicted if predicted - predicted == 0.0 else None,
                "sd": sd if sd - sd == 0.0 else None,
            }
            if self.config.tail_probability:
                observed[name]["tail_probability"] = _finite(record[at + 2])
        return observed

    def warnings(self, record: Record, row: Row) -> list[dict[str, Any]]:
        """The `code` and `message` of each warning that this record and its row call for.

        Each condition here is also in `may_warn`.
        """
        found = {}
        for code, at in self.notices.items():
            if record[at]:
                found[code] = _NOTICES[code]
        if self._cautions:
            found |= self._cautions.found(self.starts, record, row)
        if row[TRANSITIONS] == GAP_TOO_LONG:
            found["gap_too_long"] = (
                f"the gap before this reading is over {self.config.max_transitions:,} transitions, "
                "so the state restarted from `init`; what was learned is kept"
            )
        if type(row) is InvalidRow:
            found["invalid_reading"] = f"{row.fault}, so it was treated as missing"
        if not record[self.believed]:
            found["impossible_observation"] = (
                f"the model cannot explain this reading, so it was treated as missing: "
                f"{_expectations(self.observed(record, row))}"
            )
        if record[self.ess] < self.least_ess:
            found["degenerate"] = (
                f"only {record[self.ess]:.1f} of {self.particles:,} particles count, so this "
                "estimate is unreliable. The reading is far from what the model expected, or far "
                "more precise: check the model's noise, or use more particles"
            )
        for at in self.collapse_signs.values():
            if record[at] > 1:
                found["parameters_collapsed"] = self._collapse(record)
                break
        warnings = (
            [{"code": code, "message": text} for code, text in found.items()] if found else []
        )
        if self._invalid is not None and record[self._invalid] >= LEAST_INVALID:
            line = int(record[self._invalid + 1])
            return [*warnings, invalid_particles(self.config, record[self._invalid], line)]
        return warnings

    def may_warn(self, records: Array, rows: Array, sent: Array) -> NDArray[np.bool_]:
        """For tables of records and rows: False only where `warnings` would find nothing."""
        found: NDArray[np.bool_] = (
            (records[:, list(self.notices.values())] != 0).any(axis=1)
            | (rows[:, TRANSITIONS] == GAP_TOO_LONG)
            | (records[:, self.believed] == 0)
            | (records[:, self.ess] < self.least_ess)
            | (records[:, list(self.collapse_signs.values())] > 1).any(axis=1)
        )
        if rows is not sent:
            found |= (np.isnan(rows) != np.isnan(sent)).any(axis=1)
        if self._invalid is not None:
            found |= records[:, self._invalid] >= LEAST_INVALID
        return (
            found | self._cautions.may_find(self.starts, records, rows) if self._cautions else found
        )

    def _collapse(self, record: Record) -> str:
        passed = [sign for sign, at in self.collapse_signs.items() if record[at] > 1]
        learned = [_PARAMETER_SIGNS[sign] for sign in passed if sign in _PARAMETER_SIGNS]
        starts = [_START_SIGN[sign] for sign in passed if sign in _START_SIGN]
        return ". Also, ".join(learned[:1] + starts)


def invalid_particles(config: Config, share: float, line: int, when: str = "") -> dict[str, Any]:
    """The warning that this `share` of the weight was lost, most of it at `line` (0 if unknown)."""
    cause = "an argument is out of range or a value overflowed"
    advice = "Keep the argument in range, for example with max() or a narrower prior"
    if line:
        text = (config.source or "").split("\n")[line - 1].strip()
        if _ODE.search(text):
            advice += ". An `ode` also overflows if its steps are too long: raise `substeps`"
        text = text if len(text) <= 80 else f"{text[:77]}..."
        cause = f"an argument is out of range or a value is not finite at line {line}, `{text}`"
    message = (
        f"{when}particles with {100 * share:.3g}% of the weight were dropped, because {cause}. The "
        f"estimates and `loglik` leave out whatever those stood for. {advice}"
    )
    return {"code": "invalid_particles", "message": message, "line": line or None, "share": share}


def _expectations(observed: Mapping[str, Mapping[str, Any]]) -> str:
    def shown(number: float | None) -> str:
        return f"{math.nan if number is None else number:.6g}"

    return "; ".join(
        f"{name} was {shown(each['value'])}, expected {shown(each['predicted'])} "
        f"with sd {shown(each['sd'])}"
        for name, each in observed.items()
        if each["value"] is not None
    )
