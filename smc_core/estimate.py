"""The answer to one observation. It holds the engine's numbers, and names them on demand."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from smc_core.alarms.events import Event
from smc_core.engine.estimator import Record
from smc_core.layout import Layout
from smc_core.readings.row import Row

Time = float | str


class _Draft:
    """A `Summary` that is being filled in. A frozen class's `__init__` takes five times as long.

    It is the base class, since Python then changes an object's class with nothing to compare.
    """

    __slots__ = ("mean", "quantiles", "sd")
    mean: float | None
    sd: float | None
    quantiles: dict[str, float | None]


@dataclass(frozen=True, slots=True)
class Summary(_Draft):
    """A quantity's posterior. A number that does not exist is None."""

    mean: float | None
    sd: float | None
    #: By level, written as in the JSON: `quantiles["0.05"]`.
    quantiles: dict[str, float | None] = field(default_factory=dict)


def _summaries_of(group: str) -> Callable[["Estimate"], dict[str, Summary]]:
    def summaries(estimate: "Estimate") -> dict[str, Summary]:
        layout, record = estimate._layout, estimate._record
        found: dict[str, Any] = {}
        for name, at in layout.summarised[group]:
            found[name] = draft = _Draft()
            mean, sd = record[at], record[at + 1]
            draft.mean = mean if mean - mean == 0.0 else None
            draft.sd = sd if sd - sd == 0.0 else None
            draft.quantiles = layout.quantiles(record, at) if layout.levels else {}
            draft.__class__ = Summary
        return found

    return summaries


_smoothed = _summaries_of("smoothed")


@dataclass(frozen=True, slots=True)
class Observed:
    """A channel's reading as sent (None if missing), and what was expected before it was seen."""

    value: float | None
    predicted: float | None
    sd: float | None
    tail_probability: float | None = None


class Estimate:
    """The filter after one observation. `to_dict()` gives the service's JSON."""

    __slots__ = ("_alarms", "_earlier", "_layout", "_record", "_row", "seq", "t")

    #: Accepted observations so far, this one included.
    seq: int
    t: Time
    #: The names raised, and the events. Only a filter that has alarms sets it.
    _alarms: tuple[tuple[str, ...], tuple[Event, ...]]

    def _fill(
        self, layout: Layout, record: Record, row: Row, seq: int, t: Any, earlier: Any
    ) -> Self:
        """In place of an `__init__`, which Python is slower to call."""
        self._layout, self._record, self._row = layout, record, row
        self.seq, self.t, self._earlier = seq, t, earlier
        return self

    def _parts(self) -> tuple[Layout, Record, Row, Any]:
        """What `columns.py` needs, to take many estimates at once."""
        return self._layout, self._record, self._row, self._earlier

    if TYPE_CHECKING:

        @property
        def state(self) -> dict[str, Summary]: ...

        @property
        def params(self) -> dict[str, Summary]: ...

    else:
        state = property(_summaries_of("state"), doc="The states and reports.")
        params = property(_summaries_of("params"), doc="The learned parameters.")

    @property
    def smoothed(self) -> dict[str, Summary] | None:
        """The states `lag` observations ago, given all so far; None until there are that many."""
        return None if self._earlier is None else _smoothed(self)

    @property
    def observed(self) -> dict[str, Observed]:
        observed = self._layout.observed(self._record, self._row)
        return {name: Observed(**channel) for name, channel in observed.items()}

    @property
    def ess(self) -> float:
        """The effective sample size, before any resampling."""
        return self._record[self._layout.ess]

    @property
    def resampled(self) -> bool:
        return bool(self._record[self._layout.resampled])

    @property
    def loglik(self) -> float:
        """log p(all readings so far), with learned parameters integrated over their prior."""
        return self._record[self._layout.loglik]

    @property
    def loglik_increment(self) -> float:
        return self._record[self._layout.added]

    @property
    def loglik_error(self) -> float | None:
        """The Monte Carlo sd of `loglik`: 0 if it is exact, and None if it cannot be told."""
        return self._layout.loglik_error(self._record)

    @property
    def merged(self) -> dict[str, Any] | None:
        """`{"t": ...}`, the reading's own time, if it came late and was merged."""
        return None

    @property
    def retracted(self) -> tuple[int, ...]:
        """The seqs of the earlier readings whose stamps this one showed to be wrong."""
        return ()

    @property
    def warnings(self) -> list[dict[str, Any]]:
        """Each has a `code` and a `message`."""
        return self._layout.warnings(self._record, self._row)

    @property
    def alarms(self) -> list[str]:
        """The names of the alarms that are raised now, in the config's order."""
        return list(self._alarms[0]) if self._layout.has_alarms else []

    @property
    def alarm_events(self) -> list[Event]:
        """What this reading raised and cleared: `name`, `when`, `state`, `seq`, `t`, `message`."""
        return [event.copy() for event in self._alarms[1]] if self._layout.has_alarms else []

    def to_dict(self) -> dict[str, Any]:
        """The estimate as JSON's types. It has `smoothed` and `alarms` only if the config asks."""
        layout, record, row = self._layout, self._record, self._row
        estimate: dict[str, Any] = {
            "seq": self.seq,
            "t": self.t,
            "state": layout.summaries("state", record),
            "params": layout.summaries("params", record) if layout.starts["params"] else {},
            "observed": layout.observed(record, row),
            "ess": record[layout.ess],
            "resampled": bool(record[layout.resampled]),
            "loglik": record[layout.loglik],
            "loglik_increment": record[layout.added],
            "loglik_error": layout.loglik_error(record),
            "warnings": layout.warnings(record, row),
        }
        if layout.has_alarms:
            estimate["alarms"] = list(self._alarms[0])
        if layout.config.lag:
            estimate["smoothed"] = None
        if self._earlier is not None:
            estimate["smoothed"] = {
                "seq": self.seq - layout.config.lag,
                "t": self._earlier,
                "state": layout.summaries("smoothed", record),
            }
        return estimate

    def __repr__(self) -> str:
        return f"Estimate({self.to_dict()})"
