"""What an analysis is given, and how it reports progress and warnings."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from smc_core.config import Config, model_of
from smc_core.errors import ConfigError, FilterError, ObservationError
from smc_core.estimators.paced import MOST_ROWS, adapts, at_cadence, cadence_of
from smc_core.graph.program import Array
from smc_core.language import Model, angles
from smc_core.layout import LEAST_INVALID, invalid_particles
from smc_core.methods.feynman_kac import Key
from smc_core.offline.smc2_checkpoint import Checkpoint
from smc_core.readings import GAP_TOO_LONG, START, Reader
from smc_core.readings.row import TRANSITIONS, InvalidRow
from smc_core.readings.timeline import Timeline

#: Called with the share of the work that is done, from 0 to 1. To cancel, raise from it.
Progress = Callable[[float], None]


class AnalysisError(FilterError):
    """An analysis applies to the model, but cannot give an answer on these readings."""

    code = "analysis_failed"


class Problem:
    def __init__(
        self,
        kind: str,
        config: Config,
        observations: Sequence[Any] = (),
        seed: int | None = None,
        progress: Progress | None = None,
        first_seq: int = 1,
    ) -> None:
        self.kind, self.config = kind, config
        self.take(observations)
        self.first_seq = first_seq
        self.seed = (config.seed or 0) if seed is None else seed
        self.generator = np.random.default_rng(self.seed)
        #: Messages by their code.
        self.warnings: dict[str, str] = {}
        #: The `invalid_particles` warning of the reading that lost the most, if any did.
        self.invalid: dict[str, Any] | None = None
        #: The filter that ran in place of the one that the config names, if any did.
        self.stand_in = ""
        #: For each part of the analysis, how it was computed: see `note_use`.
        self.used: dict[str, dict[str, Any]] = {}
        #: Where an earlier `smc2` run ended, and its filters if they are still in memory.
        self.resume: Checkpoint | None = None
        self.kept_filters: Sequence[Any] = ()
        self._progress, self._done = progress, 0.0

    def take(self, observations: Sequence[Any]) -> None:
        """Set the observations, before any is read. Their cadence may change the model's priors."""
        self.observations = observations
        if (config := _at_their_cadence(self.config, observations)) is not self.config:
            self.config = config
            vars(self).pop("model", None)

    @cached_property
    def model(self) -> Model:
        return model_of(self.config)

    @cached_property
    def _read(self) -> tuple[Array, list[Any]]:
        reader = Reader(self.model, self.config)
        rows, times = [], []
        for row, position in reader.read_all(self.observations, START):
            rows.append(row)
            times.append(position.echo)
            if isinstance(row, InvalidRow):
                self.warnings.setdefault(
                    "invalid_reading",
                    f"at t = {position.echo} {row.fault}, so it was treated as missing, as was "
                    "any other such reading",
                )
            if row[TRANSITIONS] == GAP_TOO_LONG:
                self.warnings.setdefault(
                    "gap_too_long",
                    f"the gap before t = {position.echo} is over {self.config.max_transitions:,} "
                    "transitions, so the state restarts from `init` after it, and any other such",
                )
        for message in islice(angles.read_on_a_line(self.model).values(), 1):
            self.warnings["angle_not_circular"] = message
        table, timeline = (
            np.array(rows, np.float64).reshape(-1, reader.width),
            Timeline(self.config),
        )
        table = timeline.with_start(table, len(self.model.observations))
        return table, [timeline.start.echo] * (len(table) - len(times)) + times

    @property
    def rows(self) -> Array:
        """(transitions, t, dt, *channels, *inputs) for each reading, after `lead` others."""
        return self._read[0]

    @property
    def lead(self) -> int:
        """1 if the first row is no reading, but the config's `start_time`; else 0."""
        return len(self.rows) - len(self.observations)

    @property
    def times(self) -> list[Any]:
        """Each row's `t`, as estimates show it."""
        return self._read[1]

    def note_use(
        self,
        part: str,
        filter: str | None,
        resampling: str | None = None,
        ess_threshold: float | None = None,
    ) -> None:
        """Record which of the config's settings `part` really ran with. None is for no use."""
        self.used[part] = {
            "filter": filter,
            "resampling": resampling,
            "ess_threshold": ess_threshold,
        }

    def note_losses(self, records: Array, places: Mapping[Key, int], first: int = 0) -> None:
        """Look for invalid particles in the `records` of the readings from number `first` on."""
        if ("invalid",) not in places or not len(records):
            return
        shares, lines = (records[:, places[name,]] for name in ("invalid", "invalid_line"))
        worst = int(shares.argmax())
        if shares[worst] >= (self.invalid["share"] if self.invalid else LEAST_INVALID):
            count, t = int((shares >= LEAST_INVALID).sum()), self.times[first + worst]
            when = (
                f"at t = {t}, the worst of {count:,} such readings, "
                if count > 1
                else f"at t = {t} "
            )
            self.invalid = invalid_particles(
                self.config, float(shares[worst]), int(lines[worst]), when
            )

    def new_seed(self) -> int:
        return int(self.generator.integers(2**63))

    def progress(self, done: float) -> None:
        """Call this often: it is also where a run is cancelled. The share never goes back."""
        self._done = min(max(self._done, done), 1.0)
        if self._progress:
            self._progress(self._done)

    def failure(self, index: int) -> AnalysisError:
        return AnalysisError(
            f"at t = {self.times[index]} the model is invalid for every particle: a distribution's "
            "argument is out of range (a negative sd, say), or a state overflows",
            index=index,
        )

    def refusal(self, reason: str) -> ConfigError:
        message = f"{self.kind!r} does not apply to this model: {reason}"
        return ConfigError(message, code="method_not_applicable", pointer="/kind")


def _at_their_cadence(config: Config, observations: Sequence[Any]) -> Config:
    """The config under which a filter of these observations would have set its priors."""
    may_adapt = len(observations) > 1 and "cadence" in (config.source or "")
    if not (may_adapt and adapts(model := model_of(config), config)):
        return config
    reader, position, rows = Reader(model, config), START, []
    with suppress(ObservationError):  # It is reported when they are all read.
        for observation in islice(observations, MOST_ROWS):
            row, position = reader.read(observation, position)
            rows.append(row)
    return at_cadence(config, cadence_of(np.array(rows))) if rows and reader.is_dated() else config
