"""An estimator whose priors are set by the stream's cadence, which its first readings show.

A prior for a variance "in one unit of time" suits readings about one unit apart, and date-times are
often hundreds of seconds apart. So a text may read `cadence`: the median of the first `GAPS` gaps,
in seconds and to the nearest power of 2. It is a constant of the compiled programs. While it can
still change, the rows are kept, and when it does they are filtered again under the new priors.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from statistics import median
from typing import Self

import numpy as np
from numpy.typing import NDArray

from smc_core.config import Config
from smc_core.engine.estimator import (
    Estimator,
    NoParticleLeftError,
    Record,
    ancestors_of,
    own_bytes,
)
from smc_core.engine.recipes import Recipe, recipe_for
from smc_core.estimators.selection import estimator_for
from smc_core.graph.program import Array
from smc_core.language import Model
from smc_core.readings.row import DT, GAP_TOO_LONG, TRANSITIONS, Row

#: Enough that a few odd gaps at the start, such as a burst of buffered readings, do not decide.
GAPS = 9
#: Readings at one instant give no gap, and only so many are waited through.
MOST_ROWS = 64
_CADENCE, _ROWS = "@cadence", ".first_rows"


def adapts(model: Model, config: Config) -> bool:
    """Whether the text reads `cadence`, and the config has not said what its times mean."""
    is_settled = (
        "cadence" in config.params or config.time_unit != "s" or config.step not in (None, 1)
    )
    return "cadence" in model.given and not is_settled


def at_cadence(config: Config, cadence: float) -> Config:
    """The config with its `cadence` given. A cadence of 0 is none."""
    params = config.params | {"cadence": cadence}
    return config.model_copy(update={"params": params}) if cadence else config


def cadence_of(rows: Array) -> float:
    """The cadence that a stream's first rows show, or 0 if they have no gap."""
    return _cadence(_gaps(rows[:MOST_ROWS].tolist()))


def _cadence(gaps: list[float]) -> float:
    return 2.0 ** round(math.log2(median(gaps[:GAPS]))) if gaps else 0.0


def _gaps(rows: Sequence[Row]) -> list[float]:
    return [
        row[DT] if count == GAP_TOO_LONG else count * row[DT]
        for row in rows
        if (count := row[TRANSITIONS]) > 0 or count == GAP_TOO_LONG
    ]


class Paced:
    """An `Estimator`. `is_dated` says whether the rows that it is being given are date-times."""

    def __init__(self, recipe: Recipe, config: Config, is_dated: Callable[[], bool]) -> None:
        self._recipe, self._config, self._is_dated = recipe, config, is_dated
        self._inner = estimator_for(recipe, config)
        self.record, self.particles = self._inner.record, self._inner.particles
        self.cadence = 0.0
        #: The rows so far, or None once the cadence is settled.
        self._rows: tuple[Row, ...] | None = ()
        self._loglik = 0.0

    def _new(self, cadence: float) -> Estimator:
        config = at_cadence(self._config, cadence)
        if (recipe := self._recipe.paced.get(cadence)) is None:
            recipe = self._recipe.paced[cadence] = recipe_for(config, self._recipe.plan)
        return estimator_for(recipe, config)

    @property
    def cost(self) -> float:
        return self._inner.cost

    @property
    def nbytes(self) -> int:
        return self._inner.nbytes

    @property
    def shared_bytes(self) -> int:
        return self.nbytes - own_bytes(self._inner)

    @property
    def steps(self) -> int:
        return self._inner.steps

    def step(self, row: Row) -> Record:
        if self._rows is None or not self._is_dated():
            record, self._rows = self._inner.step(row), None
            return record
        rows = (*self._rows, tuple(row))
        gaps = _gaps(rows)
        inner, cadence, loglik = self._inner, _cadence(gaps), self.record["loglik",]
        if cadence == self.cadence:
            answer = list(inner.step(row))
        else:
            inner = self._new(cadence)
            try:
                answer = inner.advance(np.array(rows))[-1].tolist()
            except NoParticleLeftError:
                raise NoParticleLeftError from None
            answer[self.record["added",]] = answer[loglik] - self._loglik
        is_settled = len(gaps) >= GAPS or len(rows) >= MOST_ROWS
        self._inner, self.cadence, self._loglik = inner, cadence, answer[loglik]
        self._rows = None if is_settled else rows
        return answer

    def advance(self, rows: Array) -> Array:
        records, done = np.empty((len(rows), len(self.record))), 0
        try:
            while self._rows is not None and done < len(rows):
                records[done] = self.step(rows[done].tolist())
                done += 1
            if done < len(rows):
                records[done:] = self._inner.advance(rows[done:])
        except NoParticleLeftError as failure:
            raise NoParticleLeftError(done + failure.done) from None
        return records

    def forecast(self, rows: Array) -> Array:
        return self._inner.forecast(rows)

    def copy(self) -> Self:
        twin = copy(self)
        twin._inner = self._inner.copy()
        return twin

    def sample(self, wanted: int) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        return self._inner.sample(wanted)

    def ancestors(self) -> NDArray[np.intp] | None:
        """None while the rows may be filtered again, which draws every particle anew."""
        return ancestors_of(self._inner) if self._rows is None else None

    def restart(self) -> None:
        """What was learned is kept, and so are the priors that it was learned under."""
        self._inner.restart()
        self._rows = None if self._rows else self._rows

    def save(self) -> dict[str, Array]:
        if not (saved := self._inner.save()):
            return saved
        saved = saved | {_CADENCE: np.array([self.cadence, self._loglik])}
        return saved if self._rows is None else saved | {_ROWS: np.array(self._rows)}

    def load(self, saved: Mapping[str, Array]) -> None:
        if not saved:
            return
        self.cadence, self._loglik = saved[_CADENCE].tolist()
        self._rows = tuple(saved[_ROWS].tolist()) if _ROWS in saved else None
        if self.cadence:
            self._inner = self._new(self.cadence)
        self._inner.load({k: v for k, v in saved.items() if k not in (_CADENCE, _ROWS)})
